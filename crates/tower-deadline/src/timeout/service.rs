use std::{
    convert::identity,
    task::{Context, Poll},
};

use futures_util::{TryFutureExt, future::Either};
use tower_service::Service;
use tracing::Span;

use super::{
    future::{ResponseFuture, UncheckedFuture},
    layer::TimeoutLayer,
};
use crate::{
    context::{current::CallNotes, limit::Limit, scope::Scope},
    deadline::{clock::Moment, error::BoxError, request::HasDeadline},
    kit::{entry::Admitted, guarded::Guarded},
    telemetry::report::Report,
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
    #[inline]
    fn capped<Req: HasDeadline, F>(
        &mut self,
        mut request: Req,

        wrap: impl FnOnce(S::Future) -> F,
    ) -> ResponseFuture<F>
    where
        S: Service<Req>,
    {
        let TimeoutLayer { entry, rule, on_timeout, .. } = &self.layer;
        let mut report = Report::new(entry.site, on_timeout.as_ref(), || request.call_info());
        let rule = rule.for_call(request.call_timeout());
        let admitted = match entry.admit_at(entry.site, rule, &mut request, None) {
            Ok(admitted) if rule.min_timeout.is_none() => admitted.polled_even_if_late(),
            Ok(admitted) => admitted,
            Err(error) => {
                report.failed(&error, &Span::none());
                return ResponseFuture::unreported(Guarded::refused(error));
            }
        };
        let notes = CallNotes { has_timeout: true, ..CallNotes::current() };
        ResponseFuture::new(admitted.run(|| wrap(notes.show(|| self.inner.call(request)))), report)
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
    fn call(&mut self, request: Req) -> Self::Future {
        self.capped(request, identity)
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
            return UncheckedFuture {
                inner: self.capped(request, |it| Either::Left(it.err_into())),
            };
        };
        request.set_deadline(None);
        let unlimited = Limit::inherited(entry.site, None, Moment::now());
        let erased = entry.accept(Scope::isolated(unlimited)).and_then(|Admitted { mut guard }| {
            let scope = guard.scope.enter(Scope::erased);
            let detached = detacher.spawn(entry.site, scope, || self.inner.call(request))?;
            Ok(Guarded::new(Either::Right(detached), guard))
        });
        UncheckedFuture {
            inner: ResponseFuture::unreported(erased.unwrap_or_else(Guarded::refused)),
        }
    }
}
