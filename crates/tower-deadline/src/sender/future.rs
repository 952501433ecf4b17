use std::{
    convert::Infallible,
    future, mem,
    pin::Pin,
    sync::Weak,
    task::{Context, Poll, ready},
    time::Duration,
};

use futures_util::future::Either;
use http::{Response, StatusCode};
use http_body::Body;
use pin_project_lite::pin_project;

use super::keep::{Keeper, KeptCall};
use crate::{
    context::{
        limit::Limit,
        observer::{Observer, Observers},
    },
    deadline::{Deadline, clock::Moment, error::Error, sources::BoxError},
    kit::{guarded::Guarded, notes::Streaming, report::Report},
    wire::{
        answer,
        body::{
            DeadlineBody,
            reaper::Reaper,
            watch::{Source, Watch},
        },
        protocol::{self, Protocol, code},
        transport,
    },
};

pin_project! {
    /// The future of [`SenderDeadline`](super::SenderDeadline).
    pub struct ResponseFuture<F> {
        #[pin]
        pub(super) call: Guarded<Either<F, KeptCall<F>>>,
        pub(super) exchange: Exchange,
    }
}

opaque_debug!(ResponseFuture<F>);

/// How long before the deadline a server may give up on it, for rounding or to be ahead of a timer.
const EARLY: Duration = Duration::from_millis(25);

/// What the sender remembers of a request while the server has it.
pub(super) struct Exchange {
    pub(super) report: Report,
    /// The deadline as the header put it, which rounding may have made a little earlier.
    pub(super) told: Option<Deadline>,
    /// See [`Above::has_timeout`](crate::kit::stack::Above::has_timeout).
    pub(super) has_timeout: bool,
    pub(super) calls_back_for_body_only: bool,
    pub(super) keeper: Option<Keeper>,
    pub(super) is_grpc: bool,
    pub(super) streaming: Option<Box<Streaming>>,
    pub(super) observers: Vec<Weak<dyn Observer>>,
}

impl Exchange {
    /// Reports a failure that came before the response head.
    pub(super) fn failed(&mut self, error: Option<&Error>) {
        let mut report = mem::take(&mut self.report);
        if self.calls_back_for_body_only {
            report.forget_callback();
        }
        if let Some(error) = error {
            report.failed(error);
        }
    }

    /// Whether `result` is someone else's way of saying that time ran out.
    fn says_expired<B>(&self, result: &Result<Response<B>, BoxError>, since: Moment) -> bool {
        let is_due = || self.told.is_some_and(Deadline::is_expired);
        match result {
            Ok(response) => match protocol::grpc_status(response.headers()) {
                // gRPC has one status for the caller's limit and the server's own.
                Some(code::DEADLINE_EXCEEDED) => {
                    !self.is_grpc
                        || answer::has_marker(response.headers())
                        || self.told.is_some_and(|told| {
                            told.remaining() <= EARLY.min(told.remaining_at(since) / 4)
                        })
                }
                Some(code::CANCELLED) => is_due(),
                _ => {
                    answer::is_marked(response.status(), response.headers())
                        || (response.status() == StatusCode::GATEWAY_TIMEOUT && is_due())
                }
            },
            // A reset stream, or the timer that tonic's `Channel` sets from the header.
            Err(error) => is_due() && Error::find(error).is_none(),
        }
    }
}

impl<F, B, E> Future for ResponseFuture<F>
where
    F: Future<Output = Result<Response<B>, E>> + Send + 'static,
    B: Body + Send + 'static,
    E: Into<BoxError>,
{
    type Output = Result<Response<DeadlineBody<B>>, BoxError>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        let exchange = this.exchange;
        let mut result = ready!(exchange.report.in_span(|| this.call.as_mut().poll_work(cx)));
        let call = this.call.as_mut().drop_work().map(|it| (mem::take(&mut it.scope), it.limit));
        this.call.finish();
        let keeper = exchange.keeper.take();
        let Some((mut scope, limit)) = call else {
            return Poll::Ready(Err(result.err().expect("nothing was sent")));
        };
        if exchange.says_expired(&result, limit.since)
            && let Ok(unwanted) = mem::replace(&mut result, Err(limit.expired().into()))
            && let Some(keeper) = keeper
        {
            keeper.drain(future::ready(Ok::<_, Infallible>(unwanted)));
        }
        Poll::Ready(match result {
            Ok(response) => {
                let idle = exchange.streaming.as_ref().and_then(|it| it.idle);
                let stream = exchange.streaming.take().filter(|it| it.outlasts(limit.deadline));
                let limit = stream
                    .as_ref()
                    .map_or(limit, |it| Limit::inherited(limit.site, it.body, limit.since));
                scope.set_deadline(limit.deadline);
                let owner = (exchange.has_timeout || stream.is_some())
                    .then(|| scope.owner(stream.is_some()));
                let source = Source::Server { is_grpc: exchange.is_grpc };
                let (limit, report) =
                    (owner.flatten().unwrap_or(limit), mem::take(&mut exchange.report));
                let mut watch = Watch::new(limit, scope, report, source);
                watch.add(Observers::from(&exchange.observers[..]).shown(&response), idle);
                Ok(DeadlineBody::watch(response, watch, Protocol::Http, &Reaper::new()))
            }
            Err(error) => {
                scope.finish();
                exchange.failed(limit.find_in(&*error));
                Err(if exchange.is_grpc { transport::with_grpc_code(error) } else { error })
            }
        })
    }
}
