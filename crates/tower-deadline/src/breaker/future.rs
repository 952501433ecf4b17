use std::{
    marker::PhantomData,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use pin_project_lite::pin_project;

use super::{layer::CircuitBreakerLayer, pass::Pass};
use crate::{
    deadline::sources::BoxError,
    kit::guarded::Guarded,
    policy::classify::{Classify, Nature},
};

pin_project! {
    /// The future of [`CircuitBreaker`](super::CircuitBreaker).
    pub struct ResponseFuture<F, C, K, Req> {
        #[pin]
        pub(super) inner: Guarded<Counted<F, C, K, Req>>,
    }
}

opaque_debug!(ResponseFuture<F, C, K, Req>);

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

pin_project! {
    pub(super) struct Counted<F, C, K, Req> {
        #[pin]
        pub(super) call: F,
        pub(super) nature: Nature,
        pub(super) layer: Arc<CircuitBreakerLayer<C, K>>,
        // `None` for a call that would have been refused.
        pub(super) pass: Option<Arc<Pass>>,
        pub(super) request: PhantomData<fn(Req)>,
    }
}

impl<F, C, K, Req, T, E> Future for Counted<F, C, K, Req>
where
    F: Future<Output = Result<T, E>>,
    E: Into<BoxError>,
    C: Classify<Req, T>,
{
    type Output = Result<T, BoxError>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let result = ready!(this.call.poll(cx)).map_err(Into::into);
        if let Some(pass) = this.pass {
            let (_, health) = this.layer.classifier.judge(*this.nature, &result);
            pass.answered(health, result.as_ref().map(C::response_head));
        }
        Poll::Ready(result)
    }
}
