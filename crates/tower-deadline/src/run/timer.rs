//! A timer that is armed late, and only when no enclosing layer's will do.

use std::{
    pin::{Pin, pin},
    task::{Context, Poll},
    time::Duration,
};

use pin_project_lite::pin_project;
use tokio::{
    task::coop,
    time::{Sleep, sleep_until},
};

use crate::{Deadline, task};

pin_project! {
    /// tokio's timer wheel is behind one lock, so a request should arm as few timers as it can.
    #[derive(Default)]
    pub(crate) struct Timer {
        #[pin]
        sleep: Option<Sleep>,
        polled: bool,
    }
}

impl Timer {
    /// Ready once `deadline` has passed. Poll it after the work has returned `Pending`.
    #[inline]
    pub(crate) fn poll(self: Pin<&mut Self>, deadline: Deadline, cx: &mut Context<'_>) -> Poll<()> {
        let mut this = self.project();
        // The clock is read because the wheel can lag behind a busy thread, and because there may
        // be no timer here. The first poll comes right after the layer's own check.
        if std::mem::replace(this.polled, true) && deadline.is_expired() {
            return Poll::Ready(());
        }
        match this.sleep.as_mut().as_pin_mut() {
            Some(sleep) if sleep.deadline() == deadline.instant() => {}
            None if task::is_enforced(deadline, cx) => return Poll::Pending,
            // tokio rounds up to its next tick, which overflows at the very end of time.
            _ if deadline.plus(Duration::from_secs(1)) == deadline => return Poll::Pending,
            _ => this.sleep.set(Some(sleep_until(deadline.instant()))),
        }
        match this.sleep.as_pin_mut() {
            // Work that always uses up the task's budget must not starve its own timer.
            Some(sleep) => pin!(coop::unconstrained(sleep)).poll(cx),
            None => Poll::Pending,
        }
    }
}
