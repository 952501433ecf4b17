//! The one way to poll work under a deadline.

use std::{
    mem,
    task::{Context, Poll, ready},
    time::Duration,
};

use crate::{
    context::{
        limit::Limit,
        record::{CancelReason, Received},
        scope::Scope,
        timer::Timer,
    },
    deadline::{
        Deadline, clock::Moment, error::Error, kind::ErrorKind, priority::Priority,
        sources::BoxError,
    },
    telemetry::site::Site,
};

/// Polls work in its call's context, and stops it at its limit.
pub(crate) struct Guard {
    pub(crate) scope: Scope,
    pub(crate) limit: Limit,
    timer: Timer,
    pub(crate) mode: Mode,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Mode {
    /// The work will not be polled at all if its first poll comes after the limit.
    Unpolled,
    /// The work will be polled even then. That is for work which only collects a result, and for a
    /// layer that was told not to check.
    UnpolledUnchecked,
    /// The work has been polled, and is stopped at the limit.
    Enforcing,
    /// The deadline is still the current one, but the work may outlive it.
    Lenient,
}

impl Guard {
    /// One that has yet to [begin](Self::begin), for a layer that reports to `site`.
    ///
    /// A value with a destructor is copied whenever it is moved, and those copies were much of what a layer
    /// cost. So a guard is made where it will stay, and filled in there.
    #[inline(always)]
    pub(crate) fn empty(site: Site) -> Self {
        let limit = Limit::inherited(site, None, Moment::FIRST);
        Self { scope: Scope::default(), limit, timer: Timer::default(), mode: Mode::Unpolled }
    }

    /// For an [empty](Self::empty) one. See [`Scope::begin`].
    #[inline(always)]
    pub(crate) fn begin(
        &mut self,
        limit: (Limit, Option<Deadline>),
        is_isolated: bool,
        priority: Option<Priority>,
        received: Option<Received>,
    ) {
        self.limit = limit.0;
        self.scope.begin(limit, is_isolated, priority, received);
    }

    /// Polls `work`, and fails once the limit has run out or a shutdown has given up. The caller
    /// must then drop the work. Work that is found pending within `margin` of the limit fails
    /// without waiting for the rest, which lets a receiver answer ahead of tonic's own timer.
    #[inline(always)]
    pub(super) fn poll<T>(
        &mut self,
        margin: Duration,
        cx: &mut Context<'_>,
        mut work: impl FnMut(&mut Context<'_>) -> Poll<Result<T, BoxError>>,
    ) -> Poll<Result<T, BoxError>> {
        let has_read_clock = self.mode == Mode::Unpolled;
        if let Err(error) = self.check(cx) {
            return Poll::Ready(Err(error));
        }
        // Once the time is up the work is polled once more. The layers inside have the same deadline
        // and may have looked at the clock just before it, and they too have an expiry to report.
        let mut is_due = false;
        loop {
            let mut output = self.scope.enter(|| work(cx));
            if let Poll::Ready(result) = &mut output {
                if let Err(error) = result {
                    self.limit.blame(error);
                }
                return output;
            }
            if is_due {
                return Poll::Ready(Err(self.expire().into()));
            }
            ready!(self.poll_due(has_read_clock, margin, cx));
            is_due = true;
        }
    }

    /// Whether the work may be polled.
    #[inline(always)]
    fn check(&mut self, cx: &Context<'_>) -> Result<(), BoxError> {
        if let Mode::Unpolled | Mode::UnpolledUnchecked = self.mode {
            self.scope.adopt();
            self.limit.narrow(self.scope.deadline());
            if mem::replace(&mut self.mode, Mode::Enforcing) == Mode::Unpolled
                && self.scope.deadline().is_some_and(Deadline::is_expired)
            {
                return Err(self.expire().unpolled().into());
            }
        }
        match self.scope.poll_abandoned(cx) {
            Poll::Ready(()) => Err(self.abandon()),
            Poll::Pending => Ok(()),
        }
    }

    #[inline]
    fn poll_due(
        &mut self,
        has_read_clock: bool,
        margin: Duration,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        let Some(deadline) = self.scope.deadline().filter(|_| self.mode != Mode::Lenient) else {
            return Poll::Pending;
        };
        // The timer alone is enough to end the work. It runs in whole ticks and lags behind a busy
        // thread, so look at the clock too, unless this poll has done so.
        let is_due = match margin.is_zero() {
            true => !has_read_clock && deadline.is_expired(),
            false => deadline.remaining() <= margin,
        };
        if is_due {
            return Poll::Ready(());
        }
        self.timer.poll(deadline, cx)
    }

    #[cold]
    fn expire(&mut self) -> Error {
        self.scope.cancel(CancelReason::Expired);
        self.limit.expired()
    }

    #[cold]
    fn abandon(&mut self) -> BoxError {
        self.scope.cancel(CancelReason::CallerGone);
        Error::raised(ErrorKind::Closed, self.limit.site.name()).into()
    }
}
