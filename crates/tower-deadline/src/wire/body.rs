//! A response body under a deadline.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use http::{
    Response,
    header::{CONTENT_ENCODING, CONTENT_LENGTH},
};
use http_body::{Body, Frame, SizeHint};
use pin_project_lite::pin_project;
use tracing::Span;

use super::{answer::Failure, envelope::Envelopes, protocol::Protocol};
use crate::{
    context::{limit::Limit, record::CancelReason, scope::Scope, timer::Timer},
    deadline::{
        Deadline,
        error::{BoxError, Error, ErrorKind},
    },
    telemetry::report::Report,
};

pin_project! {
    /// The body of a response that came through a receiver, a sender or an error layer.
    ///
    /// It passes on the inner body's frames and size hint, except that a receiver's gRPC response
    /// has no upper bound. Once it is read past the deadline, it drops the inner body and ends in a
    /// way that cannot be taken for success: with the protocol's status, or with an error. It is
    /// `Unpin` if `B` is.
    pub struct DeadlineBody<B> {
        #[pin]
        inner: Option<B>,
        // The whole body of an answer that a layer made.
        message: Bytes,
        watch: Option<Watch>,
    }

    impl<B> PinnedDrop for DeadlineBody<B> {
        fn drop(this: Pin<&mut Self>) {
            let mut this = this.project();
            if let Some(watch) = this.watch {
                watch.scope.clean_up(|| this.inner.set(None));
            }
        }
    }
}

opaque_debug!(DeadlineBody<B>);

/// What is left of a request once its response head has been returned.
pub(crate) struct Watch {
    limit: Limit,
    scope: Scope,
    report: Report,
    span: Span,
    /// How a failure is told. `Http` is the way that has no last frame: an error.
    protocol: Protocol,
    envelopes: Envelopes,
    timer: Timer,
}

impl Watch {
    pub(crate) fn new(limit: Limit, mut scope: Scope, report: Report, span: Span) -> Self {
        scope.set_deadline(limit.deadline);
        Self {
            limit,
            scope,
            report,
            span,
            protocol: Protocol::Http,
            envelopes: Envelopes::default(),
            timer: Timer::default(),
        }
    }

    /// Wraps the body of `response`, to end as `protocol` ends a failed stream.
    pub(crate) fn over<B: Body>(
        mut self,
        mut response: Response<B>,
        protocol: Protocol,
    ) -> Response<DeadlineBody<B>> {
        if response.body().is_end_stream() {
            self.scope.finish();
            return response.map(DeadlineBody::plain);
        }
        // Trailers that come short of a declared length are malformed HTTP/2, and gRPC needs none.
        if protocol == Protocol::Grpc {
            response.headers_mut().remove(CONTENT_LENGTH);
        }
        // A status cannot be appended to bytes that are counted or compressed.
        let is_sealed = || {
            response.body().size_hint().exact().is_some()
                || response.headers().contains_key(CONTENT_LENGTH)
                || response.headers().contains_key(CONTENT_ENCODING)
        };
        if !(is_enveloped(&protocol) && is_sealed()) {
            self.protocol = protocol;
        }
        response.map(|body| DeadlineBody {
            inner: Some(body),
            message: Bytes::new(),
            watch: Some(self),
        })
    }

    fn poll<B>(&mut self, mut body: Pin<&mut B>, cx: &mut Context<'_>) -> Poll<Polled>
    where
        B: Body<Data = Bytes, Error: Into<BoxError>>,
    {
        let frame = self.scope.enter(|| body.as_mut().poll_frame(cx));
        // The end of a body counts even when it is read late, since nothing was lost.
        let frame = match frame.map_err(Into::into) {
            Poll::Ready(Some(Ok(frame))) if frame.is_data() => Some(frame),
            Poll::Ready(end) => return Poll::Ready(end),
            Poll::Pending => None,
        };
        if self.scope.poll_abandoned(cx).is_ready() {
            let closed = Error::raised(ErrorKind::Closed, self.limit.site.name());
            return Poll::Ready(Some(Err(closed.into())));
        }
        match (frame, self.limit.deadline) {
            (Some(frame), deadline) if !deadline.is_some_and(Deadline::is_expired) => {
                if let Some(data) = frame.data_ref().filter(|_| is_enveloped(&self.protocol)) {
                    self.envelopes.advance(data);
                }
                return Poll::Ready(Some(Ok(frame)));
            }
            (Some(_), _) => {}
            (None, Some(deadline)) if deadline.is_expired() => {}
            (None, None) => return Poll::Pending,
            (None, Some(deadline)) => ready!(self.timer.poll(deadline, cx)),
        }
        Poll::Ready(Some(Err(self.limit.expired().into())))
    }

    #[cold]
    fn fail(mut self, error: BoxError) -> Result<Frame<Bytes>, BoxError> {
        let error = self.limit.blame(error);
        self.limit.report(&*error, &mut self.report, &self.span);
        if self.limit.find_in(&*error).is_some() {
            self.scope.cancel(CancelReason::Expired);
        }
        let failure = Failure::of(&*error);
        match failure.last_frame(&self.protocol) {
            Some(frame) if self.envelopes.can_end() => {
                failure.log_if_foreign(&*error);
                Ok(frame)
            }
            _ => Err(error),
        }
    }
}

type Polled = Option<Result<Frame<Bytes>, BoxError>>;

fn is_enveloped(protocol: &Protocol) -> bool {
    matches!(protocol, Protocol::GrpcWeb(_) | Protocol::ConnectStream(_))
}

impl<B> DeadlineBody<B> {
    pub(crate) fn plain(body: B) -> Self {
        Self { inner: Some(body), message: Bytes::new(), watch: None }
    }

    pub(crate) fn message(message: Bytes) -> Self {
        Self { inner: None, message, watch: None }
    }
}

/// An empty body.
impl<B> Default for DeadlineBody<B> {
    fn default() -> Self {
        Self::message(Bytes::new())
    }
}

impl<B: Body<Data = Bytes, Error: Into<BoxError>>> Body for DeadlineBody<B> {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Polled> {
        let mut this = self.project();
        let Some(mut inner) = this.inner.as_mut().as_pin_mut() else {
            let message = std::mem::take(this.message);
            return Poll::Ready((!message.is_empty()).then(|| Ok(Frame::data(message))));
        };
        let Some(watch) = this.watch else {
            return inner.poll_frame(cx).map_err(Into::into);
        };
        Poll::Ready(match ready!(watch.poll(inner.as_mut(), cx)) {
            Some(Ok(frame)) if frame.is_data() && !inner.is_end_stream() => Some(Ok(frame)),
            Some(Err(error)) => {
                watch.scope.clean_up(|| this.inner.set(None));
                this.watch.take().map(|watch| watch.fail(error))
            }
            last => {
                watch.scope.finish();
                *this.watch = None;
                last
            }
        })
    }

    fn is_end_stream(&self) -> bool {
        let is_empty = self.message.is_empty();
        self.inner.as_ref().map_or(is_empty, Body::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        let message = || SizeHint::with_exact(self.message.len() as u64);
        let hint = self.inner.as_ref().map_or_else(message, Body::size_hint);
        if self.watch.as_ref().is_none_or(|watch| watch.protocol != Protocol::Grpc) {
            return hint;
        }
        // From an exact hint, the server would declare the length again.
        let mut open_ended = SizeHint::new();
        open_ended.set_lower(hint.lower());
        open_ended
    }
}
