//! Answering a failed request, for the receiver and the error layer.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, Request, Response, StatusCode};

use super::{answer::Failure, body::DeadlineBody, dialect::Dialect, protocol::Protocol};
use crate::{
    deadline::{
        request::{CallInfo, HasDeadline},
        sources::BoxError,
    },
    util::callback::Callback,
};

pub(crate) type Render =
    Callback<dyn Fn(&BoxError, &CallInfo) -> Option<Response<Bytes>> + Send + Sync>;

/// A response extension: the error that the response was made from.
///
/// A handler knows neither the caller's protocol nor whose limit ran out. With this, a receiver
/// further out can make the answer again.
#[derive(Clone)]
pub(crate) struct Rendered(pub(crate) Arc<BoxError>);

/// An error that is to be answered.
pub(crate) struct Failed {
    pub(crate) error: Arc<BoxError>,
    /// The headers of an earlier answer to it, to which layers on the way out may have added.
    earlier: Option<HeaderMap>,
}

impl Failed {
    pub(crate) fn new(error: impl Into<BoxError>) -> Self {
        Self { error: Arc::new(error.into()), earlier: None }
    }

    /// Sorts a result into a real response, or an error whether already answered or not.
    pub(crate) fn sort<B>(result: Result<Response<B>, BoxError>) -> Result<Response<B>, Self> {
        let mut response = result.map_err(Self::new)?;
        match response.extensions_mut().remove() {
            None => Ok(response),
            Some(Rendered(error)) => {
                Err(Self { error, earlier: Some(response.into_parts().0.headers) })
            }
        }
    }
}

/// What has to be remembered of a request in order to answer it with an error.
pub(crate) struct Responder {
    pub(crate) protocol: Protocol,
    pub(crate) dialect: Dialect,
    pub(crate) expired_status: Option<StatusCode>,
    render: Option<Box<(Render, CallInfo)>>,
}

impl Responder {
    pub(crate) fn new<B>(request: &Request<B>, render: Option<&Render>) -> Self {
        Self {
            protocol: Protocol::of(request.headers()),
            dialect: Dialect::Http,
            expired_status: None,
            render: render.map(|render| Box::new((render.clone(), request.call_info()))),
        }
    }

    /// `blames_caller` says whether an expiry is that of the caller's own deadline.
    #[cold]
    pub(crate) fn answer<B>(
        &self,
        failed: Failed,
        blames_caller: bool,
    ) -> Response<DeadlineBody<B>> {
        let Failed { error, earlier } = failed;
        let own = self.render.as_deref();
        let mut response = match own.and_then(|(render, info)| (render.0)(&error, info)) {
            Some(response) => response.map(DeadlineBody::message),
            None => {
                let mut failure = Failure::of(&**error);
                failure.expired &= blames_caller;
                if earlier.is_none() {
                    failure.log_if_foreign(&**error);
                }
                let mut response = self.refuse(&failure);
                response.extensions_mut().insert(Rendered(error));
                response
            }
        };
        if let Some(mut headers) = earlier {
            Failure::clear(&mut headers);
            headers.extend(std::mem::take(response.headers_mut()));
            *response.headers_mut() = headers;
        }
        response
    }

    pub(crate) fn refuse<B>(&self, failure: &Failure) -> Response<DeadlineBody<B>> {
        let response = failure.response(&self.protocol, &self.dialect, self.expired_status);
        response.map(DeadlineBody::message)
    }
}

/// `render_errors`, for a layer with a `render: Option<Render>` field.
macro_rules! render_errors_method {
    () => {
        /// Lets `render` make the response for an error. Where it returns `None`, the usual answer
        /// is sent.
        #[must_use]
        pub fn render_errors(
            mut self,
            render: impl Fn(
                &$crate::BoxError,
                &$crate::CallInfo,
            ) -> Option<http::Response<bytes::Bytes>>
            + Send
            + Sync
            + 'static,
        ) -> Self {
            self.render = Some($crate::util::callback::Callback(std::sync::Arc::new(render)));
            self
        }
    };
}

pub(crate) use render_errors_method;
