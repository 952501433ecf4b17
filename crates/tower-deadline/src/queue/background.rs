//! Accepting a request, and moving its work to a task of its own.

use std::{
    marker::PhantomData,
    pin::Pin,
    task::{Context, Poll, Waker, ready},
};

use pin_project_lite::pin_project;
use sync_wrapper::SyncWrapper;
use tower_service::Service;

use super::{
    place::Admission,
    turn::{Terms, Turn},
};
use crate::{
    context::scope::Scope,
    deadline::{Deadline, error::Error, request::HasDeadline, sources::BoxError},
    kit::{detach::spawn_accepted, guarded::Guarded},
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

/// Holds the work for as long as it is blocked.
pub(super) struct Accepting<S, Req> {
    admission: Option<Admission>,
    spawn: Option<Spawn>,
    work: PhantomData<fn(S, Req)>,
}

type Spawn = SyncWrapper<Box<dyn FnOnce(Admission) + Send>>;

impl<S, Req> Accepting<S, Req> {
    /// Accepts the request now if there is space, whether or not the future is ever polled.
    pub(super) fn start(
        admission: Admission,
        terms: Terms,
        service: S,
        request: Req,
        on_failure: Option<OnFailure>,
    ) -> Self
    where
        S: Service<Req, Error: Into<BoxError>, Future: Send> + Send + 'static,
        Req: HasDeadline + Send + 'static,
    {
        let spawn = move |admission| {
            let turn = Turn::later(admission, terms, service, request);
            spawn_accepted(terms.arrival.site, Scope::erased(), turn, move |outcome| {
                let result = outcome.unwrap_or_else(|_| Err("the background work panicked".into()));
                if let (Err(error), Some(on_failure)) = (result, on_failure) {
                    (on_failure.0)(error);
                }
            });
        };
        let spawn: Spawn = SyncWrapper::new(Box::new(spawn));
        let mut accepting =
            Self { admission: Some(admission), spawn: Some(spawn), work: PhantomData };
        // A refusal is left for the future to find.
        let _ = accepting.poll_accept(&Context::from_waker(Waker::noop()));
        accepting
    }

    fn poll_accept(&mut self, cx: &Context<'_>) -> Poll<Result<(), Error>> {
        if let Some(Admission::Wait(place)) = &mut self.admission {
            ready!(place.poll_space(cx))?;
        }
        if let (Some(admission), Some(spawn)) = (self.admission.take(), self.spawn.take()) {
            spawn.into_inner()(admission);
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: Service<Req, Response: Default>, Req> Future for Accepting<S, Req> {
    type Output = Result<S::Response, BoxError>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        // A caller who is told that it ran out of time must not have its work done.
        if self.spawn.is_some() && Deadline::current().is_some_and(Deadline::is_expired) {
            return Poll::Pending;
        }
        ready!(self.poll_accept(cx))?;
        Poll::Ready(Ok(S::Response::default()))
    }
}
