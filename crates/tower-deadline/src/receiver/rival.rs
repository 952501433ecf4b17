//! Answering ahead of the timer that tonic's server sets from `grpc-timeout`.
//!
//! That timer is outside all layers, and answers `CANCELLED`. Around a single service it is started
//! before the receiver is called, by microseconds or by however long the thread was preempted, so
//! it can fire first. But tonic polls the receiver once more before it gives up. A poll that nothing
//! inside the receiver asked for, close to the deadline, is taken to be that one.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    task::{Context, Wake, Waker},
    time::Duration,
};

use futures_util::task::AtomicWaker;

/// How close to the deadline a poll from outside counts.
const OUTSIDE: Duration = Duration::from_millis(25);
/// The same for any poll, since a wake-up from inside can coincide with tonic's.
const ANY: Duration = Duration::from_millis(1);

pub(super) struct Rival {
    relay: Arc<Relay>,
    waker: Waker,
}

struct Relay {
    woken: AtomicBool,
    task: AtomicWaker,
}

impl Wake for Relay {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.woken.store(true, Ordering::Release);
        self.task.wake();
    }
}

impl Rival {
    pub(super) fn new() -> Self {
        let relay = Arc::new(Relay { woken: AtomicBool::new(true), task: AtomicWaker::new() });
        Self { waker: relay.clone().into(), relay }
    }

    /// The waker for everything inside, and how close to the deadline this poll is the last.
    pub(super) fn on_poll(&self, cx: &Context<'_>) -> (&Waker, Duration) {
        self.relay.task.register(cx.waker());
        (&self.waker, if self.relay.woken.swap(false, Ordering::AcqRel) { ANY } else { OUTSIDE })
    }
}
