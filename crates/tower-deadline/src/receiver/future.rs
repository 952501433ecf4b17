use std::{
    convert::Infallible,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use futures_util::future::{BoxFuture, Either};
use http::{Request, Response};
use http_body::Body;
use pin_project_lite::pin_project;
use sync_wrapper::SyncFuture;
use tower_service::Service;
use tracing::Span;

use super::rival::Rival;
use crate::{
    context::{limit::Limit, scope::Scope},
    deadline::{Deadline, error::Error, sources::BoxError},
    kit::{call::Call, detach::Detached, guard::Guard, guarded::Guarded},
    telemetry::{metric::Metric, report::Report},
    wire::{
        answer::Failure,
        body::{DeadlineBody, reaper::Reaper, watch::Watch},
        responder::{Failed, Responder},
    },
};

/// The handler in this task, in a task of its own, or behind the reading of its request's body.
pub(super) type Work<S, B> =
    Either<Call<S, Request<B>>, Indirect<<S as Service<Request<B>>>::Response>>;
type Indirect<T> = Either<Detached<T>, SyncFuture<BoxFuture<'static, Result<T, BoxError>>>>;

pin_project! {
    /// The future of [`ReceiverDeadline`](super::ReceiverDeadline).
    pub struct ResponseFuture<S, B>
    where
        S: Service<Request<B>>,
    {
        #[pin]
        work: Guarded<Work<S, B>>,
        exchange: Option<Exchange>,
        reaper: Reaper<S::Response>,
    }

    impl<S, B> PinnedDrop for ResponseFuture<S, B>
    where
        S: Service<Request<B>>,
    {
        fn drop(this: Pin<&mut Self>) {
            let this = this.project();
            if let (Some(exchange), Some(guard)) = (this.exchange, this.work.guard())
                && !guard.scope.deadline().is_some_and(Deadline::is_expired)
                && !std::thread::panicking()
            {
                exchange.caller.site.count(Metric::CallerGone);
            }
        }
    }
}

opaque_debug!(ResponseFuture<S, B> where S: Service<Request<B>>);

impl<S: Service<Request<B>, Response: Body + Send> + 'static, B: 'static> ResponseFuture<S, B> {
    pub(super) fn new(work: Guarded<Work<S, B>>, exchange: Exchange) -> Self {
        Self { work, exchange: Some(exchange), reaper: Reaper::of_service::<S, Request<B>>() }
    }
}

impl<S, B, R> Future for ResponseFuture<S, B>
where
    S: Service<Request<B>, Response = Response<R>, Error: Into<BoxError>>,
    R: Body,
{
    type Output = Result<Response<DeadlineBody<R>>, Infallible>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        let exchange = this.exchange.as_ref().expect("polled after completion");
        let is_callers = |guard: &mut Guard| !guard.scope.limit().is_own();
        let (waker, margin) = match &exchange.rival {
            Some(rival) if this.work.as_mut().guard().is_some_and(is_callers) => rival.on_poll(cx),
            _ => (cx.waker(), Duration::ZERO),
        };
        let cx = &mut Context::from_waker(waker);
        let poll = || this.work.as_mut().poll_step(margin, cx, Future::poll);
        let result = ready!(exchange.span.in_scope(poll));
        let exchange = this.exchange.take().expect("checked above");
        Poll::Ready(Ok(match (this.work.hand_over(), result) {
            (Some(scope), result) => exchange.conclude(result, scope, this.reaper),
            (None, refusal) => exchange.refuse(refusal.err().expect("nothing was called")),
        }))
    }
}

/// What the receiver remembers of a request while the handler has it.
pub(super) struct Exchange {
    pub(super) responder: Responder,
    /// The deadline in the request's headers, which also covers the response body.
    pub(super) caller: Limit,
    /// Envoy's time, which has yet to start if the request's body has not ended.
    pub(super) envoy: Option<Duration>,
    pub(super) timeout_body: bool,
    pub(super) is_head: bool,
    pub(super) rival: Option<Rival>,
    pub(super) report: Report,
    pub(super) span: Span,
}

impl Exchange {
    /// The answer to a request that never reached the handler.
    fn refuse<R>(&self, error: BoxError) -> Response<DeadlineBody<R>> {
        let responder = &self.responder;
        match error.downcast_ref() {
            Some(header) => responder.refuse(&Failure::malformed(header, &responder.protocol)),
            None => responder.answer(Failed::new(error), true),
        }
    }

    fn conclude<R: Body>(
        mut self,
        result: Result<Response<R>, BoxError>,
        mut scope: Scope,
        reaper: &Reaper<Response<R>>,
    ) -> Response<DeadlineBody<R>> {
        let limit = scope.limit();
        let observers = scope.take_observers();
        let is_late = limit.arrived.is_some_and(Deadline::is_expired);
        let observers = match &result {
            Ok(response) => observers.shown(response),
            Err(_) => observers,
        };
        let mut failed = match Failed::sort(result) {
            Ok(response) if !is_late => {
                // A tonic handler's error is a response by now.
                #[cfg(feature = "tonic")]
                if let Some(status) = response.extensions().get::<tonic::Status>() {
                    let own = limit.reblame(status);
                    let error = own.as_ref().map_or(status as _, |own| own as _);
                    limit.report(error, &mut self.report, &self.span);
                }
                let limit = if self.timeout_body && (limit.is_own() || self.envoy.is_none()) {
                    limit
                } else {
                    self.caller
                };
                let watch = Watch::new(limit, scope, self.report, self.span)
                    .of_handler(&response, self.is_head)
                    .observed_by(observers);
                return DeadlineBody::watch(response, watch, self.responder.protocol, reaper);
            }
            Ok(response) => {
                self.record_late(&response);
                Failed::new(Limit::inherited(limit.site, limit.arrived, limit.since).expired())
            }
            Err(failed) => failed,
        };
        scope.finish();
        if let Some(own) = limit.reblame(&**failed.error) {
            failed.error = Arc::new(own.into());
        }
        limit.report(&**failed.error, &mut self.report, &self.span);
        // An error that names no deadline, made by a handler, is taken at its word.
        let deadline = limit.arrived.unwrap_or_else(|| Deadline::after(Duration::MAX));
        let blames_caller = Error::find(&*failed.error).is_some_and(|it| it.concerns(deadline));
        self.span.in_scope(|| self.responder.answer(failed, blames_caller))
    }

    #[cold]
    fn record_late(&self, response: &Response<impl Body>) {
        let late_response_status = response.status().as_u16();
        let late_response_size = response.body().size_hint().exact();
        self.span.record("late_response_status", late_response_status);
        self.span.record("late_response_size", late_response_size);
        tracing::debug!(
            parent: &self.span,
            late_response_status,
            late_response_size,
            "replaced a response that was ready only after the deadline"
        );
    }
}
