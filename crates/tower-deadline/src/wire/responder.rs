//! Answering a failed request, for the receiver and the error layer.

use std::{mem, sync::Arc};

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Request, Response};

use super::{
    answer::{Failure, Style},
    body::DeadlineBody,
    dialect::Dialect,
    survey::Survey,
};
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
pub(crate) enum Failed {
    New(BoxError),
    /// With the headers of an earlier answer to it, to which layers on the way out may have added.
    Answered(Arc<BoxError>, Box<HeaderMap>),
}

impl Failed {
    /// The error that `response` was made from, if any.
    #[inline]
    pub(crate) fn take<B>(response: &mut Response<B>) -> Option<Self> {
        let Rendered(error) = response.extensions_mut().remove()?;
        Some(Self::Answered(error, Box::new(mem::take(response.headers_mut()))))
    }

    pub(crate) fn error(&self) -> &BoxError {
        match self {
            Self::New(error) => error,
            Self::Answered(error, _) => error,
        }
    }

    pub(crate) fn replace(&mut self, new: BoxError) {
        match self {
            Self::New(error) => *error = new,
            Self::Answered(error, _) => *error = Arc::new(new),
        }
    }
}

/// What has to be remembered of a request in order to answer it with an error.
pub(crate) struct Responder {
    pub(crate) style: Style,
    echo: Option<Box<HeaderValue>>,
    render: Option<Box<(Render, CallInfo)>>,
}

impl Responder {
    #[inline]
    pub(crate) fn new<B>(
        request: &Request<B>,
        survey: &Survey<'_>,
        render: Option<&Render>,
    ) -> Self {
        let (protocol, is_userver) =
            (survey.protocol(), matches!(survey.shortest(), Some((_, Dialect::Userver))));
        Self {
            style: Style { protocol, is_userver, expired_status: None },
            echo: survey.echo(protocol).cloned().map(Box::new),
            render: render.map(|render| Box::new((render.clone(), request.call_info()))),
        }
    }

    /// `blames_caller` says whether an expiry is that of the caller's own deadline. An answer `may_change` if
    /// a layer of ours further out could make it again.
    #[cold]
    pub(crate) fn answer<B>(
        &self,
        failed: Failed,
        blames_caller: bool,
        may_change: bool,
    ) -> Response<DeadlineBody<B>> {
        let error = failed.error();
        let own = self.render.as_deref().and_then(|(render, info)| (render.0)(error, info));
        let may_change = may_change && own.is_none();
        let mut response = own.unwrap_or_else(|| {
            let mut failure = Failure::of(&**error);
            failure.expired &= blames_caller;
            if let Failed::New(_) = failed {
                failure.log_if_foreign(&**error);
            }
            failure.response(self.style, self.echo.as_deref())
        });
        let error = match failed {
            Failed::New(error) => may_change.then(|| Arc::new(error)),
            Failed::Answered(error, mut headers) => {
                Failure::clear(&mut headers);
                headers.extend(mem::take(response.headers_mut()));
                *response.headers_mut() = *headers;
                may_change.then_some(error)
            }
        };
        error.into_iter().for_each(|error| drop(response.extensions_mut().insert(Rendered(error))));
        response.map(DeadlineBody::message)
    }

    pub(crate) fn refuse<B>(&self, failure: Failure) -> Response<DeadlineBody<B>> {
        failure.response(self.style, self.echo.as_deref()).map(DeadlineBody::message)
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
