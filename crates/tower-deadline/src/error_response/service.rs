use std::{
    convert::Infallible,
    task::{Context, Poll},
};

use http::{Request, Response};
use tower_service::Service;

use super::{future::ResponseFuture, layer::ErrorResponseLayer};
use crate::{
    context::{scope::Scope, scoped::Scoped},
    deadline::sources::BoxError,
    kit::call::Call,
    wire::{body::DeadlineBody, dialect, responder::Responder, survey::Survey},
};

/// The service that [`ErrorResponseLayer`] makes.
#[derive(Clone, Debug)]
pub struct ErrorResponse<S> {
    pub(super) inner: S,
    pub(super) layer: ErrorResponseLayer,
}

impl<S> ErrorResponse<S> {
    inner_accessors!();
}

impl<S, B, R> Service<Request<B>> for ErrorResponse<S>
where
    S: Service<Request<B>, Response = Response<R>, Error: Into<BoxError>> + Clone,
{
    type Response = Response<DeadlineBody<R>>;
    type Error = Infallible;
    type Future = ResponseFuture<S, B>;

    /// Always ready, so that a failure of the inner service's readiness gets an answer too.
    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let survey = Survey::of(request.headers(), &dialect::BUILT_IN);
        let responder = Responder::new(&request, &survey, self.layer.custom.as_ref());
        let mut scope = Scope::passive();
        let call = scope
            .enter(|| Call::start_as(true, &mut self.inner, request, self.layer.site, |call| call));
        ResponseFuture::new(Scoped::new(scope, call), responder)
    }
}
