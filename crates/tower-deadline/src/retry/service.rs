use std::{
    sync::Arc,
    task::{Context, Poll},
};

use tower_service::Service;

use super::{
    ResponseFuture, RetryLayer,
    backoff::Progress,
    future::{Attempts, Step},
};
use crate::{
    BoxError, Preset,
    classify::Classify,
    repeat::{self, Attempt, Repeat, Repeatable},
    run::{Call, Handoff},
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
    S: Service<Attempt<C, Req>, Error: Into<BoxError>> + Clone,
{
    type Response = S::Response;
    type Error = BoxError;
    type Future = ResponseFuture<S, C, Req>;

    /// Always ready. Each attempt waits for the inner service, under the request's deadline.
    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    // Inlined, a whole stack becomes one function, which spills more than the call costs.
    #[inline(never)]
    fn call(&mut self, request: Req) -> Self::Future {
        let handoff = Handoff::take();
        let layer = &self.layer;
        let nature = layer.classifier.nature(&request);
        let mut request = C::wrap(request);
        let (admitted, ticket) =
            or_refuse!(repeat::admit(&layer.entry, &mut request, handoff), ResponseFuture::new);
        if let Some(budget) = &layer.budget {
            budget.deposit();
        }
        let progress = Progress { started: admitted.limit.since, attempts: 1, step: 0 };
        let (first, original) =
            request.split((layer.backoff.max_attempts > 1).then_some(layer.replay_limit));
        let (service, layer, limit) = (self.inner.clone(), layer.clone(), admitted.limit);
        ResponseFuture::new(bounded!(admitted, ticket, {
            let call = Call::start(&mut self.inner, first, limit.site, Some(limit.handoff()));
            Attempts { step: Step::First { call }, service, original, nature, progress, layer }
        }))
    }
}
