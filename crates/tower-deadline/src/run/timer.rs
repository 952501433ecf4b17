//! A timer that is armed late, and only when no timer that exists already will do.
//!
//! tokio's timer wheel is behind one lock, and putting a timer in and taking it out again costs
//! more than all else that a layer does. So a request arms none if an enclosing layer's covers it.
//! Otherwise it borrows one that an earlier request on this thread left running. One that is set
//! too early is as good as any: it causes one needless poll, and is then set right.

use std::{
    cell::RefCell,
    pin::{Pin, pin},
    task::{Context, Poll},
    time::Duration,
};

use tokio::{
    runtime::{Handle, Id},
    task::coop,
    time::{Sleep, sleep_until},
};

use crate::{Deadline, task};

/// Spare timers for each thread. Each keeps its last task's memory until it is used again or fires.
const MAX_SPARES: usize = 256;

thread_local! {
    static SPARES: RefCell<Vec<Pin<Box<Armed>>>> = const { RefCell::new(Vec::new()) };
}

pin_project_lite::pin_project! {
    struct Armed {
        #[pin]
        sleep: Sleep,
        runtime: Id,
    }
}

#[derive(Default)]
pub(crate) struct Timer {
    armed: Option<Pin<Box<Armed>>>,
    polled: bool,
}

impl Timer {
    /// Ready once `deadline` has passed. Poll it after the work has returned `Pending`.
    #[inline]
    pub(crate) fn poll(&mut self, deadline: Deadline, cx: &mut Context<'_>) -> Poll<()> {
        // The clock is read because the wheel can lag behind a busy thread, and because there may
        // be no timer here. The first poll comes right after the layer's own check.
        if std::mem::replace(&mut self.polled, true) && deadline.is_expired() {
            return Poll::Ready(());
        }
        if self.armed.is_none() && task::is_enforced(deadline, cx) {
            return Poll::Pending;
        }
        self.poll_armed(deadline, cx)
    }

    fn poll_armed(&mut self, deadline: Deadline, cx: &mut Context<'_>) -> Poll<()> {
        let mut sleep = self.armed.get_or_insert_with(borrow).as_mut().project().sleep;
        // Work that always uses up the task's budget must not starve its own timer.
        let mut poll = |sleep: Pin<&mut Sleep>| pin!(coop::unconstrained(sleep)).poll(cx);
        if sleep.deadline() <= deadline.instant() && poll(sleep.as_mut()).is_pending() {
            return Poll::Pending;
        }
        if deadline.is_expired() {
            return Poll::Ready(());
        }
        sleep.as_mut().reset(deadline.min(Deadline::after(Duration::MAX)).instant());
        poll(sleep)
    }
}

fn borrow() -> Pin<Box<Armed>> {
    let runtime = Handle::current().id();
    let spare = || SPARES.with_borrow_mut(Vec::pop);
    // Another runtime's timer would fire by that runtime's clock, if at all.
    std::iter::from_fn(spare).find(|armed| armed.runtime == runtime).unwrap_or_else(|| {
        Box::pin(Armed { sleep: sleep_until(Deadline::after(Duration::MAX).instant()), runtime })
    })
}

impl Drop for Timer {
    #[inline]
    fn drop(&mut self) {
        if let Some(armed) = self.armed.take() {
            give_back(armed);
        }
    }
}

fn give_back(armed: Pin<Box<Armed>>) {
    let mut armed = Some(armed);
    // A thread that is ending has no list any more.
    let _ = SPARES.try_with(|spares| {
        let mut spares = spares.borrow_mut();
        if spares.len() < MAX_SPARES {
            spares.extend(armed.take());
        }
    });
}
