use std::{
    sync::Arc,
    task::{Context, Poll},
};

use tower_service::Service;

use super::{
    backoff::Progress,
    future::{Attempts, ResponseFuture, Step},
    layer::RetryLayer,
    plan::Plan,
};
use crate::{
    deadline::{error::Error, sources::BoxError},
    kit::{call::Call, guarded::Guarded, notes::Notes},
    policy::{
        classify::Classify,
        preset::Preset,
        repeat::{self, AttemptOf, Repeat, Repeatable as _},
    },
    util::fill,
};

/// The service that [`RetryLayer`] makes.
#[derive(Clone, Debug)]
pub struct Retry<S, C = Preset> {
    pub(super) inner: S,
    pub(super) layer: Arc<RetryLayer<C>>,
}

impl<S, C> Retry<S, C> {
    inner_accessors!();
}

impl<S, C, Req> Service<Req> for Retry<S, C>
where
    C: Repeat<Req> + Classify<Req, S::Response>,
    S: Service<AttemptOf<C, Req>, Error: Into<BoxError>> + Clone,
{
    type Response = S::Response;
    type Error = BoxError;
    type Future = ResponseFuture<S, C, Req>;

    /// Always ready. Each attempt waits for the inner service, under the request's deadline.
    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Req) -> Self::Future {
        let layer = &self.layer;
        let nature = layer.classifier.nature(&request);
        let mut request = C::wrap(request);
        let mut future = ResponseFuture { inner: Guarded::empty(layer.entry.site) };
        future.inner.start(|guard, work| {
            repeat::admit(&layer.entry, guard, &mut request)?;
            if let Some(budget) = &layer.budget {
                budget.deposit();
            }
            let progress =
                Progress { started: guard.limit.since, attempts: 1, step: 0, pushbacks: 0 };
            Notes::charge(&mut request, None);
            let may_repeat = !layer.is_absent && (C::IS_PRESET || layer.backoff.max_attempts > 1);
            let (first, original) = request.split(may_repeat.then_some(layer.replay_limit));
            let plan = Plan {
                layer: layer.clone(),
                original,
                nature,
                sent: progress.started,
                progress,
                resends: Default::default(),
            };
            // A layer below may refuse a call that it was ready for. What it has reserved then goes with the future.
            let (mut service, _entered) = (self.inner.clone(), guard.scope.entered());
            let call = Call::start(&mut service, first, layer.entry.site);
            fill(work, Some(Attempts { step: Step::First { call }, service, plan }));
            Ok::<_, Error>(())
        });
        future
    }
}
