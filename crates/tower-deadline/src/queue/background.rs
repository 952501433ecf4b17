//! Accepting a request, and moving its work to a task of its own.

use std::{
    pin::Pin,
    task::{Context, Poll, Waker, ready},
};

use pin_project_lite::pin_project;
use tower_service::Service;

use super::{future::Turn, gate::Admission};
use crate::{
    context::scope::Scope,
    deadline::{Deadline, sources::BoxError},
    kit::{call::Call, detach::spawn_accepted, guarded::Guarded},
    telemetry::site::Site,
    util::callback::Callback,
};

pub(super) type OnFailure = Callback<dyn Fn(BoxError) + Send + Sync>;

pin_project! {
    /// The future of a [`background`](super::QueueLayer::background) queue.
    pub struct BackgroundFuture<S, Req> {
        #[pin]
        inner: Guarded<Accepting<S, Req>>,
    }
}

opaque_debug!(BackgroundFuture<S, Req>);

impl<S, Req> BackgroundFuture<S, Req> {
    pub(super) fn new(inner: Guarded<Accepting<S, Req>>) -> Self {
        Self { inner }
    }
}

impl<S, Req> Future for BackgroundFuture<S, Req>
where
    S: Service<Req, Error: Into<BoxError>, Response: Default, Future: Send> + Send + 'static,
    Req: Send + 'static,
{
    type Output = Result<S::Response, BoxError>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.project().inner.poll(cx)
    }
}

pin_project! {
    /// Holds the job for as long as it is blocked.
    pub(super) struct Accepting<S, Req> {
        job: Option<Job<S, Req>>,
    }
}

struct Job<S, Req> {
    admission: Admission,
    service: S,
    request: Req,
    site: Site,
    on_failure: Option<OnFailure>,
}

impl<S, Req> Accepting<S, Req>
where
    S: Service<Req, Error: Into<BoxError>, Future: Send> + Send + 'static,
    Req: Send + 'static,
{
    /// Accepts the request now if there is space, whether or not the future is ever polled.
    pub(super) fn start(
        admission: Admission,
        service: S,
        request: Req,
        site: Site,
        on_failure: Option<OnFailure>,
    ) -> Self {
        let mut job = Some(Job { admission, service, request, site, on_failure });
        let _ = Self::poll_accept(&mut job, &Context::from_waker(Waker::noop()));
        Self { job }
    }

    fn poll_accept(job: &mut Option<Job<S, Req>>, cx: &Context<'_>) -> Poll<()> {
        if let Some(Admission::Wait(place)) = job.as_ref().map(|job| &job.admission) {
            ready!(place.poll_space(cx));
        }
        if let Some(Job { admission, service, request, site, on_failure }) = job.take() {
            let turn = Turn { call: Call::later(false, service, request, site, None), admission };
            spawn_accepted(site, Scope::erased(), turn, move |outcome| {
                let result = outcome.unwrap_or_else(|_| Err("the background work panicked".into()));
                if let (Err(error), Some(on_failure)) = (result, on_failure) {
                    (on_failure.0)(error);
                }
            });
        }
        Poll::Ready(())
    }
}

impl<S, Req> Future for Accepting<S, Req>
where
    S: Service<Req, Error: Into<BoxError>, Response: Default, Future: Send> + Send + 'static,
    Req: Send + 'static,
{
    type Output = Result<S::Response, BoxError>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let job = self.project().job;
        // A caller who is told that it ran out of time must not have its work done.
        if job.is_some() && Deadline::current().is_some_and(Deadline::is_expired) {
            return Poll::Pending;
        }
        Self::poll_accept(job, cx).map(|()| Ok(S::Response::default()))
    }
}
