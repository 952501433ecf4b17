use std::{
    future,
    pin::Pin,
    task::{Context, Poll, ready},
};

use futures_util::future::Either;
use http::{Response, StatusCode};
use http_body::Body;
use pin_project_lite::pin_project;
use tracing::Span;

use super::keep::Keeper;
use crate::{
    BoxError, Deadline, DeadlineBody, Error,
    body::Watch,
    run::{Guard, Limit},
    telemetry::Report,
    wire::{self, Protocol},
};

pin_project! {
    /// The future of [`SenderDeadline`](super::SenderDeadline).
    pub struct ResponseFuture<F> {
        #[pin]
        state: State<F>,
    }
}

opaque_debug!(ResponseFuture<F>);

pin_project! {
    #[project = StateProj]
    #[project_replace = StateOwned]
    enum State<F> {
        Sent {
            // With a keeper the call is in `kept` instead, from where it can move to another task.
            #[pin]
            inline: Option<F>,
            kept: Option<Pin<Box<F>>>,
            keeper: Option<Keeper>,
            guard: Guard,
            exchange: Exchange,
        },
        Ended {
            error: Option<Error>,
        },
    }
}

/// What the sender remembers of a request while the server has it.
pub(super) struct Exchange {
    pub(super) report: Report,
    pub(super) span: Span,
    /// The deadline as the header put it, which rounding may have made a little earlier.
    pub(super) told: Option<Deadline>,
    /// The timeout above, if its cap is this call's deadline.
    pub(super) capped_by: Option<Limit>,
    pub(super) calls_back_for_body_only: bool,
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
            Ok(response) => match wire::grpc_status(response.headers()) {
                Some(wire::DEADLINE_EXCEEDED) => true,
                Some(wire::CANCELLED) => is_due(),
                _ => {
                    wire::is_marked(response.status(), response.headers())
                        || (response.status() == StatusCode::GATEWAY_TIMEOUT && is_due())
                }
            },
            // A reset stream, or the timer that tonic's `Channel` sets from the header.
            Err(error) => is_due() && Error::find(error).is_none(),
        }
    }
}

impl<F> ResponseFuture<F> {
    pub(super) fn sent(guard: Guard, call: F, keeper: Option<Keeper>, exchange: Exchange) -> Self {
        let (inline, kept) = match keeper {
            Some(_) => (None, Some(Box::pin(call))),
            None => (Some(call), None),
        };
        Self { state: State::Sent { inline, kept, keeper, guard, exchange } }
    }

    pub(super) fn refused(error: Error, exchange: Exchange) -> Self {
        exchange.failed(Some(&error));
        Self { state: State::Ended { error: Some(error) } }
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
        let mut state = self.project().state;
        let (mut result, limit, mut scope) = match state.as_mut().project() {
            StateProj::Sent { mut inline, kept, guard, exchange, .. } => {
                let result = ready!(guard.poll(cx, |cx| {
                    let call = kept.as_mut().map(Pin::as_mut).or(inline.as_mut().as_pin_mut());
                    let call = call.expect("one of the two is set");
                    let result = ready!(exchange.span.in_scope(|| call.poll(cx)));
                    *kept = None;
                    Poll::Ready(result.map_err(Into::into))
                }));
                (result, guard.limit, guard.take_scope())
            }
            StateProj::Ended { error } => {
                return Poll::Ready(Err(error.take().expect("polled after completion").into()));
            }
        };
        let StateOwned::Sent { kept, keeper, exchange, .. } =
            state.project_replace(State::Ended { error: None })
        else {
            unreachable!("matched above");
        };

        let mut unwanted = kept.map(|call| Either::Left(async { call.await.ok() }));
        if exchange.says_expired(&result)
            && let Ok(answer) = std::mem::replace(&mut result, Err(limit.expired().into()))
        {
            unwanted = Some(Either::Right(future::ready(Some(answer))));
        }
        if let (Some(keeper), Some(response)) = (keeper, unwanted) {
            keeper.drain(response);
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
