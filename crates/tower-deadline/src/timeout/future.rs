use std::{
    pin::Pin,
    task::{Context, Poll},
};

use futures_util::future::{Either, ErrInto};
use pin_project_lite::pin_project;

use crate::{
    BoxError,
    run::{Bounded, Detached},
};

pin_project! {
    /// The future of [`Timeout`](super::Timeout).
    pub struct ResponseFuture<F> {
        #[pin]
        inner: Bounded<F>,
    }
}

opaque_debug!(ResponseFuture<F>);

impl<F> ResponseFuture<F> {
    #[inline(always)]
    pub(super) fn new(inner: Bounded<F>) -> Self {
        Self { inner }
    }
}

impl<F, T, E> Future for ResponseFuture<F>
where
    F: Future<Output = Result<T, E>>,
    E: Into<BoxError>,
{
    type Output = Result<T, BoxError>;

    #[inline(always)]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.project().inner.poll(cx)
    }
}

type InlineOrDetached<F, T> = Bounded<Either<ErrInto<F, BoxError>, Detached<T>>>;

pin_project! {
    /// The future of an [`unchecked`](super::TimeoutLayer::unchecked) timeout.
    pub struct UncheckedFuture<F, T> {
        #[pin]
        inner: InlineOrDetached<F, T>,
    }
}

opaque_debug!(UncheckedFuture<F, T>);

impl<F, T> UncheckedFuture<F, T> {
    pub(super) fn new(inner: InlineOrDetached<F, T>) -> Self {
        Self { inner }
    }
}

impl<F, T, E> Future for UncheckedFuture<F, T>
where
    F: Future<Output = Result<T, E>>,
    E: Into<BoxError>,
{
    type Output = Result<T, BoxError>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.project().inner.poll(cx)
    }
}
