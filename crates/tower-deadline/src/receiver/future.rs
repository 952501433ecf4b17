use std::{
    convert::Infallible,
    mem,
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

use super::rival::Rival;
use crate::{
    context::{current, limit::Limit, scope::Scope},
    deadline::{Deadline, error::Error, sources::BoxError},
    kit::{call::Call, detach::Detached, guarded::Guarded},
    telemetry::{metric::Metric, report::Report},
    wire::{
        answer::Failure,
        body::{
            DeadlineBody,
            reaper::Reaper,
            watch::{Source, Watch},
        },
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
        exchange: Exchange,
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
    #[inline]
    pub(super) fn new(work: Guarded<Work<S, B>>, exchange: Exchange) -> Self {
        Self { work, exchange, reaper: Reaper::of_service::<S, Request<B>>() }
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
        Poll::Ready(Ok(match (this.work.hand_over(), result) {
            (Some((scope, limit)), Ok(response)) => {
                this.exchange.conclude(response, scope, limit, this.reaper)
            }
            (Some((scope, limit)), Err(error)) => {
                this.exchange.fail(Failed::New(error), scope, limit)
            }
            (None, refusal) => this.exchange.refuse(refusal.err().expect("nothing was called")),
        }))
    }
}

/// What the receiver remembers of a request while the handler has it.
pub(super) struct Exchange {
    pub(super) responder: Responder,
    /// The deadline in the request's headers, which also covers the response body.
    pub(super) caller: Option<Deadline>,
    pub(super) timeout_body: bool,
    /// Envoy has set a limit, which does not cover the body.
    pub(super) has_envoy: bool,
    pub(super) is_head: bool,
    pub(super) rival: Option<Box<Rival>>,
    pub(super) report: Report,
}

impl Exchange {
    #[inline]
    fn conclude<R: Body>(
        &mut self,
        mut response: Response<R>,
        scope: Scope,
        limit: Limit,
        reaper: &Reaper<Response<R>>,
    ) -> Response<DeadlineBody<R>> {
        let observers = scope.take_observers().shown(&response);
        if let Some(failed) = Failed::take(&mut response) {
            return self.fail(failed, scope, limit);
        }
        if limit.arrived.is_some_and(Deadline::is_expired) {
            self.record_late(&response);
            let late = Limit::inherited(limit.site, limit.arrived, limit.since).expired();
            return self.fail(Failed::New(late.into()), scope, limit);
        }
        // A tonic handler's error is a response by now.
        #[cfg(feature = "tonic")]
        if let Some(status) = response.extensions().get::<tonic::Status>() {
            let own = limit.reblame(status);
            limit.report(own.as_ref().map_or(status as _, |own| own as _), &mut self.report);
        }
        let limit = match self.timeout_body {
            true if self.has_envoy => Limit {
                deadline: scope.body_deadline(),
                arrived: self.caller,
                is_own: scope.body_deadline() != self.caller,
                ..limit
            },
            true => limit,
            false => Limit::inherited(limit.site, self.caller, limit.since),
        };
        let mut watch = Watch::new(limit, scope, mem::take(&mut self.report), Source::Handler);
        watch.owe(&response, self.is_head);
        watch.add(observers, None);
        DeadlineBody::watch(response, watch, self.responder.style.protocol, reaper)
    }

    /// The answer to a request that never reached the handler.
    #[cold]
    fn refuse<R>(&self, error: BoxError) -> Response<DeadlineBody<R>> {
        let responder = &self.responder;
        match error.downcast_ref() {
            Some(header) => responder.refuse(Failure::malformed(header, responder.style.protocol)),
            None => responder.answer(Failed::New(error), true, current::is_in_request()),
        }
    }

    #[cold]
    fn fail<R>(
        &mut self,
        mut failed: Failed,
        mut scope: Scope,
        limit: Limit,
    ) -> Response<DeadlineBody<R>> {
        drop(scope.take_observers());
        scope.finish();
        if let Some(own) = limit.reblame(&**failed.error()) {
            failed.replace(own.into());
        }
        let mut report = mem::take(&mut self.report);
        limit.report(&**failed.error(), &mut report);
        // An error that names no deadline, made by a handler, is taken at its word.
        let deadline =
            limit.arrived.unwrap_or_else(|| Deadline::on(limit.since).plus(Duration::MAX));
        let blames_caller = Error::find(failed.error()).is_some_and(|it| it.concerns(deadline));
        report.in_span(|| self.responder.answer(failed, blames_caller, current::is_in_request()))
    }

    #[cold]
    fn record_late(&self, response: &Response<impl Body>) {
        let late_response_status = response.status().as_u16();
        let late_response_size = response.body().size_hint().exact();
        self.report.record("late_response_status", || late_response_status);
        self.report.record("late_response_size", || late_response_size);
        tracing::debug!(
            parent: &self.report.span(),
            late_response_status,
            late_response_size,
            "replaced a response that was ready only after the deadline"
        );
    }
}
