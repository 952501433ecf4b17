//! Extractors, errors as responses, and the replay of axum's body.

use std::{convert::Infallible, error::Error as StdError, fmt, sync::Arc};

use axum_core::{
    body::Body,
    extract::{FromRequestParts, OptionalFromRequestParts},
    response::{IntoResponse, Response},
};
use http::{StatusCode, request::Parts};

use crate::{
    context::cancellation::Cancellation,
    deadline::{
        Deadline, earliest,
        error::Error,
        sources::{BoxError, sources},
    },
    policy::repeat::body::{Kept, Replayable},
    wire::{
        answer::{Failure, Style},
        protocol::Protocol,
        rendered::Rendered,
    },
};

fn deadline_of(parts: &Parts) -> Option<Deadline> {
    earliest(parts.extensions.get().copied(), Deadline::current())
}

/// The request's deadline. A request that has none is answered with 500, so use it behind a
/// receiver with a `timeout`, or extract `Option<Deadline>`.
impl<S: Sync> FromRequestParts<S> for Deadline {
    type Rejection = HandlerError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, HandlerError> {
        deadline_of(parts).ok_or_else(|| {
            "the handler extracts a `Deadline`, but the request has none: give the \
             `ReceiverDeadlineLayer` a `timeout`, or extract `Option<Deadline>`"
                .into()
        })
    }
}

impl<S: Sync> OptionalFromRequestParts<S> for Deadline {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Option<Self>, Infallible> {
        Ok(deadline_of(parts))
    }
}

impl<S: Sync> FromRequestParts<S> for Cancellation {
    type Rejection = Infallible;

    async fn from_request_parts(_: &mut Parts, _: &S) -> Result<Self, Infallible> {
        Ok(Self::current())
    }
}

/// Any error, as the error type of an axum handler. It needs the `axum` feature.
///
/// `?` converts into it. An [`Error`] or a `tonic::Status` among its sources decides the answer,
/// which a receiver puts into the caller's dialect. One of axum's rejections keeps its status and
/// text, except those of `Multipart` and WebSockets. Anything else is logged and becomes a bare 500.
///
/// ```
/// use axum::{Router, routing::get};
/// use tower_deadline::{Deadline, HandlerError, ReceiverDeadlineLayer};
///
/// async fn handler(deadline: Option<Deadline>) -> Result<String, HandlerError> {
///     if let Some(deadline) = deadline {
///         deadline.check()?;
///     }
///     Ok(tokio::fs::read_to_string("greeting.txt").await?)
/// }
///
/// let app: Router = Router::new().route("/", get(handler)).layer(ReceiverDeadlineLayer::new());
/// ```
#[derive(Debug)]
pub struct HandlerError(BoxError);

impl HandlerError {
    /// The error that it was made from.
    pub fn into_inner(self) -> BoxError {
        self.0
    }
}

impl<E: Into<BoxError>> From<E> for HandlerError {
    fn from(error: E) -> Self {
        Self(error.into())
    }
}

impl fmt::Display for HandlerError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl IntoResponse for HandlerError {
    fn into_response(self) -> Response {
        if let Some((status, text)) = sources(&*self.0).find_map(rejection) {
            return (status, text).into_response();
        }
        let failure = Failure::of(&*self.0);
        failure.log_if_foreign(&*self.0);
        let mut response = failure.response(
            Style { protocol: Protocol::Http, is_userver: false, expired_status: None },
            None,
        );
        Rendered::mark(&mut response, Arc::new(self.0), true);
        response.map(Body::from)
    }
}

/// The answer that axum gives for `error`, if that is one of its rejections and the caller's fault.
fn rejection(error: &(dyn StdError + 'static)) -> Option<(StatusCode, String)> {
    use axum::extract::rejection::*;

    macro_rules! any_of {
        ($($rejection:ty),*) => {
            None$(.or_else(|| error.downcast_ref::<$rejection>().map(|it| (it.status(), it.body_text()))))*
        };
    }
    let found = any_of!(
        BytesRejection,
        FailedToBufferBody,
        FormRejection,
        JsonRejection,
        PathRejection,
        QueryRejection,
        RawFormRejection,
        RawPathParamsRejection,
        StringRejection
    );
    found.filter(|(status, _)| status.is_client_error())
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        HandlerError::from(self).into_response()
    }
}

impl Replayable for Body {
    type Replay = Self;

    fn record(body: Self, keep: Option<usize>) -> (Self, Option<Kept<Self>>) {
        Kept::recorded(body, keep, Self::new)
    }
}
