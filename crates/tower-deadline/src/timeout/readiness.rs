//! Moving the wait for readiness into the response future, where the limit applies to it.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use pin_project_lite::pin_project;
use tower_service::Service;

use crate::{deadline::sources::BoxError, kit::call::Call, telemetry::site::Site};

/// The inner service of a timeout with
/// [`count_readiness`](super::TimeoutLayer::count_readiness).
#[derive(Clone, Debug)]
pub struct CountReadiness<S> {
    inner: S,
    counted: bool,
    site: Site,
}

impl<S> CountReadiness<S> {
    pub(super) fn new(inner: S, counted: bool, site: Site) -> Self {
        Self { inner, counted, site }
    }

    inner_accessors!();
}

impl<S, Req> Service<Req> for CountReadiness<S>
where
    S: Service<Req, Error: Into<BoxError>> + Clone,
{
    type Response = S::Response;
    type Error = BoxError;
    type Future = ReadinessFuture<S, Req>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        if self.counted {
            return Poll::Ready(Ok(()));
        }
        self.inner.poll_ready(cx).map_err(Into::into)
    }

    fn call(&mut self, request: Req) -> Self::Future {
        let call = if self.counted {
            Call::start(&mut self.inner, request, self.site)
        } else {
            Call::made(self.inner.call(request))
        };
        ReadinessFuture { call }
    }
}

pin_project! {
    /// The future of [`CountReadiness`].
    pub struct ReadinessFuture<S, Req>
    where
        S: Service<Req>,
    {
        #[pin]
        call: Call<S, Req>,
    }
}

opaque_debug!(ReadinessFuture<S, Req> where S: Service<Req>);

impl<S: Service<Req, Error: Into<BoxError>>, Req> Future for ReadinessFuture<S, Req> {
    type Output = Result<S::Response, BoxError>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.project().call.poll(cx)
    }
}
