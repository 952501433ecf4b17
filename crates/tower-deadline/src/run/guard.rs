//! The one way to run work under a deadline.
//!
//! Inlining is forced along a request's path, here and in the modules beside this one. Each call
//! that is left copies the request, the response or the future once more, in every layer.

use std::{
    task::{Context, Poll, ready},
    time::Duration,
};

use super::{Limit, Timer, promise::Promise};
use crate::{
    BoxError, CancelReason, Deadline, Error, ErrorKind,
    task::{Entered, Scope},
};

/// Makes a limit the task's deadline while work is polled, and stops the work at that limit.
pub(crate) struct Guard {
    pub(crate) limit: Limit,
    scope: Scope,
    timer: Timer,
    mode: Mode,
    /// The layer around this one has the same deadline, and its scope serves both.
    shares_scope: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Unpolled,
    Enforcing,
    /// The deadline is still the task's, but the work may outlive it.
    Lenient,
}

impl Guard {
    #[inline(always)]
    pub(crate) fn new(limit: Limit) -> Self {
        Self::with_scope(limit, Scope::narrow(limit.deadline), false)
    }

    #[inline(always)]
    pub(super) fn with_scope(limit: Limit, scope: Scope, shares_scope: bool) -> Self {
        Self { limit, scope, timer: Timer::default(), mode: Mode::Unpolled, shares_scope }
    }

    /// Hides the task's deadline from the work, which is then under this guard's limit alone.
    pub(crate) fn isolated(mut self) -> Self {
        self.scope.hide_outer();
        self.mode = Mode::Enforcing;
        self
    }

    /// Sets the context for the synchronous start of the work, such as the inner service's `call`.
    #[inline(always)]
    pub(crate) fn enter(&mut self) -> Option<Entered<'_>> {
        if self.shares_scope { None } else { Some(self.scope.entered()) }
    }

    /// Polls `work`, and fails once the limit has run out or a shutdown has given up. The caller
    /// must then drop the work.
    #[inline(always)]
    pub(crate) fn poll<T>(
        &mut self,
        cx: &mut Context<'_>,
        work: impl FnMut(&mut Context<'_>) -> Poll<Result<T, BoxError>>,
    ) -> Poll<Result<T, BoxError>> {
        self.poll_with_margin(Duration::ZERO, cx, work)
    }

    /// Like [`poll`](Self::poll), but work that is found pending within `margin` of the limit
    /// fails without waiting for the rest.
    #[inline(always)]
    pub(crate) fn poll_with_margin<T>(
        &mut self,
        margin: Duration,
        cx: &mut Context<'_>,
        mut work: impl FnMut(&mut Context<'_>) -> Poll<Result<T, BoxError>>,
    ) -> Poll<Result<T, BoxError>> {
        // The first poll comes right after the layer's own check.
        let is_fresh = self.mode == Mode::Unpolled;
        if is_fresh {
            // In `deadline.scope(service.call(request))`, the call came before the scope.
            self.limit.narrow(Deadline::current());
            self.scope.deadline = self.limit.deadline;
            self.mode = Mode::Enforcing;
        }
        if self.scope.poll_abandoned(cx).is_ready() {
            return Poll::Ready(Err(self.stop(CancelReason::CallerGone)));
        }
        let enforced = self.limit.deadline.filter(|_| self.mode != Mode::Lenient);
        if let Poll::Ready(result) = self.poll_once(enforced, cx, &mut work) {
            return Poll::Ready(result);
        }
        let Some(deadline) = enforced else {
            return Poll::Pending;
        };
        // The clock is read because the timer can lag behind a busy thread, or may not be ours.
        if (is_fresh && margin.is_zero()) || deadline.remaining() > margin {
            ready!(self.timer.poll(deadline, cx));
        }
        Poll::Ready(self.expire(cx, work))
    }

    #[inline(always)]
    fn poll_once<T>(
        &mut self,
        enforced: Option<Deadline>,
        cx: &mut Context<'_>,
        work: &mut impl FnMut(&mut Context<'_>) -> Poll<Result<T, BoxError>>,
    ) -> Poll<Result<T, BoxError>> {
        let error = {
            let promised = enforced.filter(|_| !self.shares_scope);
            let _promise = promised.map(|deadline| Promise::make(deadline, cx));
            let _entered = self.enter();
            match ready!(work(cx)) {
                Ok(output) => return Poll::Ready(Ok(output)),
                Err(error) => error,
            }
        };
        Poll::Ready(Err(self.limit.blame(error)))
    }

    /// The layers inside rely on this guard's timer. They get one more poll, in which they see the
    /// expiry and report it, before they are dropped.
    #[cold]
    #[inline(never)]
    fn expire<T>(
        &mut self,
        cx: &mut Context<'_>,
        mut work: impl FnMut(&mut Context<'_>) -> Poll<Result<T, BoxError>>,
    ) -> Result<T, BoxError> {
        match self.poll_once(self.limit.deadline, cx, &mut work) {
            Poll::Ready(result) => result,
            Poll::Pending => Err(self.stop(CancelReason::Expired)),
        }
    }

    #[cold]
    fn stop(&mut self, reason: CancelReason) -> BoxError {
        self.scope.cancel(reason);
        match reason {
            CancelReason::Expired => self.limit.expired().into(),
            CancelReason::CallerGone => {
                Error::raised(ErrorKind::Closed, self.limit.site.name()).into()
            }
        }
    }

    /// Lets the work outlive the deadline from here on.
    pub(super) fn relax(&mut self) {
        self.mode = Mode::Lenient;
    }

    /// The work has ended, and its signal is not to fire.
    #[inline(always)]
    pub(crate) fn finish(self) {
        let Self { mut scope, timer, .. } = self;
        scope.finish();
        // There is nothing left in it to drop, which the compiler does not always see.
        std::mem::forget(scope);
        drop(timer);
    }

    /// Hands the request's context on, to a response body.
    #[inline(always)]
    pub(crate) fn take_scope(&mut self) -> Scope {
        std::mem::replace(&mut self.scope, Scope::narrow(None))
    }
}
