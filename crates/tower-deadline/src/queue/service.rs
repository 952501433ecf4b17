use std::task::{Context, Poll};

use tower_service::Service;

use super::{
    background::{Accepting, BackgroundFuture},
    future::{ResponseFuture, Turn},
    gate::{Admission, Arrival},
    layer::QueueLayer,
};
use crate::{
    context::current::CallNotes,
    context::scope,
    deadline::{
        request::{HasDeadline, RunsToEnd},
        sources::BoxError,
    },
    kit::{call::Call, guarded::Guarded},
};

/// The service that [`QueueLayer`] makes.
///
/// It is always ready, so an idle clone holds no slot. A request waits for its slot, and then for
/// the inner service's readiness, in its response future.
#[derive(Clone, Debug)]
pub struct Queue<S, const BACKGROUND: bool = false> {
    pub(super) inner: S,
    pub(super) layer: QueueLayer<BACKGROUND>,
    /// It has been seen to stand between a server and its handler.
    pub(super) is_server: bool,
}

impl<S, const BACKGROUND: bool> Queue<S, BACKGROUND> {
    inner_accessors!();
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
        self.is_server |= CallNotes::current().is_server;
        Poll::Ready(Ok(()))
    }

    #[inline]
    fn call(&mut self, mut request: Req) -> Self::Future {
        let QueueLayer { entry, gate, options, .. } = &self.layer;
        // A handler may pass its request on to a client, whose queue has promised nothing.
        // Behind a `Buffer` there is no telling which this is, and the promise weighs more.
        let is_server = self.is_server;
        let runs_to_end = (is_server || !scope::is_in_request())
            && request.with_extensions(|it| it.get::<RunsToEnd>().is_some()) == Some(true);
        let turn = entry.admit(&mut request).and_then(|admitted| {
            let arrival = Arrival::of(admitted.limit());
            let Some(slot) = gate.try_enter(arrival) else {
                let admission = gate.enter(arrival, options, false)?;
                let call = admitted.call_as(is_server, self.inner.clone(), request);
                return Ok(admitted.run(|| Turn { call, admission }));
            };
            arrival.report_no_wait();
            Ok(admitted.run(|| Turn {
                admission: Admission::Run(slot),
                call: Call::start_as(is_server, &mut self.inner, request, entry.site),
            }))
        });
        ResponseFuture { turn: turn.unwrap_or_else(Guarded::refused), runs_to_end }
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
        let QueueLayer { entry, gate, options, on_failure } = &self.layer;
        let accepting = entry.admit(&mut request).and_then(|admitted| {
            let arrival = Arrival { deadline: None, ..Arrival::of(admitted.limit()) };
            let admission = gate.enter(arrival, options, true)?;
            request.set_deadline(None);
            let (service, on_failure) = (self.inner.clone(), on_failure.clone());
            let start = || Accepting::start(admission, service, request, entry.site, on_failure);
            Ok(admitted.polled_even_if_late().run(start))
        });
        BackgroundFuture::new(accepting.unwrap_or_else(Guarded::refused))
    }
}

/// The requests that are running or waiting, as a share of the limit on concurrency.
impl<S, const BACKGROUND: bool> tower::load::Load for Queue<S, BACKGROUND> {
    type Metric = f64;

    fn load(&self) -> f64 {
        (self.layer.in_flight() + self.layer.depth()) as f64 / self.layer.gate.slots.total as f64
    }
}
