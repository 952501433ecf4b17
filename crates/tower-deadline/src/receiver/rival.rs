//! Answering ahead of the timer that tonic's server sets from `grpc-timeout`.
//!
//! That timer is outside all layers, and answers `CANCELLED`. Around a single service it is started
//! before the receiver is called, by microseconds or by however long the thread was preempted, so
//! it can fire first. But tonic polls the receiver once more before it gives up. A poll that nothing
//! inside the receiver asked for, close to the deadline, is taken to be that one.

use std::{
    mem,
    sync::Arc,
    task::{Context, Wake, Waker},
    time::Duration,
};

use crate::{
    context::limit::Limit,
    util::sync::{Mutex, register},
};

/// How close to the deadline a poll from outside counts, if that is within the last fifth of the call's time.
const OUTSIDE: Duration = Duration::from_millis(25);
/// The same for any poll, since a wake-up from inside can coincide with tonic's.
const ANY: Duration = Duration::from_millis(1);

pub(super) struct Rival {
    relay: Arc<Relay>,
    waker: Waker,
}

struct Relay(Mutex<State>);

struct State {
    task: Option<Waker>,
    /// Something inside has asked for the next poll.
    is_asked_for: bool,
}

impl Wake for Relay {
    fn wake(self: Arc<Self>) {
        let mut state = self.0.lock();
        state.is_asked_for = true;
        let task = state.task.take();
        drop(state);
        task.into_iter().for_each(Waker::wake);
    }
}

impl Rival {
    pub(super) fn new() -> Self {
        let relay = Arc::new(Relay(Mutex::new(State { task: None, is_asked_for: true })));
        Self { waker: relay.clone().into(), relay }
    }

    /// The waker for everything inside, and how close to the deadline this poll is the last.
    pub(super) fn on_poll(&self, limit: &Limit, cx: &Context<'_>) -> (&Waker, Duration) {
        let mut state = self.relay.0.lock();
        register(&mut state.task, cx.waker());
        let fifth = || limit.deadline.map_or(ANY, |it| it.remaining_at(limit.since) / 5);
        (
            &self.waker,
            if mem::take(&mut state.is_asked_for) { ANY } else { fifth().clamp(ANY, OUTSIDE) },
        )
    }
}
