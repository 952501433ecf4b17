use std::{
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use pin_project_lite::pin_project;
use tower_service::Service;

use super::turn::Turn;
use crate::{
    deadline::sources::BoxError,
    kit::{guard::Mode, guarded::Guarded},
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
            let started = this.turn.as_mut().poll_step(Duration::ZERO, cx, Turn::poll_started);
            if let Err(error) = ready!(started) {
                this.turn.finish();
                return Poll::Ready(Err(error));
            }
            *this.runs_to_end = false;
            this.turn.as_mut().guard().expect("it has started").mode = Mode::Lenient;
        }
        // Here the context is the poller's, and so its receiver is the one that is going to get the response.
        let output = this.turn.as_mut().poll_work(cx);
        let Poll::Ready(result) = &output else {
            this.turn.work().into_iter().for_each(Turn::withdraw);
            return Poll::Pending;
        };
        this.turn.as_mut().work().filter(|_| result.is_ok()).into_iter().for_each(Turn::offer);
        this.turn.finish();
        output
    }
}
