use std::{
    convert::identity,
    task::{Context, Poll},
};

use futures_util::{TryFutureExt, future::Either};
use tower_service::Service;
use tracing::Span;

use super::{ResponseFuture, TimeoutLayer, UncheckedFuture};
use crate::{
    BoxError, HasDeadline,
    clock::Moment,
    run::{Bounded, Handoff, Limit},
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

    /// Calls the inner service under the limit. `wrap` is given its future.
    #[inline(always)]
    fn capped<Req: HasDeadline, F>(
        &mut self,
        mut request: Req,
        handoff: Option<Handoff>,
        wrap: impl FnOnce(S::Future) -> F,
    ) -> ResponseFuture<F>
    where
        S: Service<Req>,
    {
        let TimeoutLayer { entry, rule, on_timeout, .. } = &self.layer;
        let mut report = Report::new(entry.site, on_timeout.as_ref(), || request.call_info());
        let rule = rule.for_call(request.call_timeout());
        let (admitted, ticket) = match entry.admit(rule, &mut request, handoff) {
            Ok(admitted) => admitted,
            Err(error) => {
                report.failed(&error, &Span::none());
                return ResponseFuture::unreported(Bounded::refused(error));
            }
        };
        let call = bounded!(admitted, ticket, {
            let _cap = admitted.limit.show_cap();
            wrap(admitted.limit.prompt_handoff().call(&mut self.inner, request))
        });
        ResponseFuture::new(call, report)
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

    #[inline(always)]
    fn call(&mut self, request: Req) -> Self::Future {
        let handoff = Handoff::take();
        self.capped(request, handoff, identity)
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
        let handoff = Handoff::take();
        let TimeoutLayer { entry, rule, detacher, .. } = &self.layer;
        let Some(detacher) = detacher.as_ref().filter(|_| rule.erases()) else {
            return UncheckedFuture {
                inner: self.capped(request, handoff, |it| Either::Left(it.err_into())),
            };
        };
        request.set_deadline(None);
        let future = |work| UncheckedFuture { inner: ResponseFuture::unreported(work) };
        let unlimited = Limit::inherited(entry.site, None, Moment::now());
        let mut guard = or_refuse!(entry.guard(unlimited), future).isolated();
        let entered = guard.enter();
        let detached = detacher.spawn(entry.site, Scope::erased(), || self.inner.call(request));
        drop(entered);
        future(Bounded::new(Either::Right(or_refuse!(detached, future)), guard))
    }
}
