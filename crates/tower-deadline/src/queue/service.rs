use std::task::{Context, Poll};

use tower_service::Service;

use super::{
    BackgroundFuture, QueueLayer, ResponseFuture,
    background::Accepting,
    future::Turn,
    gate::{Admission, Arrival},
};
use crate::{
    BoxError, Error, HasDeadline,
    run::{Bounded, Call, Limit, Rule},
    telemetry::Report,
};

/// The service that [`QueueLayer`] makes.
///
/// It is always ready, so an idle clone holds no slot. A request waits for its slot, and then for
/// the inner service's readiness, in its response future.
#[derive(Clone, Debug)]
pub struct Queue<S, const BACKGROUND: bool = false> {
    pub(super) inner: S,
    pub(super) layer: QueueLayer<BACKGROUND>,
}

impl<S, const BACKGROUND: bool> Queue<S, BACKGROUND> {
    inner_accessors!();

    #[inline]
    fn enter(&self, limit: &Limit) -> Result<Admission, Error> {
        let arrival = Arrival {
            site: limit.site,
            at: limit.since,
            deadline: limit.deadline.filter(|_| !BACKGROUND),
            background: BACKGROUND,
        };
        self.layer.gate.enter(arrival, &self.layer.options)
    }
}

impl<S, Req> Service<Req> for Queue<S, false>
where
    S: Service<Req, Error: Into<BoxError>> + Clone,
    Req: HasDeadline,
{
    type Response = S::Response;
    type Error = BoxError;
    type Future = ResponseFuture<S, Req>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    #[inline]
    fn call(&mut self, mut request: Req) -> Self::Future {
        let admitted = self.layer.entry.admit(&Rule::INHERIT, &mut request);
        let runs_to_end = request.runs_to_end();
        let turn = Bounded::start(admitted, Report::default(), |limit| {
            Ok(match self.enter(limit)? {
                Admission::Run(slot) => {
                    Turn::Running { call: Call::start(&mut self.inner, request, limit.site), slot }
                }
                Admission::Wait(place) => Turn::waiting(place, self.inner.clone(), request),
            })
        });
        ResponseFuture::new(turn, runs_to_end)
    }
}

impl<S, Req> Service<Req> for Queue<S, true>
where
    S: Service<Req, Error: Into<BoxError>, Response: Default, Future: Send>
        + Clone
        + Send
        + 'static,
    Req: HasDeadline + Send + 'static,
{
    type Response = S::Response;
    type Error = BoxError;
    type Future = BackgroundFuture<S, Req>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, mut request: Req) -> Self::Future {
        let admitted = self.layer.entry.admit(&Rule::INHERIT, &mut request);
        BackgroundFuture::new(Bounded::start(admitted, Report::default(), |limit| {
            let admission = self.enter(limit)?;
            request.set_deadline(None);
            let on_failure = self.layer.on_failure.clone();
            Ok(Accepting::start(admission, self.inner.clone(), request, limit, on_failure))
        }))
    }
}
