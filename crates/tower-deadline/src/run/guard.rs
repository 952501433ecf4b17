//! The one way to run work under a deadline.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use pin_project_lite::pin_project;
use tokio::time::Instant;
use tracing::Span;

use super::{Limit, Rule, Timer};
use crate::{
    BoxError, CancelReason, Deadline, Error, ErrorKind, HasDeadline, Shutdown,
    deadline::earliest,
    task::{self, Scope, WakerId},
    telemetry::{Report, Site},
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
    #[inline]
    pub(crate) fn admit(
        &self,
        rule: &Rule,
        request: &mut impl HasDeadline,
    ) -> Result<Guard, Error> {
        let carried = request.deadline();
        let arrived = earliest(carried, Deadline::current());
        let limit = rule.apply(self.site, arrived, Instant::now())?;
        if limit.deadline != carried {
            request.set_deadline(limit.deadline);
        }
        self.guard(limit)
    }

    /// Accepts a request that has its limit, unless a shutdown has begun.
    #[inline]
    pub(crate) fn guard(&self, limit: Limit) -> Result<Guard, Error> {
        let mut guard = Guard::new(limit);
        if let Some(shutdown) = &self.shutdown
            && !task::is_accepted_by(shutdown)
        {
            let ticket = shutdown.accept();
            let ticket =
                ticket.ok_or_else(|| Error::raised(ErrorKind::Closed, self.site.name()))?;
            guard.scope = Scope::narrow(limit.deadline).with_ticket(Some(ticket));
        }
        Ok(guard)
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
enum Mode {
    Unpolled,
    Enforcing,
    /// The deadline is still the task's, but the work may outlive it.
    Lenient,
}

impl Guard {
    #[inline]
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

    /// Runs the synchronous start of the work, such as the inner service's `call`.
    #[inline]
    pub(crate) fn enter<T>(&mut self, work: impl FnOnce() -> T) -> T {
        self.scope.enter(work)
    }

    /// Polls `work`, and fails once the limit has run out or a shutdown has given up. The caller
    /// must then drop the work.
    #[inline]
    pub(crate) fn poll<T>(
        &mut self,
        cx: &mut Context<'_>,
        work: impl FnMut(&mut Context<'_>) -> Poll<Result<T, BoxError>>,
    ) -> Poll<Result<T, BoxError>> {
        self.poll_with_margin(Duration::ZERO, cx, work)
    }

    /// Like [`poll`](Self::poll), but work that is found pending within `margin` of the limit
    /// fails without waiting for the rest.
    #[inline]
    pub(crate) fn poll_with_margin<T>(
        &mut self,
        margin: Duration,
        cx: &mut Context<'_>,
        mut work: impl FnMut(&mut Context<'_>) -> Poll<Result<T, BoxError>>,
    ) -> Poll<Result<T, BoxError>> {
        if self.mode == Mode::Unpolled {
            // In `deadline.scope(service.call(request))`, the call came before the scope.
            self.limit.narrow(Deadline::current());
            self.scope.deadline = self.limit.deadline;
            self.mode = Mode::Enforcing;
        }
        if self.scope.poll_abandoned(cx).is_ready() {
            self.scope.cancel(CancelReason::CallerGone);
            let closed = Error::raised(ErrorKind::Closed, self.limit.site.name());
            return Poll::Ready(Err(closed.into()));
        }
        let enforced = self.limit.deadline.filter(|_| self.mode != Mode::Lenient);
        let mut due = false;
        loop {
            let enforcer = enforced.map(|_| WakerId::of(cx));
            match self.scope.enforce(enforcer, || work(cx)) {
                Poll::Ready(Ok(output)) => return Poll::Ready(Ok(output)),
                Poll::Ready(Err(error)) => {
                    return Poll::Ready(Err(self.limit.reblame(&*error).map_or(error, Into::into)));
                }
                Poll::Pending if due => {
                    self.scope.cancel(CancelReason::Expired);
                    return Poll::Ready(Err(self.limit.expired().into()));
                }
                Poll::Pending => {}
            }
            let Some(deadline) = enforced else {
                return Poll::Pending;
            };
            if margin.is_zero() || deadline.remaining() > margin {
                ready!(self.timer.poll(deadline, cx));
            }
            // The layers inside rely on this timer. They get one more poll, in which they see
            // the expiry and report it, before they are dropped.
            due = true;
        }
    }

    /// The work has ended, and its signal is not to fire.
    #[inline]
    pub(crate) fn finish(&mut self) {
        self.scope.finish();
    }

    /// Hands the request's context on, to a response body.
    pub(crate) fn take_scope(&mut self) -> Scope {
        std::mem::replace(&mut self.scope, Scope::narrow(None))
    }
}

pin_project! {
    /// A future under a [`Guard`], or a refusal. It lets go of everything as soon as it resolves.
    #[project = BoundedProj]
    pub(crate) enum Bounded<F> {
        Running {
            #[pin]
            work: F,
            guard: Guard,
            report: Report,
        },
        Ended {
            error: Option<BoxError>,
        },
    }
}

impl<F> Bounded<F> {
    /// Starts the work if the request was admitted.
    #[inline]
    pub(crate) fn start(
        admitted: Result<Guard, Error>,
        mut report: Report,
        start: impl FnOnce(&Limit) -> Result<F, Error>,
    ) -> Self {
        let error = match admitted {
            Ok(mut guard) => match guard.scope.enter(|| start(&guard.limit)) {
                Ok(work) => {
                    return Self::Running { work, guard, report };
                }
                Err(error) => error,
            },
            Err(error) => error,
        };
        report.failed(&error, &Span::none());
        Self::Ended { error: Some(error.into()) }
    }
}

impl<F: Future<Output = Result<T, BoxError>>, T> Bounded<F> {
    /// Enforces the limit until `prelude` is ready, and from then on lets the work outlive it.
    pub(crate) fn poll_then_relax(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        prelude: impl Fn(Pin<&mut F>, &mut Context<'_>) -> Poll<Result<(), BoxError>>,
    ) -> Poll<F::Output> {
        if let BoundedProj::Running { mut work, guard, .. } = self.as_mut().project() {
            match ready!(guard.poll(cx, |cx| prelude(work.as_mut(), cx))) {
                Ok(()) => guard.mode = Mode::Lenient,
                Err(error) => self.set(Self::Ended { error: Some(error) }),
            }
        }
        self.poll(cx)
    }
}

impl<F, T, E> Future for Bounded<F>
where
    F: Future<Output = Result<T, E>>,
    E: Into<BoxError>,
{
    type Output = Result<T, BoxError>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        match self.as_mut().project() {
            BoundedProj::Running { mut work, guard, report } => {
                let poll = |cx: &mut Context<'_>| work.as_mut().poll(cx).map_err(Into::into);
                let result = ready!(guard.poll(cx, poll));
                if let Err(error) = &result {
                    guard.limit.report(&**error, report, &Span::none());
                }
                guard.finish();
                self.set(Self::Ended { error: None });
                Poll::Ready(result)
            }
            BoundedProj::Ended { error } => {
                Poll::Ready(Err(error.take().expect("polled after completion")))
            }
        }
    }
}
