//! A layer's promise to wake a task, which spares the layers inside it a timer.

use std::{cell::Cell, task::Context};

use crate::{Deadline, deadline::earliest};

thread_local! {
    /// An enclosing layer will wake `WAKER` by this instant, and then drop what it wraps.
    static DUE: Cell<Option<Deadline>> = const { Cell::new(None) };
    static WAKER: Cell<usize> = const { Cell::new(0) };
}

/// Tells one waker from another for the length of a poll.
#[inline(always)]
fn waker_id(cx: &Context<'_>) -> usize {
    cx.waker().data().addr()
}

/// Holds for one poll. It keeps the promise that it replaced, and puts that back when dropped.
pub(super) struct Promise {
    due: Option<Deadline>,
    waker: usize,
}

impl Promise {
    #[inline(always)]
    pub(super) fn make(deadline: Deadline, cx: &Context<'_>) -> Self {
        let outer = Self { due: DUE.get(), waker: WAKER.replace(waker_id(cx)) };
        let due = earliest(outer.due.filter(|_| outer.waker == waker_id(cx)), Some(deadline));
        DUE.with(|it| it.set(due));
        outer
    }

    /// Whether an enclosing layer's timer makes one for `deadline` needless.
    ///
    /// The wakers have to match. Behind another waker, as in a `FuturesUnordered`, this future could
    /// move to a different task without being polled again, and would be left with no timer at all.
    #[inline(always)]
    pub(super) fn covers(deadline: Deadline, cx: &Context<'_>) -> bool {
        WAKER.get() == waker_id(cx) && DUE.get().is_some_and(|at| at <= deadline)
    }
}

impl Drop for Promise {
    #[inline(always)]
    fn drop(&mut self) {
        DUE.with(|it| it.set(self.due));
        WAKER.with(|it| it.set(self.waker));
    }
}
