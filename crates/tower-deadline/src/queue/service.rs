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
    run::{Bounded, Call, Guard, Limit, Rule},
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

impl<const BACKGROUND: bool> QueueLayer<BACKGROUND> {
    #[inline(always)]
    fn admit(&self, request: &mut impl HasDeadline) -> Result<(Guard, Admission), Error> {
        let guard = self.entry.admit(&Rule::INHERIT, request)?;
        let Limit { site, since: at, deadline, .. } = guard.limit;
        let arrival = Arrival { site, at, deadline: deadline.filter(|_| !BACKGROUND) };
        Ok((guard, self.gate.enter(arrival, &self.options, BACKGROUND)?))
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
        let (mut guard, admission) = or_refuse!(self.layer.admit(&mut request), |turn| {
            ResponseFuture { turn, runs_to_end: false }
        });
        let runs_to_end = request.runs_to_end();
        let entered = guard.enter();
        let turn = match admission {
            Admission::Run(slot) => Turn::Running {
                call: Call::start(&mut self.inner, request, self.layer.entry.site),
                slot,
            },
            Admission::Wait(place) => Turn::waiting(place, self.inner.clone(), request),
        };
        drop(entered);
        ResponseFuture { turn: Bounded::new(turn, guard), runs_to_end }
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
        let (mut guard, admission) =
            or_refuse!(self.layer.admit(&mut request), BackgroundFuture::new);
        request.set_deadline(None);
        let (site, on_failure) = (self.layer.entry.site, self.layer.on_failure.clone());
        let entered = guard.enter();
        let accepting = Accepting::start(admission, self.inner.clone(), request, site, on_failure);
        drop(entered);
        BackgroundFuture::new(Bounded::new(accepting, guard))
    }
}
