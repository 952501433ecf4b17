use std::{
    marker::PhantomData,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use pin_project_lite::pin_project;

use super::{circuit::Epoch, circuits::Key, layer::CircuitBreakerLayer};
use crate::{
    deadline::{
        Deadline,
        error::{BoxError, Error},
    },
    kit::guarded::Guarded,
    policy::classify::{Classify, Health, Nature},
};

pin_project! {
    /// The future of [`CircuitBreaker`](super::CircuitBreaker).
    pub struct ResponseFuture<F, C, K, Req> {
        #[pin]
        inner: Guarded<Counted<F, C, K, Req>>,
    }
}

opaque_debug!(ResponseFuture<F, C, K, Req>);

impl<F, C, K, Req> ResponseFuture<F, C, K, Req> {
    pub(super) fn new(inner: Guarded<Counted<F, C, K, Req>>) -> Self {
        Self { inner }
    }
}

impl<F, C, K, Req, T, E> Future for ResponseFuture<F, C, K, Req>
where
    F: Future<Output = Result<T, E>>,
    E: Into<BoxError>,
    C: Classify<Req, T>,
{
    type Output = Result<T, BoxError>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.project().inner.poll(cx)
    }
}

/// One call's passage through a circuit. However the call ends, dropping this records it.
pub(super) struct Pass<C, K> {
    layer: Arc<CircuitBreakerLayer<C, K>>,
    key: Key,
    epoch: Epoch,
    health: Health,
}

impl<C, K> Pass<C, K> {
    pub(super) fn new(layer: Arc<CircuitBreakerLayer<C, K>>, key: Key, epoch: Epoch) -> Self {
        Self { layer, key, epoch, health: Health::Unknown }
    }
}

impl<C, K> Drop for Pass<C, K> {
    fn drop(&mut self) {
        let layer = &self.layer;
        layer.circuits.record(self.key, self.epoch, self.health, &layer.settings);
    }
}

pin_project! {
    pub(super) struct Counted<F, C, K, Req> {
        #[pin]
        call: F,
        nature: Nature,
        pass: Pass<C, K>,
        request: PhantomData<fn(Req)>,
    }
}

impl<F, C, K, Req> Counted<F, C, K, Req> {
    pub(super) fn new(call: F, nature: Nature, pass: Pass<C, K>) -> Self {
        Self { call, nature, pass, request: PhantomData }
    }
}

impl<F, C, K, Req, T, E> Future for Counted<F, C, K, Req>
where
    F: Future<Output = Result<T, E>>,
    E: Into<BoxError>,
    C: Classify<Req, T>,
{
    type Output = Result<T, BoxError>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let result = ready!(this.call.poll(cx)).map_err(Into::into);
        let (_, health) = this.pass.layer.classifier.judge(*this.nature, &result);
        // A failure that arrives with the caller's deadline is most likely its echo.
        let is_echo = || {
            result.as_ref().err().and_then(Error::find).is_none()
                && Deadline::current().is_some_and(Deadline::is_expired)
        };
        if health != Health::Bad || !is_echo() {
            this.pass.health = health;
        }
        Poll::Ready(result)
    }
}
