use std::{
    convert::Infallible,
    future, mem,
    pin::Pin,
    task::{Context, Poll, ready},
};

use futures_util::future::Either;
use http::{Response, StatusCode};
use http_body::Body;
use pin_project_lite::pin_project;
use tracing::Span;

use super::keep::{Keeper, KeptCall};
use crate::{
    context::limit::Limit,
    deadline::{
        Deadline,
        error::{BoxError, Error},
    },
    kit::guarded::Guarded,
    telemetry::report::Report,
    wire::{
        answer,
        body::{DeadlineBody, Watch},
        protocol::{self, Protocol},
    },
};

pin_project! {
    /// The future of [`SenderDeadline`](super::SenderDeadline).
    pub struct ResponseFuture<F> {
        #[pin]
        call: Guarded<Either<F, KeptCall<F>>>,
        exchange: Option<Exchange>,
    }
}

opaque_debug!(ResponseFuture<F>);

/// What the sender remembers of a request while the server has it.
pub(super) struct Exchange {
    pub(super) report: Report,
    pub(super) span: Span,
    /// The deadline as the header put it, which rounding may have made a little earlier.
    pub(super) told: Option<Deadline>,
    /// The limit of a timeout above, which is blamed for the body if its cap is the deadline.
    pub(super) capped_by: Option<Limit>,
    pub(super) calls_back_for_body_only: bool,
    pub(super) keeper: Option<Keeper>,
}

impl Exchange {
    /// Reports a failure that came before the response head.
    fn failed(mut self, error: Option<&Error>) {
        if self.calls_back_for_body_only {
            self.report.forget_callback();
        }
        if let Some(error) = error {
            self.report.failed(error, &self.span);
        }
    }

    /// Whether `result` is someone else's way of saying that time ran out.
    fn says_expired<B>(&self, result: &Result<Response<B>, BoxError>) -> bool {
        let is_due = || self.told.is_some_and(Deadline::is_expired);
        match result {
            Ok(response) => match protocol::grpc_status(response.headers()) {
                Some(protocol::DEADLINE_EXCEEDED) => true,
                Some(protocol::CANCELLED) => is_due(),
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

impl<F> ResponseFuture<F> {
    pub(super) fn sent(call: Guarded<Either<F, KeptCall<F>>>, exchange: Exchange) -> Self {
        Self { call, exchange: Some(exchange) }
    }

    pub(super) fn refused(error: Error, exchange: Exchange) -> Self {
        exchange.failed(Some(&error));
        Self { call: Guarded::refused(error), exchange: None }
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
        let span = this.exchange.as_ref().map(|exchange| exchange.span.enter());
        let mut result = ready!(this.call.as_mut().poll_work(cx));
        drop(span);
        let (Some(mut scope), Some(exchange)) = (this.call.hand_over(), this.exchange.take())
        else {
            return Poll::Ready(Err(result.err().expect("nothing was sent")));
        };
        let limit = scope.limit();
        if exchange.says_expired(&result)
            && let Ok(unwanted) = mem::replace(&mut result, Err(limit.expired().into()))
            && let Some(keeper) = &exchange.keeper
        {
            keeper.drain(future::ready(Ok::<_, Infallible>(unwanted)));
        }
        Poll::Ready(match result {
            Ok(response) => {
                let limit =
                    exchange.capped_by.filter(|it| it.deadline == limit.deadline).unwrap_or(limit);
                let watch = Watch::new(limit, scope, exchange.report, exchange.span);
                Ok(watch.over(response, Protocol::Http))
            }
            Err(error) => {
                scope.finish();
                exchange.failed(limit.find_in(&*error));
                Err(error)
            }
        })
    }
}
