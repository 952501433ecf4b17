use std::task::{Context, Poll};

use futures_util::{TryFutureExt, future::Either};
use tokio::time::Instant;
use tower_service::Service;

use super::{ResponseFuture, TimeoutLayer, UncheckedFuture};
use crate::{
    BoxError, Error, HasDeadline,
    run::{Bounded, Guard, Limit},
    task::Scope,
    telemetry::Report,
};

/// The service that [`TimeoutLayer`] makes.
#[derive(Clone, Debug)]
pub struct Timeout<S, const DETACH: bool = false> {
    pub(super) inner: S,
    pub(super) layer: TimeoutLayer<DETACH>,
}

impl<S, const DETACH: bool> Timeout<S, DETACH> {
    inner_accessors!();

    #[inline]
    fn admit(&self, request: &mut impl HasDeadline) -> (Result<Guard, Error>, Report) {
        let layer = &self.layer;
        let report =
            Report::new(layer.entry.site, layer.on_timeout.as_ref(), || request.call_info());
        let rule = layer.rule.for_call(request.call_timeout());
        (layer.entry.admit(&rule, request), report)
    }
}

impl<S, Req> Service<Req> for Timeout<S, false>
where
    S: Service<Req, Error: Into<BoxError>>,
    Req: HasDeadline,
{
    type Response = S::Response;
    type Error = BoxError;
    type Future = ResponseFuture<S::Future>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.inner.poll_ready(cx).map_err(Into::into)
    }

    #[inline]
    fn call(&mut self, mut request: Req) -> Self::Future {
        let (admitted, report) = self.admit(&mut request);
        ResponseFuture::new(Bounded::start(admitted, report, |_| Ok(self.inner.call(request))))
    }
}

impl<S, Req> Service<Req> for Timeout<S, true>
where
    S: Service<Req, Error: Into<BoxError>, Response: Send + 'static, Future: Send + 'static>,
    Req: HasDeadline,
{
    type Response = S::Response;
    type Error = BoxError;
    type Future = UncheckedFuture<S::Future, S::Response>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.inner.poll_ready(cx).map_err(Into::into)
    }

    fn call(&mut self, mut request: Req) -> Self::Future {
        let TimeoutLayer { entry, rule, detacher, .. } = &self.layer;
        let Some(detacher) = detacher.as_ref().filter(|_| rule.erases()) else {
            let (admitted, report) = self.admit(&mut request);
            let call = |_: &Limit| Ok(Either::Left(self.inner.call(request).err_into()));
            return UncheckedFuture::new(Bounded::start(admitted, report, call));
        };
        request.set_deadline(None);
        let unlimited = Limit::inherited(entry.site, None, Instant::now());
        let admitted = entry.guard(unlimited).map(Guard::isolated);
        UncheckedFuture::new(Bounded::start(admitted, Report::default(), |_| {
            let call = || self.inner.call(request);
            detacher.spawn(entry.site, Scope::erased(), call).map(Either::Right)
        }))
    }
}
