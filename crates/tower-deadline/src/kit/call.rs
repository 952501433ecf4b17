//! Waiting for a service to be ready, then calling it.

use std::{
    mem,
    pin::Pin,
    task::{Context, Poll, Waker, ready},
    time::Duration,
};

use pin_project_lite::pin_project;
use tower_service::Service;

use super::stack::Above;
use crate::{
    context::limit::too_late,
    deadline::{Deadline, clock::Moment, earliest, sources::BoxError},
    telemetry::site::Site,
    util::rarely,
};

pin_project! {
    /// One call to `S`, readiness included, made by [`Admitted::call`](super::Admitted::call).
    ///
    /// It is like tower's `Oneshot`, but fails with `DeadlineExceeded` in place of calling the
    /// service once the deadline has passed. Await it in the work that is given to
    /// [`Admitted::run`](super::Admitted::run), which ends the waits at that deadline.
    #[must_use = "futures do nothing unless polled"]
    pub struct Call<S, Req>
    where
        S: Service<Req>,
    {
        #[pin]
        state: State<S, Req, S::Future>,
    }
}

opaque_debug!(Call<S, Req> where S: Service<Req>);

pin_project! {
    #[project = StateProj]
    enum State<S, Req, F> {
        // Boxed, or every future would be as large as its request.
        Waiting { unsent: Option<Box<Unsent<S, Req>>> },
        Called {
            #[pin]
            future: F,
        },
        Failed { error: Option<BoxError> },
    }
}

struct Unsent<S, Req> {
    service: S,
    request: Req,
    site: Site,
    deadline: Option<Deadline>,
    /// What the service would have been shown, had it been called at once.
    above: Above,
}

impl<S: Service<Req>, Req> Call<S, Req> {
    /// Does nothing until it is polled.
    pub(crate) fn later(
        is_server: bool,
        service: S,
        request: Req,
        site: Site,
        deadline: Option<Deadline>,
    ) -> Self {
        let unsent = Unsent {
            service,
            request,
            site,
            deadline,
            above: Above { is_server, ..Above::current() },
        };
        Self { state: State::Waiting { unsent: Some(Box::new(unsent)) } }
    }

    /// A call that has been made.
    #[inline]
    pub(crate) fn made(future: S::Future) -> Self {
        Self { state: State::Called { future } }
    }
}

impl<S: Service<Req, Error: Into<BoxError>>, Req> Call<S, Req> {
    /// Calls `service` now if it is ready, which saves a clone.
    #[inline(always)]
    pub(crate) fn start(service: &mut S, request: Req, site: Site) -> Self
    where
        S: Clone,
    {
        Self::start_as(false, service, request, site, |call| call)
    }

    /// The same, and gives it to `keep`, which saves a copy. See [`Above::is_server`].
    #[inline(always)]
    pub(crate) fn start_as<T>(
        is_server: bool,
        service: &mut S,
        request: Req,
        site: Site,
        keep: impl FnOnce(Self) -> T,
    ) -> T
    where
        S: Clone,
    {
        // The future's first poll replaces this waker with the real one.
        let mut ask = || service.poll_ready(&mut Context::from_waker(Waker::noop()));
        let readiness =
            if is_server { Above { is_server, has_timeout: false }.show(ask) } else { ask() };
        if let Poll::Ready(Ok(())) = readiness {
            return keep(Self::made(service.call(request)));
        }
        rarely(|| keep(Self::unready(is_server, readiness, service, request, site)))
    }

    /// The future takes the instance that was polled, since that one may hold a place in some line.
    fn unready(
        is_server: bool,
        readiness: Poll<Result<(), S::Error>>,
        service: &mut S,
        request: Req,
        site: Site,
    ) -> Self
    where
        S: Clone,
    {
        let polled = mem::replace(service, service.clone());
        match readiness {
            Poll::Ready(Err(error)) => Self { state: State::Failed { error: Some(error.into()) } },
            _ => Self::later(is_server, polled, request, site, None),
        }
    }

    /// The request, until the call has been made.
    pub(crate) fn request(self: Pin<&mut Self>) -> Option<&mut Req> {
        match self.project().state.project() {
            StateProj::Waiting { unsent } => Some(&mut unsent.as_mut()?.request),
            StateProj::Called { .. } | StateProj::Failed { .. } => None,
        }
    }

    /// Ready once the call has been made.
    #[inline(never)]
    pub(crate) fn poll_made(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(), BoxError>> {
        let mut state = self.project().state;
        let unsent = match state.as_mut().project() {
            StateProj::Waiting { unsent } => unsent,
            StateProj::Called { .. } => return Poll::Ready(Ok(())),
            StateProj::Failed { error } => {
                return Poll::Ready(Err(error.take().expect("polled after completion")));
            }
        };
        let waiting = unsent.as_mut().expect("polled after completion");
        ready!(waiting.above.show(|| waiting.service.poll_ready(cx))).map_err(Into::into)?;
        let Unsent { mut service, request, site, deadline, above } =
            *unsent.take().expect("checked above");
        if let Some(deadline) = earliest(deadline, Deadline::current()).filter(|it| it.is_expired())
        {
            return Poll::Ready(
                Err(too_late(site, deadline, Duration::ZERO, Moment::now()).into()),
            );
        }
        state.set(State::Called {
            future: Above { is_server: false, ..above }.show(|| service.call(request)),
        });
        Poll::Ready(Ok(()))
    }
}

impl<S: Service<Req, Error: Into<BoxError>>, Req> Future for Call<S, Req> {
    type Output = Result<S::Response, BoxError>;

    #[inline(always)]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        if !matches!(self.state, State::Called { .. }) {
            ready!(self.as_mut().poll_made(cx))?;
        }
        let StateProj::Called { future } = self.project().state.project() else {
            unreachable!("the call has been made");
        };
        future.poll(cx).map_err(Into::into)
    }
}
