//! What every layer does with a request first.

use std::time::Duration;

use tower_service::Service;

use super::{
    call::Call,
    guard::{Guard, Mode},
    guarded::Guarded,
    notes::Streaming,
};
use crate::{
    context::{
        current,
        limit::{Arriving, Limit, Rule},
        record::Received,
        shutdown::Shutdown,
        tickets::Tickets,
    },
    deadline::{
        Deadline,
        clock::Moment,
        earliest,
        error::Error,
        kind::ErrorKind,
        priority::Priority,
        request::{Carried, HasDeadline},
    },
    telemetry::site::Site,
};

/// The state that a layer needs to admit a request: its name and its shutdown handle.
#[derive(Clone, Debug)]
pub struct Entry {
    pub(crate) site: Site,
    pub(crate) shutdown: Option<Shutdown>,
}

impl Entry {
    /// For a layer that errors, logs and metrics call `name`.
    ///
    /// Each distinct name is kept for the life of the process, so do not take it from a request.
    pub fn new(name: &str) -> Self {
        Self { site: Site::named(name), shutdown: None }
    }

    /// Gives the layer another name.
    #[must_use]
    pub fn name(mut self, name: &str) -> Self {
        self.site = Site::named(name);
        self
    }

    /// Counts the layer's requests as work for `shutdown` to drain, and refuses new ones once it has
    /// begun.
    #[must_use]
    pub fn shutdown(mut self, shutdown: &Shutdown) -> Self {
        self.shutdown = Some(shutdown.clone());
        self
    }

    /// Gives `request` the earlier of its own deadline and the current one, and fixes its context.
    /// Call it in `Service::call`, and not in the future.
    ///
    /// # Errors
    ///
    /// `DeadlineExceeded` if no time is left, and `Closed` if a shutdown has begun. Return the error
    /// with [`Guarded::refused`].
    #[inline(always)]
    pub fn admit(&self, request: &mut impl HasDeadline) -> Result<Admitted, Error> {
        self.admit_at(self.site, Rule::INHERIT, request, None)
    }

    /// Admits by any `rule`, and reports to `site`. `stated` is a limit in the request's headers, which is the caller's.
    #[inline(always)]
    pub(crate) fn admit_at(
        &self,
        site: Site,
        rule: Rule,
        request: &mut impl HasDeadline,
        stated: Option<Duration>,
    ) -> Result<Admitted, Error> {
        let mut guard = Guard::empty(site);
        self.admit_to(&mut guard, rule, request, stated)?;
        Ok(Admitted { guard })
    }

    /// The same for an [empty](Guard::empty) `guard`, which has the site.
    #[inline(always)]
    pub(crate) fn admit_to(
        &self,
        guard: &mut Guard,
        rule: Rule,
        request: &mut impl HasDeadline,
        stated: Option<Duration>,
    ) -> Result<(), Error> {
        let (now, carried) = (Moment::now(), request.read_deadline());
        let stated = stated.map(|limit| Deadline::on(now).plus(limit));
        let current = Deadline::current();
        let mut arriving = Arriving::new(current, carried, stated);
        // Behind a `Buffer`, only the request can tell that its deadline is for the head alone.
        if current.is_none()
            && carried.is_some()
            && let Some(streaming) = Streaming::of(request).filter(|it| it.outlasts(carried))
        {
            arriving.body = earliest(streaming.body, stated);
        }
        let limit = rule.apply(guard.limit.site, arriving, now)?;
        if limit.0.deadline != carried {
            request.set_deadline(limit.0.deadline);
        }
        self.accept(guard, request, limit, false, None, None)
    }

    /// For a layer that only observes: it refuses, ends and cancels nothing, unless it was given a shutdown.
    #[cold]
    pub(crate) fn observe(
        &self,
        guard: &mut Guard,
        request: &mut impl HasDeadline,
        received: Option<Received>,
    ) -> Result<(), Error> {
        let limit = Limit::inherited(guard.limit.site, Deadline::current(), Moment::now());
        self.accept(guard, request, (limit, None), false, None, received)?;
        guard.scope.stand_by();
        guard.mode = Mode::Lenient;
        Ok(())
    }

    /// Accepts a request whose `limit` is known, unless a shutdown has begun. See [`Guard::begin`].
    #[inline(always)]
    pub(crate) fn accept(
        &self,
        guard: &mut Guard,
        request: &mut impl HasDeadline,
        limit: (Limit, Option<Deadline>),
        is_isolated: bool,
        priority: Option<Priority>,
        received: Option<Received>,
    ) -> Result<(), Error> {
        // Behind a `Buffer`, the request is all that is left of the context.
        let carried = if current::is_in_request() { None } else { request.carried() };
        let priority = priority.or(carried.as_ref().and_then(|it| it.priority));
        guard.begin(limit, is_isolated, priority, received);
        let scope = &mut guard.scope;
        if let Some(stub) = carried.and_then(|it| it.tickets) {
            *scope.tickets() = Tickets::from_stub(&stub);
        }
        if self.shutdown.as_ref().is_some_and(|shutdown| !scope.join(shutdown)) {
            return Err(Error::raised(ErrorKind::Closed, self.site.name()));
        }
        let (priority, tickets) = (scope.priority(), scope.tickets().stub());
        if priority.is_some() || tickets.is_some() {
            request.set_carried(Carried { priority, tickets });
        }
        Ok(())
    }
}

/// A request that [`Entry::admit`] has let in. A shutdown waits for it from here on.
#[must_use = "the request's work starts with `run`"]
pub struct Admitted {
    pub(crate) guard: Guard,
}

opaque_debug!(Admitted);

impl Admitted {
    /// The deadline that applies to the request at this layer.
    #[inline]
    pub fn deadline(&self) -> Option<Deadline> {
        self.guard.scope.deadline()
    }

    /// The request's priority.
    #[inline]
    pub fn priority(&self) -> Priority {
        self.guard.scope.priority().unwrap_or_default()
    }

    /// An error of `kind` in this layer's name, such as `Overloaded` for a limit that is full, or
    /// `InsufficientTime` for a wait that would outlast the deadline.
    pub fn error(&self, kind: ErrorKind) -> Error {
        let Limit { site, deadline, .. } = self.limit();
        let error = Error::raised(kind, site.name());
        match deadline.filter(|_| kind.blames_deadline()) {
            Some(deadline) => error.about(deadline).with_time_left(Some(deadline.remaining())),
            None => error,
        }
    }

    /// Calls `start` in the request's context, and puts the future that it makes under the deadline.
    #[inline(always)]
    pub fn run<F>(mut self, start: impl FnOnce() -> F) -> Guarded<F> {
        Guarded::new(self.guard.scope.enter(start), self.guard)
    }

    /// A call to `service` for the work to await. It does nothing until it is polled.
    pub fn call<S: Service<Req>, Req>(&self, service: S, request: Req) -> Call<S, Req> {
        Call::later(false, service, request, self.limit().site, self.deadline())
    }

    #[inline]
    pub(crate) fn limit(&self) -> Limit {
        self.guard.limit
    }
}
