use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use pin_project_lite::pin_project;
use tower_service::Service;

use super::gate::{Admission, Place, Slot};
use crate::{
    BoxError,
    run::{Bounded, Call},
    telemetry::Site,
};

pin_project! {
    /// The future of [`Queue`](super::Queue).
    pub struct ResponseFuture<S, Req>
    where
        S: Service<Req>,
    {
        #[pin]
        pub(super) turn: Bounded<Turn<S, Req>>,
        pub(super) runs_to_end: bool,
    }
}

opaque_debug!(ResponseFuture<S, Req> where S: Service<Req>);

impl<S: Service<Req, Error: Into<BoxError>>, Req> Future for ResponseFuture<S, Req> {
    type Output = Result<S::Response, BoxError>;

    #[inline(always)]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        if *this.runs_to_end {
            // The wait still ends at the deadline. The handler does not.
            ready!(this.turn.as_mut().poll_prelude(cx, Turn::poll_slot));
        }
        this.turn.poll(cx)
    }
}

pin_project! {
    /// A request's wait for a slot, and then its use of it.
    #[project = TurnProj]
    pub(super) enum Turn<S, Req>
    where
        S: Service<Req>,
    {
        Waiting {
            place: Place,
            parts: Option<Box<(S, Req)>>,
        },
        // The call is dropped before the slot is passed on.
        Running {
            #[pin]
            call: Call<S, Req>,
            slot: Slot,
        },
    }
}

impl<S: Service<Req, Error: Into<BoxError>>, Req> Turn<S, Req> {
    /// Calls nothing until it is polled.
    pub(super) fn later(admission: Admission, service: S, request: Req, site: Site) -> Self {
        let parts = Box::new((service, request));
        match admission {
            Admission::Run(slot) => Self::Running { call: Call::later(parts, site), slot },
            Admission::Wait(place) => Self::Waiting { place, parts: Some(parts) },
        }
    }

    #[inline(always)]
    fn poll_slot(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        if let TurnProj::Waiting { place, parts } = self.as_mut().project() {
            let slot = ready!(place.poll_slot(cx))?;
            let parts = parts.take().expect("a place gives one slot");
            let call = Call::later(parts, place.site());
            self.set(Self::Running { call, slot });
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: Service<Req, Error: Into<BoxError>>, Req> Future for Turn<S, Req> {
    type Output = Result<S::Response, BoxError>;

    #[inline(always)]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        ready!(self.as_mut().poll_slot(cx))?;
        let TurnProj::Running { call, slot } = self.project() else {
            unreachable!("the wait is over");
        };
        let poll = call.poll(cx);
        slot.succeeded = matches!(poll, Poll::Ready(Ok(_)));
        poll
    }
}
