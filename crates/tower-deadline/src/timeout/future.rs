use std::{
    pin::Pin,
    task::{Context, Poll},
};

use futures_util::future::{Either, ErrInto};
use pin_project_lite::pin_project;
use tracing::Span;

use crate::{
    BoxError,
    run::{Bounded, Detached},
    telemetry::Report,
};

pin_project! {
    /// The future of [`Timeout`](super::Timeout).
    pub struct ResponseFuture<F> {
        #[pin]
        inner: Bounded<F>,
        report: Report,
    }
}

opaque_debug!(ResponseFuture<F>);

impl<F> ResponseFuture<F> {
    #[inline(always)]
    pub(super) fn new(inner: Bounded<F>, report: Report) -> Self {
        Self { inner, report }
    }

    #[inline(always)]
    pub(super) fn unreported(inner: Bounded<F>) -> Self {
        Self::new(inner, Report::default())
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
        let this = self.project();
        this.inner.poll_or(cx, |limit, error| limit.report(&**error, this.report, &Span::none()))
    }
}

type InlineOrDetached<F, T> = ResponseFuture<Either<ErrInto<F, BoxError>, Detached<T>>>;

pin_project! {
    /// The future of an [`unchecked`](super::TimeoutLayer::unchecked) timeout.
    pub struct UncheckedFuture<F, T> {
        #[pin]
        pub(super) inner: InlineOrDetached<F, T>,
    }
}

opaque_debug!(UncheckedFuture<F, T>);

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
