use std::{
    convert::Infallible,
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use futures_util::future::{BoxFuture, Either};
use http::{Request, Response};
use http_body::Body;
use pin_project_lite::pin_project;
use sync_wrapper::SyncFuture;
use tower_service::Service;

use super::exchange::Exchange;
use crate::{
    deadline::{Deadline, sources::BoxError},
    kit::{call::Call, detach::Detached, guarded::Guarded},
    telemetry::{metric::Metric, site::Site},
    wire::{
        body::{DeadlineBody, reaper::Reaper},
        responder::Failed,
    },
};

/// The handler in this task, in a task of its own, or behind the reading of its request's body.
type Work<S, B> = Either<Call<S, Request<B>>, Indirect<<S as Service<Request<B>>>::Response>>;
pub(super) type Indirect<T> =
    Either<Detached<T>, SyncFuture<BoxFuture<'static, Result<T, BoxError>>>>;

pin_project! {
    /// The future of [`ReceiverDeadline`](super::ReceiverDeadline).
    pub struct ResponseFuture<S, B>
    where
        S: Service<Request<B>>,
    {
        #[pin]
        pub(super) work: Guarded<Work<S, B>>,
        pub(super) exchange: Exchange,
        reaper: Reaper<S::Response>,
    }

    impl<S, B> PinnedDrop for ResponseFuture<S, B>
    where
        S: Service<Request<B>>,
    {
        fn drop(this: Pin<&mut Self>) {
            if let Some(guard) = this.project().work.guard()
                && !guard.scope.deadline().is_some_and(Deadline::is_expired)
                && !std::thread::panicking()
            {
                guard.limit.site.count(Metric::CallerGone);
            }
        }
    }
}

opaque_debug!(ResponseFuture<S, B> where S: Service<Request<B>>);

impl<S: Service<Request<B>, Response: Body + Send> + 'static, B: 'static> ResponseFuture<S, B> {
    #[inline(always)]
    pub(super) fn empty(site: Site) -> Self {
        let reaper = Reaper::of_service::<S, Request<B>>();
        Self { work: Guarded::empty(site), exchange: Exchange::default(), reaper }
    }
}

impl<S, B, R> Future for ResponseFuture<S, B>
where
    S: Service<Request<B>, Response = Response<R>, Error: Into<BoxError>>,
    R: Body,
{
    type Output = Result<Response<DeadlineBody<R>>, Infallible>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        let (waker, margin) = match (&this.exchange.rival, this.work.as_mut().guard()) {
            (Some(rival), Some(guard)) if !guard.limit.is_own => rival.on_poll(&guard.limit, cx),
            _ => (cx.waker(), Duration::ZERO),
        };
        let cx = &mut Context::from_waker(waker);
        let poll = || this.work.as_mut().poll_step(margin, cx, Future::poll);
        let result = ready!(this.exchange.report.in_span(poll));
        let response = match (this.work.as_mut().drop_work(), result) {
            (Some(guard), Ok(response)) => this.exchange.conclude(response, guard, this.reaper),
            (Some(guard), Err(error)) => this.exchange.fail(Failed::New(error), guard),
            (None, refusal) => this.exchange.refuse(refusal.err().expect("nothing was called")),
        };
        this.work.finish();
        Poll::Ready(Ok(response))
    }
}
