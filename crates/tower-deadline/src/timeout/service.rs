use std::{
    convert::identity,
    task::{Context, Poll},
};

use futures_util::{TryFutureExt, future::Either};
use tower_service::Service;

use super::{
    future::{ResponseFuture, UncheckedFuture},
    layer::TimeoutLayer,
};
use crate::{
    context::{current, limit::Limit, scope::Scope},
    deadline::{clock::Moment, error::Error, request::HasDeadline, sources::BoxError},
    kit::{
        guard::Mode,
        guarded::Guarded,
        notes::{Notes, Streaming},
        readiness::Readiness,
        report::Report,
        stack::Above,
    },
    util::fill,
};

/// The service that [`TimeoutLayer`] makes.
#[derive(Clone, Debug)]
pub struct Timeout<S, const DETACH: bool = false> {
    pub(super) inner: S,
    pub(super) layer: TimeoutLayer<DETACH>,
    pub(super) readiness: Readiness,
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
        let TimeoutLayer { entry, rule, on_timeout, idle_timeout, .. } = &self.layer;
        let report =
            Report::new(entry.site, (on_timeout.as_ref(), None), || request.call_info(), None);
        let rule = rule.for_call(request.read_call_timeout());
        let mut future = ResponseFuture { inner: Guarded::empty(entry.site), report };
        future.inner.start(|guard, work| {
            let admitted = entry.admit_to(guard, rule, &mut request, None);
            let admitted = admitted.and_then(|()| self.readiness.check(entry.site));
            admitted.inspect_err(|error| future.report.failed(error))?;
            if rule.min_timeout.is_none() {
                guard.mode = Mode::UnpolledUnchecked;
            }
            if rule.head_only || !idle_timeout.is_zero() {
                let (above, Limit { arrived, deadline: head, .. }) =
                    (Streaming::of(&mut request), guard.limit);
                let is_stream = rule.head_only || above.is_some_and(|it| it.outlasts(arrived));
                let body = if is_stream { guard.scope.body_deadline() } else { head };
                let idle = (!idle_timeout.is_zero()).then_some((*idle_timeout, entry.site));
                let idle =
                    idle.into_iter().chain(above.and_then(|it| it.idle)).min_by_key(|it| it.0);
                Notes::write(&mut request, |notes| {
                    notes.streaming = Some(Streaming { head, body, idle })
                });
            }
            Notes::charge(&mut request, (!rule.is_total).then(|| entry.site.name()));
            let above = Above { has_timeout: true, ..Above::current() };
            guard.scope.enter(|| above.show(|| fill(work, Some(wrap(self.inner.call(request))))));
            Ok::<_, Error>(())
        });
        future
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
        self.readiness.poll(self.inner.poll_ready(cx), cx)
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
        if self.layer.rule.min_timeout.is_none() {
            // An expired request is called all the same, so no layer below may stop waiting for it.
            return current::without_deadline(|| self.inner.poll_ready(cx)).map_err(Into::into);
        }
        self.readiness.poll(self.inner.poll_ready(cx), cx)
    }

    fn call(&mut self, mut request: Req) -> Self::Future {
        let TimeoutLayer { entry, rule, detacher, idle_timeout, .. } = &self.layer;
        let Some(detacher) = detacher.as_ref().filter(|_| rule.erases()) else {
            return UncheckedFuture {
                inner: self.capped(request, |it| Either::Left(it.err_into())),
            };
        };
        request.set_deadline(None);
        if !idle_timeout.is_zero() {
            let idle = Some((*idle_timeout, entry.site));
            Notes::write(&mut request, |notes| {
                notes.streaming = Some(Streaming { head: None, body: None, idle })
            });
        }
        let unlimited = Limit::inherited(entry.site, None, Moment::now());
        let mut inner = Guarded::empty(entry.site);
        inner.start(|guard, work| {
            entry.accept(guard, &mut request, (unlimited, None), true, None, None)?;
            let scope = guard.scope.enter(Scope::erased);
            let detached = detacher.spawn(entry.site, scope, || self.inner.call(request));
            detached.map(|it| *work = Some(Either::Right(it)))
        });
        UncheckedFuture { inner: ResponseFuture { inner, report: Report::default() } }
    }
}
