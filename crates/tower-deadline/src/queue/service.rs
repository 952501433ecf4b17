use std::task::{Context, Poll};

use tower_service::Service;

use super::{
    BackgroundFuture, QueueLayer, ResponseFuture, background::Accepting, future::Turn,
    gate::Arrival,
};
use crate::{
    BoxError, Error, HasDeadline,
    run::{Call, Handoff, Rule},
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
}

impl<S: Clone> Queue<S, false> {
    /// The turn of a request that found no slot free.
    #[inline(never)]
    fn line_up<Req>(&self, request: Req, arrival: Arrival) -> Result<Turn<S, Req>, Error>
    where
        S: Service<Req, Error: Into<BoxError>>,
    {
        let admission = self.layer.gate.enter(arrival, &self.layer.options, false)?;
        Ok(Turn::later(admission, self.inner.clone(), request, arrival.site))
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

    #[inline(always)]
    fn call(&mut self, mut request: Req) -> Self::Future {
        let handoff = Handoff::take();
        let refused = |turn| ResponseFuture { turn, runs_to_end: false };
        let (admitted, ticket) =
            or_refuse!(self.layer.entry.admit(Rule::INHERIT, &mut request, handoff), refused);
        let limit = admitted.limit;
        let runs_to_end = request.runs_to_end();
        let Some(slot) = self.layer.gate.try_enter(Arrival::of(limit)) else {
            let turn = or_refuse!(self.line_up(request, Arrival::of(limit)), refused);
            return ResponseFuture { turn: bounded!(admitted, ticket, turn), runs_to_end };
        };
        Arrival::of(limit).report_no_wait();
        let turn = bounded!(admitted, ticket, {
            let call =
                Call::start(&mut self.inner, request, limit.site, Some(limit.prompt_handoff()));
            Turn::Running { call, slot }
        });
        ResponseFuture { turn, runs_to_end }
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
        let handoff = Handoff::take();
        let QueueLayer { entry, gate, options, on_failure } = &self.layer;
        let (admitted, ticket) =
            or_refuse!(entry.admit(Rule::INHERIT, &mut request, handoff), BackgroundFuture::new);
        let arrival = Arrival { deadline: None, ..Arrival::of(admitted.limit) };
        let admission = or_refuse!(gate.enter(arrival, options, true), BackgroundFuture::new);
        request.set_deadline(None);
        BackgroundFuture::new(bounded!(admitted, ticket, {
            Accepting::start(admission, self.inner.clone(), request, entry.site, on_failure.clone())
        }))
    }
}
