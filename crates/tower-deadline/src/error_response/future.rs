use std::{
    convert::Infallible,
    pin::Pin,
    task::{Context, Poll, ready},
};

use http::{Request, Response};
use pin_project_lite::pin_project;
use tower_service::Service;

use crate::{
    context::scoped::Scoped,
    deadline::sources::BoxError,
    kit::call::Call,
    wire::{
        body::DeadlineBody,
        rendered::Rendered,
        responder::{Failed, Responder},
    },
};

pin_project! {
    /// The future of [`ErrorResponse`](super::ErrorResponse).
    pub struct ResponseFuture<S, B>
    where
        S: Service<Request<B>>,
    {
        #[pin]
        call: Scoped<Call<S, Request<B>>>,
        responder: Responder,
    }
}

opaque_debug!(ResponseFuture<S, B> where S: Service<Request<B>>);

impl<S: Service<Request<B>>, B> ResponseFuture<S, B> {
    pub(super) fn new(call: Scoped<Call<S, Request<B>>>, responder: Responder) -> Self {
        Self { call, responder }
    }
}

impl<S, B, R> Future for ResponseFuture<S, B>
where
    S: Service<Request<B>, Response = Response<R>, Error: Into<BoxError>>,
{
    type Output = Result<Response<DeadlineBody<R>>, Infallible>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let failed = match ready!(this.call.poll(cx)) {
            Ok(mut response) => match response.extensions().get::<Rendered>() {
                Some(it) if it.is_intact(&response, None) => {
                    let error = it.error.clone();
                    Failed::replacing(&mut response, error)
                }
                _ => return Poll::Ready(Ok(response.map(DeadlineBody::plain))),
            },
            Err(error) => Failed::New(error),
        };
        Poll::Ready(Ok(this.responder.answer(failed, true, true)))
    }
}
