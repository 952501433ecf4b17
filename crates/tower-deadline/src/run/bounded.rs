//! The future inside each layer's own.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use pin_project_lite::pin_project;
use tracing::Span;

use super::Guard;
use crate::{BoxError, Error, telemetry::Report};

pin_project! {
    /// A future under a [`Guard`], or a refusal. It lets go of everything as soon as it resolves.
    pub(crate) struct Bounded<F> {
        #[pin]
        work: Option<F>,
        guard: Option<Guard>,
        report: Report,
        error: Option<BoxError>,
    }
}

impl<F> Bounded<F> {
    #[inline(always)]
    pub(crate) fn new(work: F, guard: Guard) -> Self {
        Self::reporting(work, guard, Report::default())
    }

    #[inline(always)]
    pub(crate) fn reporting(work: F, guard: Guard, report: Report) -> Self {
        Self { work: Some(work), guard: Some(guard), report, error: None }
    }

    #[cold]
    pub(crate) fn refused(error: Error) -> Self {
        Self { work: None, guard: None, report: Report::default(), error: Some(error.into()) }
    }
}

impl<F: Future<Output = Result<T, BoxError>>, T> Bounded<F> {
    /// Enforces the limit until `prelude` is ready, and from then on lets the work outlive it.
    #[cold]
    pub(crate) fn poll_prelude(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        prelude: impl Fn(Pin<&mut F>, &mut Context<'_>) -> Poll<Result<(), BoxError>>,
    ) -> Poll<()> {
        let mut this = self.project();
        if let (Some(mut work), Some(guard)) = (this.work.as_mut().as_pin_mut(), this.guard) {
            *this.error = ready!(guard.poll(cx, |cx| prelude(work.as_mut(), cx))).err();
            guard.relax();
        }
        if this.error.is_some() {
            this.work.set(None);
        }
        Poll::Ready(())
    }
}

impl<F, T, E> Future for Bounded<F>
where
    F: Future<Output = Result<T, E>>,
    E: Into<BoxError>,
{
    type Output = Result<T, BoxError>;

    #[inline(always)]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        let (Some(mut work), Some(guard)) = (this.work.as_mut().as_pin_mut(), &mut *this.guard)
        else {
            *this.guard = None;
            return Poll::Ready(Err(this.error.take().expect("polled after completion")));
        };
        let poll = guard.poll(cx, |cx| work.as_mut().poll(cx).map_err(Into::into));
        if let Poll::Ready(result) = &poll {
            if let Err(error) = result {
                guard.limit.report(&**error, this.report, &Span::none());
            }
            this.work.set(None);
            guard.finish();
            *this.guard = None;
        }
        poll
    }
}
