use std::{
    sync::Arc,
    task::{Context, Poll},
};

use tower_service::Service;

use super::{
    HedgeLayer, ResponseFuture,
    future::{Plan, Race},
};
use crate::{
    BoxError, HasDeadline, Preset,
    classify::Classify,
    repeat::{self, Attempt, Repeat, Repeatable},
    run::{Call, Handoff},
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
    S: Service<Attempt<C, Req>, Error: Into<BoxError>> + Clone,
{
    type Response = S::Response;
    type Error = BoxError;
    type Future = ResponseFuture<S, C, Req>;

    /// Always ready. Each attempt waits for the inner service, under the request's deadline.
    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Req) -> Self::Future {
        let handoff = Handoff::take();
        let layer = &self.layer;
        let nature = layer.classifier.nature(&request);
        let is_hedged = nature.repeatable && layer.max_attempts > 1 && layer.covers(&request);
        let mut request = C::wrap(request);
        let (admitted, ticket) =
            or_refuse!(repeat::admit(&layer.entry, &mut request, handoff), ResponseFuture::new);
        if let Some(budget) = &layer.budget {
            budget.deposit();
        }
        let (first, original) = request.split(is_hedged.then_some(layer.replay_limit));
        let plan = original
            .map(|it| Plan::new(layer.clone(), self.inner.clone(), it, nature, &admitted.limit));
        // It makes no handoff, since an attempt that loses is dropped by itself.
        ResponseFuture::new(bounded!(admitted, ticket, {
            Race::new(Call::start(&mut self.inner, first, layer.entry.site, None), plan)
        }))
    }
}
