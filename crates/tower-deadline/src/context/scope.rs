//! One call's own copy of the context.

use std::task::{Context, Poll};

use super::{
    current::RequestContext,
    shutdown::{Shutdown, StopWatcher},
    signal::{CancelReason, SignalLink},
};
use crate::deadline::{Deadline, earliest};

/// The context of one call, fixed when the call is made and kept between polls.
///
/// If it is dropped before [`finish`](Self::finish), it fires the call's cancellation signal.
pub(crate) struct Scope {
    pub(crate) context: RequestContext,
    /// Set if the call's layer has a shutdown handle, and so stops the call when that gives up.
    stop: Option<StopWatcher>,
}

impl Scope {
    #[inline]
    fn copy_current(signal: impl FnOnce(&mut SignalLink) -> SignalLink) -> Self {
        let context = RequestContext::with(|current| RequestContext {
            deadline: current.deadline,
            tickets: current.tickets.clone(),
            signal: signal(&mut current.signal),
            explicit: None,
        });
        Self { context, stop: None }
    }

    /// For a call that is part of the current request.
    #[inline]
    pub(crate) fn nested() -> Self {
        Self::copy_current(SignalLink::child)
    }

    /// For a task that works for the current request. Dropping it cancels nothing.
    pub(crate) fn inherited() -> Self {
        Self::copy_current(SignalLink::borrow)
    }

    /// For work that has neither the current deadline nor its signal. A shutdown still waits for it.
    pub(crate) fn erased() -> Self {
        let mut scope = Self::copy_current(|_| SignalLink::ROOT);
        scope.context.deadline = None;
        scope
    }

    /// For `Deadline::scope`.
    pub(super) fn explicit(deadline: Deadline) -> Self {
        let mut scope = Self::nested();
        let outer = RequestContext::with(|current| current.explicit);
        scope.context.explicit = earliest(outer, Some(deadline));
        scope.narrow(Some(deadline));
        scope
    }

    /// Brings the deadline forward to `deadline`, if that is earlier.
    #[inline]
    pub(crate) fn narrow(&mut self, deadline: Option<Deadline>) {
        self.context.deadline = earliest(self.context.deadline, deadline);
    }

    /// At the first poll: takes on the deadline of a `Deadline::scope` that was put around the call
    /// after it was made, as in `deadline.scope(service.call(request))`.
    ///
    /// The outermost layer finds that scope directly around it. Each layer below finds the deadline
    /// in the context that made its call. Any other context is only polling, and changes nothing.
    #[inline]
    pub(crate) fn adopt_explicit(&mut self) {
        let deadline = RequestContext::with(|poller| {
            if poller.deadline == self.context.deadline {
                None
            } else if self.context.signal.descends_from(&poller.signal) {
                poller.deadline
            } else {
                poller.explicit
            }
        });
        self.narrow(deadline);
    }

    /// Makes the call accepted work of `shutdown`. Fails if that has begun, unless it had accepted
    /// the request already.
    pub(crate) fn join(&mut self, shutdown: &Shutdown) -> bool {
        self.stop = self.context.tickets.join(shutdown);
        self.stop.is_some()
    }

    /// Runs `work` in this context.
    #[inline]
    pub(crate) fn enter<T>(&mut self, work: impl FnOnce() -> T) -> T {
        self.context.enter(work)
    }

    /// Runs `drop_work`, which drops the call's work, with no deadline and no signal.
    ///
    /// A destructor may start a rollback. That must not fail for the expiry that caused it, nor take
    /// on the context of whoever happens to drop the future. A shutdown waits for it.
    #[inline]
    pub(crate) fn clean_up(&self, drop_work: impl FnOnce()) {
        let tickets = self.context.tickets.clone();
        RequestContext { tickets, ..RequestContext::EMPTY }.enter(drop_work);
    }

    /// Ready once the shutdown that the call has [joined](Self::join) has given up.
    #[inline]
    pub(crate) fn poll_abandoned(&mut self, cx: &Context<'_>) -> Poll<()> {
        self.stop.as_mut().map_or(Poll::Pending, |stop| stop.poll(cx))
    }

    /// The work came to its own end, so the signal stays silent.
    #[inline]
    pub(crate) fn finish(&mut self) {
        self.context.signal.disarm();
    }

    pub(crate) fn cancel(&mut self, reason: CancelReason) {
        self.context.signal.fire(|| reason);
    }
}

impl Drop for Scope {
    #[inline]
    fn drop(&mut self) {
        self.context.signal.fire(|| match self.context.deadline {
            Some(deadline) if deadline.is_expired() => CancelReason::Expired,
            _ => CancelReason::CallerGone,
        });
    }
}
