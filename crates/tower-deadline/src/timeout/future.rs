use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use futures_util::future::{Either, ErrInto};
use pin_project_lite::pin_project;

use crate::{
    deadline::sources::BoxError,
    kit::{detach::Detached, guarded::Guarded, report::Report},
};

pin_project! {
    /// The future of [`Timeout`](super::Timeout).
    pub struct ResponseFuture<F> {
        #[pin]
        pub(super) inner: Guarded<F>,
        pub(super) report: Report,
    }
}

opaque_debug!(ResponseFuture<F>);

impl<F, T, E> Future for ResponseFuture<F>
where
    F: Future<Output = Result<T, E>>,
    E: Into<BoxError>,
{
    type Output = Result<T, BoxError>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        let result = ready!(this.inner.as_mut().poll_work(cx));
        if let (Err(error), Some(guard)) = (&result, this.inner.as_mut().guard()) {
            this.report.ended(&**error, &guard.limit);
        }
        this.inner.finish();
        Poll::Ready(result)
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
