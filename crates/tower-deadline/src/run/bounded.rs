//! The future inside each layer's own.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use pin_project_lite::pin_project;

use super::{Guard, Limit};
use crate::{BoxError, Error};

pin_project! {
    /// A future under a [`Guard`], or a refusal. It lets go of everything as soon as it resolves.
    #[project = BoundedProj]
    #[project_replace = BoundedOwned]
    pub(crate) enum Bounded<F> {
        Running {
            #[pin]
            work: F,
            guard: Guard,
        },
        Ended {
            error: Option<BoxError>,
        },
    }
}

impl<F> Bounded<F> {
    #[inline(always)]
    pub(crate) fn new(work: F, guard: Guard) -> Self {
        Self::Running { work, guard }
    }

    #[inline(always)]
    pub(crate) fn refused(error: Error) -> Self {
        Self::Ended { error: Some(error.into()) }
    }
}

impl<F: Future<Output = Result<T, BoxError>>, T> Bounded<F> {
    /// Enforces the limit until `prelude` is ready, and from then on lets the work outlive it.
    #[cold]
    pub(crate) fn poll_prelude(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        prelude: impl Fn(Pin<&mut F>, &mut Context<'_>) -> Poll<Result<(), BoxError>>,
    ) -> Poll<()> {
        if let BoundedProj::Running { mut work, guard } = self.as_mut().project() {
            match ready!(guard.poll(cx, |cx| prelude(work.as_mut(), cx))) {
                Ok(()) => guard.relax(),
                Err(error) => self.set(Self::Ended { error: Some(error) }),
            }
        }
        Poll::Ready(())
    }
}

impl<F: Future<Output = Result<T, E>>, T, E: Into<BoxError>> Bounded<F> {
    /// Polls, and shows `failed` an error of the work or the guard, with the limit that applied.
    #[inline(always)]
    pub(crate) fn poll_or(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        failed: impl FnOnce(&Limit, &BoxError),
    ) -> Poll<Result<T, BoxError>> {
        let (mut work, guard) = match self.as_mut().project() {
            BoundedProj::Running { work, guard } => (work, guard),
            BoundedProj::Ended { error } => {
                return Poll::Ready(Err(error.take().expect("polled after completion")));
            }
        };
        let result = ready!(guard.poll(
            cx,
            #[inline(always)]
            |cx| work.as_mut().poll(cx).map_err(Into::into)
        ));
        if let Err(error) = &result {
            failed(&guard.limit, error);
        }
        // The work is dropped first, since a shutdown waits for the guard.
        if let BoundedOwned::Running { guard, .. } =
            self.project_replace(Self::Ended { error: None })
        {
            guard.finish();
        }
        Poll::Ready(result)
    }
}

impl<F: Future<Output = Result<T, E>>, T, E: Into<BoxError>> Future for Bounded<F> {
    type Output = Result<T, BoxError>;

    #[inline(always)]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.poll_or(cx, |_, _| {})
    }
}
