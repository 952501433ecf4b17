//! Waiting for a service to be ready, then calling it.

use std::{
    mem,
    pin::Pin,
    task::{Context, Poll, Waker, ready},
    time::Duration,
};

use pin_project_lite::pin_project;
use tower_service::Service;

use super::{Handoff, limit::too_late};
use crate::{BoxError, Deadline, clock::Moment, telemetry::Site};

pin_project! {
    /// One call to `S`, readiness included, so that a guard around it bounds both.
    #[project = CallProj]
    pub(crate) enum Call<S, Req>
    where
        S: Service<Req>,
    {
        Waiting {
            // Boxed, or every future would be as large as its request.
            parts: Option<Box<(S, Req)>>,
            site: Site,
        },
        Called {
            #[pin]
            future: S::Future,
        },
        Failed {
            error: Option<BoxError>,
        },
    }
}

impl<S: Service<Req, Error: Into<BoxError>>, Req> Call<S, Req> {
    /// Calls `service` now if it is ready, which saves a clone. Otherwise the future takes the
    /// instance that was polled, since that one may hold a place in some line.
    #[inline(always)]
    pub(crate) fn start(service: &mut S, request: Req, site: Site, handoff: Option<Handoff>) -> Self
    where
        S: Clone,
    {
        // The future's first poll replaces this waker with the real one.
        let readiness = service.poll_ready(&mut Context::from_waker(Waker::noop()));
        if let Poll::Ready(Ok(())) = readiness {
            let future = match handoff {
                Some(handoff) => handoff.after_readiness::<S>().call(service, request),
                None => service.call(request),
            };
            return Self::Called { future };
        }
        Self::not_ready(service, request, readiness, site)
    }

    #[cold]
    fn not_ready(
        service: &mut S,
        request: Req,
        readiness: Poll<Result<(), S::Error>>,
        site: Site,
    ) -> Self
    where
        S: Clone,
    {
        let polled = mem::replace(service, service.clone());
        match readiness {
            Poll::Ready(Err(error)) => Self::Failed { error: Some(error.into()) },
            _ => Self::later(Box::new((polled, request)), site),
        }
    }

    /// Does nothing until it is polled.
    pub(crate) fn later(parts: Box<(S, Req)>, site: Site) -> Self {
        Self::Waiting { parts: Some(parts), site }
    }
}

impl<S: Service<Req, Error: Into<BoxError>>, Req> Call<S, Req> {
    /// Ready once the call has been made.
    #[inline(never)]
    fn poll_called(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        let (parts, site) = match self.as_mut().project() {
            CallProj::Called { .. } => return Poll::Ready(Ok(())),
            CallProj::Failed { error } => {
                return Poll::Ready(Err(error.take().expect("polled after completion")));
            }
            CallProj::Waiting { parts, site } => (parts, *site),
        };
        let (service, _) = parts.as_deref_mut().expect("polled after completion");
        ready!(service.poll_ready(cx)).map_err(Into::into)?;
        if let Some(deadline) = Deadline::current().filter(|it| it.is_expired()) {
            return Poll::Ready(
                Err(too_late(site, deadline, Duration::ZERO, Moment::now()).into()),
            );
        }
        let (mut service, request) = *parts.take().expect("checked above");
        self.set(Self::Called { future: service.call(request) });
        Poll::Ready(Ok(()))
    }
}

impl<S: Service<Req, Error: Into<BoxError>>, Req> Future for Call<S, Req> {
    type Output = Result<S::Response, BoxError>;

    #[inline(always)]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        if !matches!(*self, Self::Called { .. }) {
            ready!(self.as_mut().poll_called(cx))?;
        }
        let CallProj::Called { future } = self.project() else {
            unreachable!("the call has been made");
        };
        future.poll(cx).map_err(Into::into)
    }
}
