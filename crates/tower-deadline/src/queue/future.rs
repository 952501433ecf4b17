use std::{
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use pin_project_lite::pin_project;
use tower_service::Service;

use super::gate::Admission;
use crate::{
    deadline::sources::BoxError,
    kit::{call::Call, guard::Mode, guarded::Guarded},
};

pin_project! {
    /// The future of [`Queue`](super::Queue).
    pub struct ResponseFuture<S, Req>
    where
        S: Service<Req>,
    {
        #[pin]
        pub(super) turn: Guarded<Turn<S, Req>>,
        pub(super) runs_to_end: bool,
    }
}

opaque_debug!(ResponseFuture<S, Req> where S: Service<Req>);

impl<S: Service<Req, Error: Into<BoxError>>, Req> Future for ResponseFuture<S, Req> {
    type Output = Result<S::Response, BoxError>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        if *this.runs_to_end {
            // The wait still ends at the deadline. The handler does not.
            if let Err(error) =
                ready!(this.turn.as_mut().poll_step(Duration::ZERO, cx, Turn::poll_started))
            {
                this.turn.finish();
                return Poll::Ready(Err(error));
            }
            *this.runs_to_end = false;
            this.turn.as_mut().guard().expect("it has started").mode = Mode::Lenient;
        }
        this.turn.poll(cx)
    }
}

pin_project! {
    /// A request's wait for a slot, and then its use of it.
    pub(super) struct Turn<S, Req>
    where
        S: Service<Req>,
    {
        // The call is dropped before the slot is passed on.
        #[pin]
        pub(super) call: Call<S, Req>,
        pub(super) admission: Admission,
    }
}

impl<S: Service<Req, Error: Into<BoxError>>, Req> Turn<S, Req> {
    /// Ready once the request has a slot and the inner service has been called.
    fn poll_started(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        let this = self.project();
        ready!(this.admission.poll_slot(cx))?;
        this.call.poll_made(cx)
    }
}

impl<S: Service<Req, Error: Into<BoxError>>, Req> Future for Turn<S, Req> {
    type Output = Result<S::Response, BoxError>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let slot = ready!(this.admission.poll_slot(cx))?;
        let poll = this.call.poll(cx);
        slot.succeeded = matches!(poll, Poll::Ready(Ok(_)));
        poll
    }
}
