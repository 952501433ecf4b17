//! A layer that a config may leave out.

use std::task::{Context, Poll};

use futures_util::{
    TryFutureExt,
    future::{Either, ErrInto},
};
use tower_service::Service;

use crate::deadline::sources::BoxError;

/// A service `S`, or the service `L` that a layer made of it if the config has that layer.
#[derive(Clone, Debug)]
pub struct Optional<L, S>(Either<L, S>);

impl<L, S> Optional<L, S> {
    pub(super) fn new<T>(layer: Option<&T>, inner: S, wrap: impl FnOnce(&T, S) -> L) -> Self {
        Self(match layer {
            Some(layer) => Either::Left(wrap(layer, inner)),
            None => Either::Right(inner),
        })
    }

    pub(super) fn inner(&self, unwrap: fn(&L) -> &S) -> &S {
        match &self.0 {
            Either::Left(layered) => unwrap(layered),
            Either::Right(inner) => inner,
        }
    }
}

impl<L, S, Req> Service<Req> for Optional<L, S>
where
    L: Service<Req, Response = S::Response, Error = BoxError>,
    S: Service<Req, Error: Into<BoxError>>,
{
    type Response = S::Response;
    type Error = BoxError;
    type Future = Either<L::Future, ErrInto<S::Future, BoxError>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        match &mut self.0 {
            Either::Left(layered) => layered.poll_ready(cx),
            Either::Right(inner) => inner.poll_ready(cx).map_err(Into::into),
        }
    }

    fn call(&mut self, request: Req) -> Self::Future {
        match &mut self.0 {
            Either::Left(layered) => Either::Left(layered.call(request)),
            Either::Right(inner) => Either::Right(inner.call(request).err_into()),
        }
    }
}
