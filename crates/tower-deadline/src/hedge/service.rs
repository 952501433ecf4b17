use std::{
    sync::Arc,
    task::{Context, Poll},
};

use tower_service::Service;

use super::{
    future::{Race, ResponseFuture},
    layer::HedgeLayer,
    plan::Plan,
};
use crate::{
    deadline::{error::Error, request::HasDeadline, sources::BoxError},
    kit::{call::Call, guarded::Guarded, notes::Notes},
    policy::{
        classify::Classify,
        preset::Preset,
        repeat::{self, AttemptOf, Repeat, Repeatable as _},
    },
    util::fill,
};

/// The service that [`HedgeLayer`] makes.
#[derive(Clone, Debug)]
pub struct Hedge<S, C = Preset> {
    pub(super) inner: S,
    pub(super) layer: Arc<HedgeLayer<C>>,
}

impl<S, C> Hedge<S, C> {
    inner_accessors!();
}

impl<S, C, Req> Service<Req> for Hedge<S, C>
where
    Req: HasDeadline,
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
        let is_hedged = nature.repeatable && layer.max_attempts > 1 && layer.covers(&request);
        let mut request = C::wrap(request);
        let mut future = ResponseFuture { inner: Guarded::empty(layer.entry.site) };
        future.inner.start(|guard, work| {
            repeat::admit(&layer.entry, guard, &mut request)?;
            if let Some(budget) = &layer.budget {
                budget.deposit();
            }
            if !layer.is_absent {
                Notes::charge(&mut request, None);
            }
            let may_repeat = is_hedged || (C::IS_PRESET && !layer.is_absent);
            let (first, original) = request.split(may_repeat.then_some(layer.replay_limit));
            let plan = original.map(|it| {
                Plan::new(layer.clone(), self.inner.clone(), it, nature, &guard.limit, is_hedged)
            });
            let race = || Race::new(Call::start(&mut self.inner, first, layer.entry.site), plan);
            fill(work, Some(guard.scope.enter(race)));
            Ok::<_, Error>(())
        });
        future
    }
}
