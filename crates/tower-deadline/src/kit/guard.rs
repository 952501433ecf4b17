//! The one way to poll work under a deadline.

use std::{
    mem,
    task::{Context, Poll, ready},
    time::Duration,
};

use crate::{
    context::{limit::Limit, scope::Scope, signal::CancelReason, timer::Timer},
    deadline::{
        Deadline,
        error::{BoxError, Error, ErrorKind},
    },
};

/// Polls work in its call's context, and stops it at its limit.
pub(crate) struct Guard {
    pub(crate) limit: Limit,
    pub(crate) scope: Scope,
    timer: Timer,
    is_polled: bool,
    /// Work that is first polled after the limit is not polled at all.
    pub(super) refuses_late_start: bool,
    /// If not, the deadline is still the current one, but the work may outlive it.
    pub(crate) stops_work: bool,
    /// A `Deadline::scope` that is put around the call afterwards counts.
    pub(crate) takes_scope: bool,
    /// Work that is found pending this close to the limit fails without waiting for the rest.
    pub(crate) margin: Duration,
}

impl Guard {
    /// `scope` must have the limit's deadline.
    #[inline]
    pub(crate) fn new(limit: Limit, scope: Scope) -> Self {
        Self {
            limit,
            scope,
            timer: Timer::default(),
            is_polled: false,
            refuses_late_start: true,
            stops_work: true,
            takes_scope: true,
            margin: Duration::ZERO,
        }
    }

    /// Polls `work`, and fails once the limit has run out or a shutdown has given up. The caller
    /// must then drop the work.
    #[inline]
    pub(super) fn poll<T>(
        &mut self,
        cx: &mut Context<'_>,
        mut work: impl FnMut(&mut Context<'_>) -> Poll<Result<T, BoxError>>,
    ) -> Poll<Result<T, BoxError>> {
        let is_first = !mem::replace(&mut self.is_polled, true);
        if is_first && !self.may_start() {
            return Poll::Ready(Err(self.expire()));
        }
        if self.scope.poll_abandoned(cx).is_ready() {
            return Poll::Ready(Err(self.abandon()));
        }
        // Once the time is up the work is polled once more. The layers inside have the same deadline
        // and may have looked at the clock just before it, and they too have an expiry to report.
        let mut is_due = false;
        loop {
            match self.scope.enter(|| work(cx)) {
                Poll::Ready(Ok(output)) => return Poll::Ready(Ok(output)),
                Poll::Ready(Err(error)) => return Poll::Ready(Err(self.limit.blame(error))),
                Poll::Pending if is_due => return Poll::Ready(Err(self.expire())),
                Poll::Pending => ready!(self.poll_due(is_first, cx)),
            }
            is_due = true;
        }
    }

    #[inline]
    fn may_start(&mut self) -> bool {
        if self.takes_scope {
            self.scope.adopt_explicit();
            self.limit.narrow(self.scope.context.deadline);
        }
        !(self.refuses_late_start && self.limit.deadline.is_some_and(Deadline::is_expired))
    }

    #[inline]
    fn poll_due(&mut self, is_first: bool, cx: &mut Context<'_>) -> Poll<()> {
        let Some(deadline) = self.limit.deadline.filter(|_| self.stops_work) else {
            return Poll::Pending;
        };
        // The timer alone is enough to end the work. It runs in whole ticks and lags behind a busy
        // thread, so look at the clock too, unless `may_start` has just done so.
        let has_looked = is_first && self.refuses_late_start && self.margin.is_zero();
        if !has_looked && deadline.remaining() <= self.margin {
            return Poll::Ready(());
        }
        self.timer.poll(deadline, cx)
    }

    #[cold]
    fn expire(&mut self) -> BoxError {
        self.scope.cancel(CancelReason::Expired);
        self.limit.expired().into()
    }

    #[cold]
    fn abandon(&mut self) -> BoxError {
        self.scope.cancel(CancelReason::CallerGone);
        Error::raised(ErrorKind::Closed, self.limit.site.name()).into()
    }
}
