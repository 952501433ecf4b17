use std::{
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use tower_service::Service;

use super::{
    circuits::circuit_open,
    future::{Counted, Pass, ResponseFuture},
    key::KeyOf,
    layer::CircuitBreakerLayer,
};
use crate::{
    context::limit::Limit,
    deadline::{error::BoxError, request::HasDeadline},
    kit::guarded::Guarded,
    policy::{classify::Classify, preset::Preset},
};

/// The service that [`CircuitBreakerLayer`] makes.
#[derive(Debug)]
pub struct CircuitBreaker<S, C = Preset, K = ()> {
    inner: S,
    layer: Arc<CircuitBreakerLayer<C, K>>,
    /// Set when this service said it was ready though the inner one was not, in order to refuse.
    refusal: Option<Duration>,
}

impl<S, C, K> CircuitBreaker<S, C, K> {
    pub(super) fn new(inner: S, layer: Arc<CircuitBreakerLayer<C, K>>) -> Self {
        Self { inner, layer, refusal: None }
    }

    inner_accessors!();
}

impl<S: Clone, C, K> Clone for CircuitBreaker<S, C, K> {
    fn clone(&self) -> Self {
        Self::new(self.inner.clone(), self.layer.clone())
    }
}

impl<S, C, K, Req> Service<Req> for CircuitBreaker<S, C, K>
where
    S: Service<Req, Error: Into<BoxError>>,
    C: Classify<Req, S::Response>,
    K: KeyOf<Req>,
    Req: HasDeadline,
{
    type Response = S::Response;
    type Error = BoxError;
    type Future = ResponseFuture<S::Future, C, K, Req>;

    /// Ready when the inner service is, or when the circuit is open: nobody should have to wait
    /// for a dead server in order to be refused.
    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        let readiness = self.inner.poll_ready(cx).map_err(Into::into);
        self.refusal = match readiness {
            Poll::Pending => self.layer.circuits.shared_refusal(&self.layer.settings),
            Poll::Ready(_) => None,
        };
        self.refusal.map_or(readiness, |_| Poll::Ready(Ok(())))
    }

    fn call(&mut self, mut request: Req) -> Self::Future {
        let (layer, refusal) = (&self.layer, self.refusal.take());
        let call = layer.entry.admit(&mut request).and_then(|admitted| {
            let Limit { site, since, .. } = admitted.limit();
            if let Some(wait) = refusal {
                return Err(circuit_open(site, wait));
            }
            let key = match layer.per_destination {
                true => layer.circuits.key(request.call_info().destination()),
                false => layer.key.key_of(&request, &layer.circuits),
            };
            let epoch = layer.circuits.admit(key, &layer.settings, site, since)?;
            let (pass, nature) =
                (Pass::new(layer.clone(), key, epoch), layer.classifier.nature(&request));
            Ok(admitted.run(|| Counted::new(self.inner.call(request), nature, pass)))
        });
        ResponseFuture::new(call.unwrap_or_else(Guarded::refused))
    }
}
