use std::{
    convert::Infallible,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use futures_util::future::Either;
use http::{Request, Response};
use http_body::Body;
use pin_project_lite::pin_project;
use tower_service::Service;
use tracing::Span;

use super::rival::Rival;
use crate::{
    BoxError, Deadline, DeadlineBody, Error, MalformedHeader,
    body::Watch,
    responder::{Failed, Responder},
    run::{Call, Detached, Guard, Limit},
    task::Scope,
    telemetry::Report,
    wire::Failure,
};

pub(super) type Work<S, B> =
    Either<Call<S, Request<B>>, Detached<<S as Service<Request<B>>>::Response>>;

pin_project! {
    /// The future of [`ReceiverDeadline`](super::ReceiverDeadline).
    pub struct ResponseFuture<S, B>
    where
        S: Service<Request<B>>,
    {
        #[pin]
        state: State<Work<S, B>>,
        exchange: Option<Exchange>,
    }
}

opaque_debug!(ResponseFuture<S, B> where S: Service<Request<B>>);

pin_project! {
    #[project = StateProj]
    enum State<W> {
        Running {
            #[pin]
            work: W,
            guard: Guard,
        },
        Refused { error: Error },
        Malformed { header: MalformedHeader },
        Done,
    }
}

impl<S: Service<Request<B>>, B> ResponseFuture<S, B> {
    pub(super) fn running(guard: Guard, work: Work<S, B>, exchange: Exchange) -> Self {
        Self::new(State::Running { work, guard }, exchange)
    }

    pub(super) fn refused(error: Error, mut exchange: Exchange) -> Self {
        exchange.report.failed(&error, &exchange.span);
        Self::new(State::Refused { error }, exchange)
    }

    pub(super) fn malformed(header: MalformedHeader, exchange: Exchange) -> Self {
        Self::new(State::Malformed { header }, exchange)
    }

    fn new(state: State<Work<S, B>>, exchange: Exchange) -> Self {
        Self { state, exchange: Some(exchange) }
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
        let Exchange { responder, span, .. } = exchange;
        let response = match this.state.as_mut().project() {
            StateProj::Running { mut work, guard } => {
                let (waker, margin) = match &exchange.rival {
                    Some(rival) if !guard.limit.is_own() => rival.on_poll(cx),
                    _ => (cx.waker(), Duration::ZERO),
                };
                let cx = &mut Context::from_waker(waker);
                let poll = |cx: &mut Context<'_>| span.in_scope(|| work.as_mut().poll(cx));
                let result = ready!(guard.poll_with_margin(margin, cx, poll));
                let (limit, scope) = (guard.limit, guard.take_scope());
                let exchange = this.exchange.take().expect("checked above");
                exchange.conclude(result, limit, scope)
            }
            StateProj::Refused { error } => responder.answer(Failed::new(error.clone()), true),
            StateProj::Malformed { header } => {
                responder.refuse(&Failure::malformed(header, &responder.protocol))
            }
            StateProj::Done => unreachable!("the exchange is taken first"),
        };
        *this.exchange = None;
        this.state.set(State::Done);
        Poll::Ready(Ok(response))
    }
}

/// What the receiver remembers of a request while the handler has it.
pub(super) struct Exchange {
    pub(super) responder: Responder,
    /// The deadline in the request's headers, which also covers the response body.
    pub(super) caller: Limit,
    pub(super) timeout_body: bool,
    pub(super) rival: Option<Rival>,
    pub(super) report: Report,
    pub(super) span: Span,
}

impl Exchange {
    fn conclude<R: Body>(
        mut self,
        result: Result<Response<R>, BoxError>,
        limit: Limit,
        mut scope: Scope,
    ) -> Response<DeadlineBody<R>> {
        let is_late = limit.arrived.is_some_and(Deadline::is_expired);
        let mut failed = match Failed::sort(result) {
            Ok(response) if !is_late => {
                // A tonic handler's error is a response by now.
                #[cfg(feature = "tonic")]
                if let Some(status) = response.extensions().get::<tonic::Status>() {
                    let own = limit.reblame(status);
                    let error = own.as_ref().map_or(status as _, |own| own as _);
                    limit.report(error, &mut self.report, &self.span);
                }
                let limit = if self.timeout_body { limit } else { self.caller };
                let watch = Watch::new(limit, scope, self.report, self.span);
                return watch.over(response, self.responder.protocol);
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
