//! The one way to run work under a deadline.
//!
//! Inlining is forced along a request's path, here and in the modules beside this one. Each call
//! that is left copies the request, the response or the future once more, in every layer. For
//! the same reason every field of a guard is a whole word: padding is copied in slow pieces.

use std::{
    task::{Context, Poll, ready},
    time::Duration,
};

use super::{Limit, Rule, Timer};
use crate::{
    BoxError, CancelReason, Deadline, Error, ErrorKind, HasDeadline, Shutdown,
    clock::Moment,
    deadline::earliest,
    shutdown::Ticket,
    task::{self, Entered, Scope, WakerId},
    telemetry::Site,
};

/// What every layer does with a request first.
#[derive(Clone, Debug)]
pub(crate) struct Entry {
    pub(crate) site: Site,
    pub(crate) shutdown: Option<Shutdown>,
}

impl Entry {
    pub(crate) fn new(name: &str) -> Self {
        Self { site: Site::named(name), shutdown: None }
    }

    /// Applies `rule` to the request's deadline, and writes the result back.
    #[inline(always)]
    pub(crate) fn admit(
        &self,
        rule: &Rule,
        request: &mut impl HasDeadline,
    ) -> Result<Guard, Error> {
        let carried = request.deadline();
        let arrived = earliest(carried, Deadline::current());
        let limit = rule.apply(self.site, arrived, Moment::now())?;
        if limit.deadline != carried {
            request.set_deadline(limit.deadline);
        }
        self.guard(limit)
    }

    /// Accepts a request that has its limit, unless a shutdown has begun.
    #[inline(always)]
    pub(crate) fn guard(&self, limit: Limit) -> Result<Guard, Error> {
        let mut guard = Guard::new(limit);
        if let Some(shutdown) = &self.shutdown {
            guard.scope = Scope::narrow(limit.deadline).with_ticket(self.ticket(shutdown)?);
        }
        Ok(guard)
    }

    /// A new ticket, unless a layer further out has accepted the request.
    fn ticket(&self, shutdown: &Shutdown) -> Result<Option<Ticket>, Error> {
        if task::is_accepted_by(shutdown) {
            return Ok(None);
        }
        shutdown
            .accept()
            .map(Some)
            .ok_or_else(|| Error::raised(ErrorKind::Closed, self.site.name()))
    }
}

/// Makes a limit the task's deadline while work is polled, and stops the work at that limit.
pub(crate) struct Guard {
    pub(crate) limit: Limit,
    scope: Scope,
    timer: Timer,
    mode: Mode,
}

#[derive(Clone, Copy, PartialEq)]
#[repr(usize)]
enum Mode {
    Unpolled,
    Enforcing,
    /// The deadline is still the task's, but the work may outlive it.
    Lenient,
}

impl Guard {
    #[inline(always)]
    pub(crate) fn new(limit: Limit) -> Self {
        Self {
            limit,
            scope: Scope::narrow(limit.deadline),
            timer: Timer::default(),
            mode: Mode::Unpolled,
        }
    }

    /// Hides the task's deadline from the work, which is then under this guard's limit alone.
    pub(crate) fn isolated(mut self) -> Self {
        self.scope.hide_outer();
        self.mode = Mode::Enforcing;
        self
    }

    /// Sets the context for the synchronous start of the work, such as the inner service's `call`.
    #[inline(always)]
    pub(crate) fn enter(&mut self) -> Entered<'_> {
        self.scope.entered(None)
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
        let enforcer = enforced.map(|_| WakerId::of(cx));
        let mut due = false;
        loop {
            let mut poll = {
                let _entered = self.scope.entered(enforcer);
                work(cx)
            };
            if let Poll::Ready(Err(error)) = &mut poll {
                self.blame(error);
            }
            let (Poll::Pending, Some(deadline)) = (&poll, enforced) else {
                return poll;
            };
            // There is nothing in it to drop, which the compiler does not always see.
            std::mem::forget(poll);
            if due {
                return Poll::Ready(Err(self.stop(CancelReason::Expired)));
            }
            // The clock is read because the timer can lag behind a busy thread, or may not be ours.
            if (is_fresh && margin.is_zero()) || deadline.remaining() > margin {
                ready!(self.timer.poll(deadline, cx));
            }
            // The layers inside rely on this timer. They get one more poll, in which they see
            // the expiry and report it, before they are dropped.
            due = true;
        }
    }

    #[cold]
    fn blame(&self, error: &mut BoxError) {
        if let Some(own) = self.limit.reblame(&**error) {
            *error = own.into();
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
    pub(crate) fn finish(&mut self) {
        self.scope.finish();
    }

    /// Hands the request's context on, to a response body.
    pub(crate) fn take_scope(&mut self) -> Scope {
        std::mem::replace(&mut self.scope, Scope::narrow(None))
    }
}
