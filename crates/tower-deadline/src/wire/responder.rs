//! Answering a failed request, for the receiver and the error layer.

use std::{mem, sync::Arc};

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode, header::CONTENT_TYPE};

use super::{
    answer::{Failure, Style},
    body::DeadlineBody,
    dialect::Dialect,
    protocol::Protocol,
    rendered::Rendered,
    survey::Survey,
};
use crate::{
    deadline::{
        request::{CallInfo, HasDeadline},
        sources::BoxError,
    },
    util::callback::Callback,
};

type Render = Callback<dyn Fn(&BoxError, &CallInfo) -> Option<Response<Bytes>> + Send + Sync>;
type MakeBody = Callback<dyn Fn(StatusCode, &str) -> Bytes + Send + Sync>;

/// The application's part in a layer's answers.
#[derive(Clone, Debug, Default)]
pub(crate) struct Custom {
    pub(crate) render: Option<Render>,
    /// With its content type.
    pub(crate) body: Option<(HeaderValue, MakeBody)>,
}

/// An error that is to be answered.
pub(crate) enum Failed {
    New(BoxError),
    /// With the headers of an earlier answer, to which layers on the way out may have added.
    Answered(Arc<BoxError>, Box<HeaderMap>),
}

impl Failed {
    /// `error`, which is to be answered in place of `response`.
    pub(crate) fn replacing<B>(response: &mut Response<B>, error: Arc<BoxError>) -> Self {
        Self::Answered(error, Box::new(mem::take(response.headers_mut())))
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
#[derive(Default)]
pub(crate) struct Responder {
    pub(crate) style: Style,
    echo: Option<Box<HeaderValue>>,
    custom: Option<Arc<Custom>>,
    /// For `render`.
    call: Option<Box<CallInfo>>,
}

impl Responder {
    #[inline(always)]
    pub(crate) fn new<B>(
        request: &Request<B>,
        survey: &Survey<'_>,
        custom: Option<&Arc<Custom>>,
    ) -> Self {
        let (protocol, is_userver) =
            (survey.protocol(), matches!(survey.shortest(), Some((_, Dialect::Userver))));
        Self {
            style: Style { protocol, is_userver, expired_status: None },
            echo: survey.echo(protocol).cloned().map(Box::new),
            custom: custom.cloned(),
            call: custom.filter(|it| it.render.is_some()).map(|_| Box::new(request.call_info())),
        }
    }

    /// `blames_caller` says whether an expiry is that of the caller's own deadline. An answer `is_inner` if
    /// a layer of ours further out may see it.
    #[cold]
    pub(crate) fn answer<B>(
        &self,
        failed: Failed,
        blames_caller: bool,
        is_inner: bool,
    ) -> Response<DeadlineBody<B>> {
        let error = failed.error();
        let mut failure = Failure::of(&**error);
        failure.expired &= blames_caller;
        let own = self.rendered(error, &failure);
        let is_usual = own.is_none() && self.own_body().is_none();
        let mut response = own.unwrap_or_else(|| {
            if let Failed::New(_) = failed {
                failure.log_if_foreign(&**error);
            }
            self.respond(failure)
        });
        let error = match failed {
            Failed::New(error) => is_inner.then(|| Arc::new(error)),
            Failed::Answered(error, mut headers) => {
                Failure::clear(&mut headers);
                headers.extend(mem::take(response.headers_mut()));
                *response.headers_mut() = *headers;
                is_inner.then_some(error)
            }
        };
        error.into_iter().for_each(|error| Rendered::mark(&mut response, error, is_usual));
        response.map(DeadlineBody::message)
    }

    pub(crate) fn refuse<B>(&self, failure: Failure) -> Response<DeadlineBody<B>> {
        self.respond(failure).map(DeadlineBody::message)
    }

    /// The answer of the application's `render`, if it has one that serves this caller.
    fn rendered(&self, error: &BoxError, failure: &Failure) -> Option<Response<Bytes>> {
        let mut response = (self.custom.as_ref()?.render.as_ref()?.0)(error, self.call.as_ref()?)?;
        // In a protocol with statuses of its own, an HTTP answer would lose the one that is known.
        if !failure.is_foreign() && !self.style.protocol.is_answered_by(response.headers()) {
            return None;
        }
        failure.advise(self.style, &mut response);
        Some(response)
    }

    /// The other protocols prescribe their bodies.
    fn own_body(&self) -> Option<&(HeaderValue, MakeBody)> {
        self.custom.as_ref()?.body.as_ref().filter(|_| self.style.protocol == Protocol::Http)
    }

    fn respond(&self, failure: Failure) -> Response<Bytes> {
        let mut response = failure.response(self.style, self.echo.as_deref());
        if let Some((content_type, make)) = self.own_body() {
            *response.body_mut() =
                (make.0)(response.status(), &String::from_utf8_lossy(response.body()));
            response.headers_mut().insert(CONTENT_TYPE, content_type.clone());
        }
        response
    }
}

/// The methods for a layer with a `custom: Option<Arc<Custom>>` field.
macro_rules! answer_methods {
    () => {
        /// Gives each error's answer the application's own body, which `body` makes from the status and the
        /// usual text. The status and the other headers stay, and so do the answers to gRPC and Connect callers.
        ///
        /// ```
        /// let receiver = tower_deadline::ReceiverDeadlineLayer::new().error_body(
        ///     "application/problem+json",
        ///     |status, text| serde_json::json!({ "status": status.as_u16(), "detail": text }).to_string(),
        /// );
        /// ```
        ///
        /// # Panics
        ///
        /// If `content_type` cannot be a header's value.
        #[must_use]
        #[track_caller]
        pub fn error_body<B: Into<bytes::Bytes>>(
            mut self,
            content_type: &str,
            body: impl Fn(http::StatusCode, &str) -> B + Send + Sync + 'static,
        ) -> Self {
            let Ok(content_type) = content_type.parse() else {
                panic!("{content_type:?} is not a content type");
            };
            let body = std::sync::Arc::new(move |status, text: &str| body(status, text).into());
            std::sync::Arc::make_mut(self.custom.get_or_insert_default()).body =
                Some((content_type, $crate::util::callback::Callback(body)));
            self
        }

        /// Lets `render` make the whole response for an error. Where it returns `None`, the usual answer
        /// is sent. For another body alone, use [`error_body`](Self::error_body).
        ///
        /// The marker of the caller's expiry and `Retry-After` are added to it. If the error has a gRPC code, a
        /// gRPC caller gets the response only if that has a `grpc-status`.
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
            std::sync::Arc::make_mut(self.custom.get_or_insert_default()).render =
                Some($crate::util::callback::Callback(std::sync::Arc::new(render)));
            self
        }
    };
}

pub(crate) use answer_methods;
