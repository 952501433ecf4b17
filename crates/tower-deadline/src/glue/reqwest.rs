//! reqwest's request, through every layer.

use std::{
    borrow::Cow,
    mem,
    pin::Pin,
    sync::{Arc, LazyLock},
    task::{Context, Poll, ready},
    time::Duration,
};

use http::{Extensions, HeaderMap, Method, StatusCode, Uri};
use reqwest::{Body, Request, RequestBuilder, Response, ResponseBuilderExt, Url};
use tower_service::Service;

use crate::{
    context::current,
    deadline::{
        Deadline,
        error::Error,
        request::{CallInfo, CallTimeout, HasDeadline, Target, store},
        sources::BoxError,
    },
    policy::{
        preset::Inspect,
        repeat::{
            Original, Repeatable,
            body::{Kept, Replayable},
            recording::Recording,
        },
    },
    sender::{self, SenderDeadline, SenderDeadlineLayer, service::Outgoing},
    util::{Seal, Sealed},
    wire::dialect,
};

/// Sends a reqwest request under the current deadline. It needs the `reqwest` feature.
///
/// ```no_run
/// use tower_deadline::{BoxError, RequestBuilderExt};
///
/// # async fn fetch(client: reqwest::Client) -> Result<String, BoxError> {
/// let response = client.get("http://localhost:8080/").send_with_deadline().await?;
/// Ok(response.text().await?)
/// # }
/// ```
///
/// For other settings or more layers, use the `reqwest::Client` as the inner service of a stack,
/// and call that with a `reqwest::Request`.
pub trait RequestBuilderExt: Sealed {
    /// Like `send`, through a default [`SenderDeadlineLayer`] that obeys the [`Switch`](crate::Switch) of the
    /// current request's receiver.
    fn send_with_deadline(self) -> impl Future<Output = Result<Response, BoxError>> + Send;

    /// The same with a concrete error, which `?` can turn into an `anyhow::Error`.
    fn send_by_deadline(self) -> impl Future<Output = Result<Response, SendError>> + Send;

    /// Like `build`, for a request that brings its own limit to the timeouts of a stack.
    ///
    /// # Errors
    ///
    /// As for `build`.
    fn build_with_call_timeout(self, timeout: CallTimeout) -> reqwest::Result<Request>;
}

/// The error of [`RequestBuilderExt::send_by_deadline`], and of the sender as a `reqwest-middleware`. Its
/// source is this crate's error or reqwest's.
#[derive(Debug)]
pub struct SendError(pub(super) BoxError);

impl std::fmt::Display for SendError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match Error::find(&self.0) {
            Some(error) => write!(f, "the request failed: {}", error.kind().summary()),
            None => f.write_str("the request failed"),
        }
    }
}

impl std::error::Error for SendError {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        Some(&*self.0)
    }
}

impl RequestBuilderExt for RequestBuilder {
    async fn send_with_deadline(self) -> Result<Response, BoxError> {
        static LAYERS: LazyLock<[Arc<SenderDeadlineLayer>; 2]> = LazyLock::new(|| {
            [true, false].map(|on| SenderDeadlineLayer::new().propagate(on).into())
        });
        let is_off = current::received().is_some_and(|it| it.is_switched_off);
        let (client, request) = self.build_split();
        // A `reqwest::Client` is always ready.
        LAYERS[usize::from(is_off)].shared(client).call(request?).await
    }

    async fn send_by_deadline(self) -> Result<Response, SendError> {
        self.send_with_deadline().await.map_err(SendError)
    }

    fn build_with_call_timeout(self, timeout: CallTimeout) -> reqwest::Result<Request> {
        let mut request = self.build()?;
        request.with_extensions(|extensions| extensions.insert(timeout));
        Ok(request)
    }
}

/// The deadline is in the request's extensions. reqwest lets them be reached only by taking the
/// request apart, so `deadline`, which cannot do that, is `None` for a body that is a stream.
impl HasDeadline for Request {
    fn deadline(&self) -> Option<Deadline> {
        self.try_clone()?.read_deadline()
    }

    fn set_deadline(&mut self, deadline: Option<Deadline>) {
        self.with_extensions(|extensions| store(extensions, deadline));
        if deadline.is_none() {
            dialect::strip(self.headers_mut(), &[]);
        }
    }

    fn read_deadline(&mut self) -> Option<Deadline> {
        self.with_extensions(|extensions| extensions.get().copied())?
    }

    fn call_timeout(&self) -> Option<CallTimeout> {
        self.try_clone()?.read_call_timeout()
    }

    fn read_call_timeout(&mut self) -> Option<CallTimeout> {
        self.with_extensions(|extensions| extensions.get().copied())?
    }

    fn header_map(&self) -> Option<&HeaderMap> {
        Some(self.headers())
    }

    fn target(&self) -> Target<'_> {
        let url = self.url();
        Target {
            destination: url.host_str().map(|host| (host, url.port())),
            matched: None,
            rpc: crate::wire::protocol::rpc(self.method(), url.path(), self.headers()),
        }
    }

    fn with_extensions<T>(&mut self, access: impl FnOnce(&mut Extensions) -> T) -> Option<T> {
        // The conversions parse the URL, and can fail. This one is short, and cannot.
        static STAND_IN: LazyLock<Url> = LazyLock::new(|| "a://a".parse().expect("a valid URL"));
        let url = mem::replace(self.url_mut(), STAND_IN.clone());
        let body = self.body_mut().take();
        let shell = mem::replace(self, Self::new(Method::GET, url.clone()));
        let mut shell = http::Request::try_from(shell).expect("a valid URI");
        let output = access(shell.extensions_mut());
        *self = shell.try_into().expect("a valid URL");
        (*self.url_mut(), *self.body_mut()) = (url, body);
        Some(output)
    }

    fn call_info(&self) -> CallInfo {
        CallInfo::new(self.method().clone(), Outgoing::uri(self).into_owned())
    }
}

impl Outgoing for Request {
    fn headers(&mut self) -> &mut HeaderMap {
        self.headers_mut()
    }

    fn uri(&self) -> Cow<'_, Uri> {
        Cow::Owned(self.url().as_str().parse().unwrap_or_default())
    }
}

type Sent = Pin<Box<dyn Future<Output = Result<http::Response<Body>, BoxError>> + Send>>;

impl<S> Service<Request> for SenderDeadline<S>
where
    S: Service<Request, Response = Response, Error: Into<BoxError>, Future: Send + 'static>,
{
    type Response = Response;
    type Error = BoxError;
    type Future = ReqwestFuture;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.poll_inner(cx)
    }

    fn call(&mut self, request: Request) -> ReqwestFuture {
        ReqwestFuture(Box::pin(self.send(request, |inner, request| -> Sent {
            let response = inner.call(request);
            Box::pin(async move { Ok(into_http(response.await.map_err(Into::into)?)) })
        })))
    }
}

/// Converts a response so that its URL survives the way back.
fn into_http(response: Response) -> http::Response<Body> {
    let url: Url = response.url().clone();
    let mut response = http::Response::from(response);
    if let Some(extensions) = http::Response::builder().url(url).extensions_mut() {
        response.extensions_mut().extend(std::mem::take(extensions));
    }
    response
}

/// The future of a [`SenderDeadline`] around a `reqwest::Client`.
pub struct ReqwestFuture(Pin<Box<sender::ResponseFuture<Sent>>>);

opaque_debug!(ReqwestFuture);

impl Future for ReqwestFuture {
    type Output = Result<Response, BoxError>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let response = ready!(self.0.as_mut().poll(cx))?;
        Poll::Ready(Ok(response.map(Body::wrap).into()))
    }
}

impl Inspect<Response> for Request {
    const SEAL: Seal = Seal;

    const FOLLOWS_REDIRECTS: bool = true;

    fn request_head(&self) -> Option<(&Method, &HeaderMap)> {
        Some((self.method(), self.headers()))
    }

    fn may_stream(&self) -> bool {
        self.body().is_some_and(|body| body.as_bytes().is_none())
    }

    fn response_head(response: &Response) -> Option<(StatusCode, &HeaderMap)> {
        Some((response.status(), response.headers()))
    }
}

/// A request that can be cloned, and the recording of its body if that is a stream.
pub struct Copyable(Request, Option<Kept<Body>>);

opaque_debug!(Copyable);

impl Sealed for Copyable {}

impl Sealed for Request {}

impl Sealed for RequestBuilder {}

impl Repeatable for Request {
    type Attempt = Self;
    type Original = Copyable;

    fn split(mut self, keep: Option<usize>) -> (Self, Option<Copyable>) {
        let size = self.body().map_or(0, |body| http_body::Body::size_hint(body).lower());
        let keep = keep.filter(|limit| size <= *limit as u64);
        let stream = self.body_mut().take_if(|body| body.as_bytes().is_none());
        let (first, kept) = stream.map(|stream| Body::record(stream, keep)).unzip();
        let kept = kept.flatten();
        if let Some(upload) = kept.as_ref().and_then(Kept::upload) {
            self.with_extensions(|extensions| extensions.insert(upload));
        }
        let head = keep.and_then(|_| self.try_clone());
        if first.is_some() {
            *self.body_mut() = first;
        }
        (self, head.map(|head| Copyable(head, kept)))
    }

    fn stated_limit(&self) -> Option<Duration> {
        dialect::outgoing_limit(self.headers(), &[])
    }
}

impl Original for Copyable {
    type Attempt = Request;

    fn call_info(&self) -> CallInfo {
        self.0.call_info()
    }

    fn headers(&self) -> Option<&HeaderMap> {
        Some(self.0.headers())
    }

    fn headers_mut(&mut self) -> Option<&mut HeaderMap> {
        Some(self.0.headers_mut())
    }

    fn attempt(&self, _: u32) -> Option<Request> {
        let mut request = self.0.try_clone()?;
        if let Some(kept) = &self.1 {
            *request.body_mut() = Some(kept.again()?);
        }
        Some(request)
    }

    fn recording(&self) -> Option<&Recording> {
        self.1.as_ref()?.recording()
    }
}

impl Replayable for Body {
    type Replay = Self;

    fn record(body: Self, keep: Option<usize>) -> (Self, Option<Kept<Self>>) {
        Kept::recorded(body, keep, Self::wrap)
    }
}
