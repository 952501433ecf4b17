//! A timer that is armed late, and only when no timer that exists already will do.
//!
//! tokio's timer wheel is behind one lock, and putting a timer in and taking it out again costs
//! more than all else that a layer does. So a request arms none if an enclosing layer's covers it.
//! Otherwise it borrows one that an earlier request on this thread left running. One that is set
//! too early is as good as any: it causes one needless poll, and is then set right.

use std::{
    cell::{Cell, RefCell},
    pin::{Pin, pin},
    task::{Context, Poll, Waker, ready},
};

use tokio::{
    runtime::{Handle, Id},
    task::coop,
    time::{Sleep, sleep_until},
};

use super::promise::Promise;
use crate::{Deadline, sync::register};

/// Spare timers for each thread. Each keeps its last task's memory until it is used again.
const MAX_SPARES: usize = 256;

thread_local! {
    /// The one that was given back last, where it is quickest to get at.
    static LAST: Cell<Option<Pin<Box<Armed>>>> = const { Cell::new(None) };
    static SPARES: RefCell<Vec<Pin<Box<Armed>>>> = const { RefCell::new(Vec::new()) };
}

pin_project_lite::pin_project! {
    struct Armed {
        #[pin]
        sleep: Sleep,
        at: Deadline,
        // The waker that `sleep` has, unless it has fired.
        wakes: Option<Waker>,
        runtime: Id,
    }
}

#[derive(Default)]
pub(crate) struct Timer {
    armed: Option<Pin<Box<Armed>>>,
}

impl Timer {
    /// Has the task woken at `deadline`. It may be an enclosing layer that does so, so the caller
    /// has to read the clock itself when it is polled again.
    #[inline(always)]
    pub(crate) fn poll(&mut self, deadline: Deadline, cx: &mut Context<'_>) -> Poll<()> {
        if self.armed.is_none() && Promise::covers(deadline, cx) {
            return Poll::Pending;
        }
        if self.armed.is_none() {
            self.armed = LAST.try_with(Cell::take).ok().flatten().or_else(older_spare);
        }
        if self.armed.as_ref().is_some_and(|armed| armed.will_wake(cx.waker(), deadline)) {
            return Poll::Pending;
        }
        self.arm(deadline, cx)
    }

    fn arm(&mut self, deadline: Deadline, cx: &mut Context<'_>) -> Poll<()> {
        // Another runtime's timer would fire by that runtime's clock, if at all.
        let runtime = Handle::current().id();
        let sleep = || sleep_until(deadline.instant());
        let new = || Box::pin(Armed { sleep: sleep(), at: deadline, wakes: None, runtime });
        let armed = self.armed.take().filter(|armed| armed.runtime == runtime).unwrap_or_else(new);
        let mut armed = self.armed.insert(armed).as_mut().project();
        if *armed.at > deadline {
            *armed.at = deadline;
            armed.sleep.as_mut().reset(deadline.instant());
        }
        register(armed.wakes, cx.waker());
        loop {
            // Work that always uses up the task's budget must not starve its own timer.
            ready!(pin!(coop::unconstrained(armed.sleep.as_mut())).poll(cx));
            if std::mem::replace(armed.at, deadline) == deadline {
                return Poll::Ready(());
            }
            armed.sleep.as_mut().reset(deadline.instant());
        }
    }
}

impl Armed {
    #[inline]
    fn will_wake(&self, waker: &Waker, by: Deadline) -> bool {
        self.at <= by
            && self.wakes.as_ref().is_some_and(|it| it.will_wake(waker))
            && !self.sleep.is_elapsed()
    }
}

impl Drop for Timer {
    #[inline]
    fn drop(&mut self) {
        if let Some(armed) = self.armed.take() {
            // A thread that is ending has no spares any more.
            if let Ok(Some(older)) = LAST.try_with(|last| last.replace(Some(armed))) {
                keep_spare(older);
            }
        }
    }
}

fn older_spare() -> Option<Pin<Box<Armed>>> {
    SPARES.try_with(|spares| spares.borrow_mut().pop()).ok()?
}

fn keep_spare(armed: Pin<Box<Armed>>) {
    let mut armed = Some(armed);
    let _ = SPARES.try_with(|spares| {
        let mut spares = spares.borrow_mut();
        if spares.len() + 1 < MAX_SPARES {
            spares.extend(armed.take());
        }
    });
}
