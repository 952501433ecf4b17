//! The future inside each layer's own.

use std::{
    mem,
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use pin_project_lite::pin_project;

use super::guard::Guard;
use crate::{context::ledger, deadline::sources::BoxError, telemetry::site::Site};

pin_project! {
    /// A layer's work under its request's deadline, or the layer's refusal of the request.
    ///
    /// The work is polled in the context that was fixed when the request was admitted. It is dropped
    /// at the deadline, or when a shutdown gives up, and is never polled if the first poll comes
    /// after the deadline. Everything is let go of as soon as the future resolves.
    #[must_use = "futures do nothing unless polled"]
    pub struct Guarded<F> {
        #[pin]
        work: Option<F>,
        state: State,
    }

    impl<F> PinnedDrop for Guarded<F> {
        fn drop(this: Pin<&mut Self>) {
            this.drop_work();
        }
    }
}

opaque_debug!(Guarded<F>);

enum State {
    Running(Guard),
    Refused(BoxError),
    Ended,
}

impl<F> Guarded<F> {
    #[inline(always)]
    pub(crate) fn new(work: F, guard: Guard) -> Self {
        Self { work: Some(work), state: State::Running(guard) }
    }

    /// One that has yet to [start](Self::start). See [`Guard::empty`].
    #[inline(always)]
    pub(crate) fn empty(site: Site) -> Self {
        Self { work: None, state: State::Running(Guard::empty(site)) }
    }

    /// Has `start` admit a request to the guard of an [empty](Self::empty) one, and then
    /// [fill](crate::util::fill) in the work. If it fails before that, so does the future.
    #[inline(always)]
    pub(crate) fn start<E: Into<BoxError>>(
        &mut self,
        start: impl FnOnce(&mut Guard, &mut Option<F>) -> Result<(), E>,
    ) {
        let State::Running(guard) = &mut self.state else { unreachable!("it is empty") };
        if let Err(error) = start(guard, &mut self.work) {
            guard.scope.finish();
            self.state = State::Refused(error.into());
        }
    }

    /// A future that fails at once with `error`. In tower, a refusal has to come from the future,
    /// since an error from `poll_ready` is the end of the service.
    pub fn refused(error: impl Into<BoxError>) -> Self {
        Self { work: None, state: State::Refused(error.into()) }
    }

    /// `None` for a refusal.
    #[inline(always)]
    pub(crate) fn guard(self: Pin<&mut Self>) -> Option<&mut Guard> {
        match self.project().state {
            State::Running(guard) => Some(guard),
            State::Refused(_) | State::Ended => None,
        }
    }

    #[inline(always)]
    pub(crate) fn work(self: Pin<&mut Self>) -> Option<Pin<&mut F>> {
        self.project().work.as_pin_mut()
    }

    /// Polls one step of the work under the guard. After the last step or an error, call
    /// [`finish`](Self::finish).
    #[inline(always)]
    pub(crate) fn poll_step<T>(
        self: Pin<&mut Self>,
        margin: Duration,
        cx: &mut Context<'_>,
        mut step: impl FnMut(Pin<&mut F>, &mut Context<'_>) -> Poll<Result<T, BoxError>>,
    ) -> Poll<Result<T, BoxError>> {
        let this = self.project();
        if let (Some(mut work), State::Running(guard)) = (this.work.as_pin_mut(), &mut *this.state)
        {
            let output = guard.poll(margin, cx, |cx| step(work.as_mut(), cx));
            if let Poll::Ready(Err(error)) = &output {
                note(error);
            }
            return output;
        }
        match mem::replace(this.state, State::Ended) {
            State::Refused(error) => Poll::Ready(Err(error).inspect_err(note)),
            _ => panic!("polled after completion"),
        }
    }

    /// Polls the work to its end, and leaves the guard in place.
    #[inline(always)]
    pub(crate) fn poll_work<T, E>(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<T, BoxError>>
    where
        F: Future<Output = Result<T, E>>,
        E: Into<BoxError>,
    {
        self.poll_step(Duration::ZERO, cx, |work, cx| work.poll(cx).map_err(Into::into))
    }

    /// Lets go of everything. The work goes first, since a shutdown waits for the guard.
    #[inline(always)]
    pub(crate) fn finish(mut self: Pin<&mut Self>) {
        if let Some(guard) = self.as_mut().drop_work() {
            guard.scope.finish();
        }
        *self.project().state = State::Ended;
    }

    /// Drops the work and leaves the guard, whose scope may go on in a response body. `None` for a refusal.
    #[inline(always)]
    pub(crate) fn drop_work(self: Pin<&mut Self>) -> Option<&mut Guard> {
        let mut this = self.project();
        let State::Running(guard) = this.state else { return None };
        if this.work.is_some() {
            guard.scope.clean_up(|| this.work.set(None));
        }
        Some(guard)
    }
}

/// The context here is the poller's, so the note goes to the request that gets `error`.
#[cold]
fn note(error: &BoxError) {
    ledger::note(&**error);
}

impl<F: Future<Output = Result<T, E>>, T, E: Into<BoxError>> Future for Guarded<F> {
    type Output = Result<T, BoxError>;

    #[inline(always)]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let result = ready!(self.as_mut().poll_work(cx));
        self.finish();
        Poll::Ready(result)
    }
}
