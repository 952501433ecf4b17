//! The sender as a middleware of `reqwest-middleware`.

use std::{
    future::pending,
    pin::pin,
    task::{Context, Poll},
    time::Duration,
};

use futures_util::{
    FutureExt,
    future::{BoxFuture, Either, select},
};
use http::Extensions;
use reqwest::{Request, Response};
use reqwest_middleware::{Error as MiddlewareError, Middleware, Next};
use tokio::sync::oneshot;
use tower_layer::Layer;
use tower_service::Service;

use super::reqwest::SendError;
use crate::{
    deadline::{
        Deadline,
        request::{CallTimeout, HasDeadline},
        sources::BoxError,
    },
    sender::SenderDeadlineLayer,
    timeout::TimeoutLayer,
};

/// Writes the time left on each attempt, and ends it at the deadline. Add it after any middleware that
/// retries. It also obeys a [`Deadline`] or a [`CallTimeout`] that was given to `with_extension`.
///
/// ```
/// let client = reqwest_middleware::ClientBuilder::new(reqwest::Client::new())
///     .with(tower_deadline::SenderDeadlineLayer::new())
///     .build();
/// ```
impl Middleware for SenderDeadlineLayer {
    fn handle<'layer, 'extensions, 'next, 'all>(
        &'layer self,
        mut request: Request,
        extensions: &'extensions mut Extensions,
        next: Next<'next>,
    ) -> BoxFuture<'all, Result<Response, MiddlewareError>>
    where
        'layer: 'all,
        'extensions: 'all,
        'next: 'all,
    {
        Box::pin(async move {
            request.with_extensions(|own| {
                extensions.get::<Deadline>().map(|it| own.insert(*it));
                extensions.get::<CallTimeout>().map(|it| own.insert(*it));
            });
            // A sender needs a future that borrows nothing, and `next` is borrowed. So it runs beside it.
            let ((reply, response), mut sent) = (oneshot::channel(), None);
            let relay = Relay { sent: &mut sent, response: Some(response) };
            let call =
                Layer::layer(&(TimeoutLayer::new(Duration::ZERO), self), relay).call(request);
            let exchange = async {
                if let Some(request) = sent {
                    let _ = reply.send(next.run(request, extensions).await);
                }
                pending::<std::convert::Infallible>().await
            };
            let Either::Right((result, _)) = select(pin!(exchange), call).await;
            result.map_err(|error| match error.downcast() {
                Ok(from_next) => *from_next,
                Err(error) => MiddlewareError::middleware(SendError(error)),
            })
        })
    }
}

/// Hands out the one request that it is called with, and answers with what it is sent.
struct Relay<'a> {
    sent: &'a mut Option<Request>,
    response: Option<oneshot::Receiver<Result<Response, MiddlewareError>>>,
}

impl Service<Request> for Relay<'_> {
    type Response = Response;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Response, BoxError>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request) -> Self::Future {
        *self.sent = Some(request);
        self.response.take().expect("it is called once").map(|it| Ok(it??)).boxed()
    }
}
