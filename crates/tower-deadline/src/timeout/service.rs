use std::task::{Context, Poll};

use futures_util::{TryFutureExt, future::Either};
use tower_service::Service;
use tracing::Span;

use super::{ResponseFuture, TimeoutLayer, UncheckedFuture};
use crate::{
    BoxError, Error, HasDeadline,
    clock::Moment,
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

    #[inline(always)]
    fn admit(&self, request: &mut impl HasDeadline) -> Result<(Guard, Report), Error> {
        let TimeoutLayer { entry, rule, on_timeout, .. } = &self.layer;
        let mut report = Report::new(entry.site, on_timeout.as_ref(), || request.call_info());
        match entry.admit(&rule.for_call(request.call_timeout()), request) {
            Ok(guard) => Ok((guard, report)),
            Err(error) => {
                report.failed(&error, &Span::none());
                Err(error)
            }
        }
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
        let (mut guard, report) = or_refuse!(self.admit(&mut request), ResponseFuture::new);
        let entered = (guard.limit.show_cap(), guard.enter());
        let call = self.inner.call(request);
        drop(entered);
        ResponseFuture::new(Bounded::reporting(call, guard, report))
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
            let (mut guard, report) = or_refuse!(self.admit(&mut request), UncheckedFuture::new);
            let entered = (guard.limit.show_cap(), guard.enter());
            let call = Either::Left(self.inner.call(request).err_into());
            drop(entered);
            return UncheckedFuture::new(Bounded::reporting(call, guard, report));
        };
        request.set_deadline(None);
        let unlimited = Limit::inherited(entry.site, None, Moment::now());
        let mut guard = or_refuse!(entry.guard(unlimited), UncheckedFuture::new).isolated();
        let entered = guard.enter();
        let detached = detacher.spawn(entry.site, Scope::erased(), || self.inner.call(request));
        drop(entered);
        UncheckedFuture::new(Bounded::new(
            Either::Right(or_refuse!(detached, UncheckedFuture::new)),
            guard,
        ))
    }
}
