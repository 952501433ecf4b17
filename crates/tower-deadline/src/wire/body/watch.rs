//! What is left of a request once its response head has been returned.

use std::{
    mem,
    pin::Pin,
    task::{Context, Poll, Waker, ready},
    time::Duration,
};

use bytes::Bytes;
use http::{
    HeaderMap, Response,
    header::{CONTENT_ENCODING, CONTENT_LENGTH},
};
use http_body::{Body, Frame};
use tracing::Span;

use crate::{
    context::{
        limit::Limit,
        observer::{Ending, Observers},
        record::CancelReason,
        scope::Scope,
        timer::Timer,
    },
    deadline::{
        Deadline,
        clock::Moment,
        earliest,
        error::Error,
        kind::ErrorKind,
        sources::{BoxError, find_source},
    },
    telemetry::{report::Report, site::Site},
    util::sync::register,
    wire::{answer::Failure, envelope::Envelopes, protocol::Protocol, transport},
};

/// The limits on one response body, and those who are told how it ends.
pub(crate) struct Watch {
    limit: Limit,
    pub(super) scope: Scope,
    report: Report,
    span: Span,
    observers: Observers,
    /// The longest wait for one frame, and the layer that set it.
    idle: Option<(Duration, Site)>,
    /// When the reader began to wait for the next frame, and how to wake it.
    awaited_since: Option<Moment>,
    reader: Option<Waker>,
    /// The bytes that a server has yet to write, if it knows. It drops the body after the last of them,
    /// without asking for its end.
    owed: Option<u64>,
    is_stalled: bool,
    /// The body is a handler's, and so is work. That starts with its first poll.
    is_work: bool,
    is_unstarted: bool,
    /// How a failure is told. `Http` is the way that has no last frame: an error.
    protocol: Protocol,
    envelopes: Envelopes,
    /// The reader is a gRPC client, which takes a code from the error.
    is_for_grpc_client: bool,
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
            observers: Observers::default(),
            idle: None,
            awaited_since: None,
            reader: None,
            owed: None,
            is_stalled: false,
            is_work: false,
            is_unstarted: false,
            protocol: Protocol::Http,
            envelopes: Envelopes::default(),
            is_for_grpc_client: false,
            timer: Timer::default(),
        }
    }

    pub(crate) fn observed_by(mut self, observers: Observers) -> Self {
        self.observers = observers;
        self
    }

    /// For a handler's `response`, to a request that `is_head` or is not.
    pub(crate) fn of_handler(mut self, response: &Response<impl Body>, is_head: bool) -> Self {
        let declared = || response.headers().get(CONTENT_LENGTH)?.to_str().ok()?.parse().ok();
        let has_none = is_head || matches!(response.status().as_u16(), 204 | 304);
        self.owed =
            if has_none { Some(0) } else { declared().or(response.body().size_hint().exact()) };
        (self.is_work, self.is_unstarted) = (true, true);
        self
    }

    pub(crate) fn for_grpc_client(mut self, is_grpc: bool) -> Self {
        self.is_for_grpc_client = is_grpc;
        self
    }

    pub(crate) fn with_idle_limit(mut self, idle: Option<(Duration, Site)>) -> Self {
        self.idle = idle;
        self
    }

    /// Has a failure told in `protocol`'s way, if `response` leaves room for that.
    pub(super) fn end_as(&mut self, protocol: Protocol, response: &mut Response<impl Body>) {
        // Trailers that come short of a declared length are malformed HTTP/2, and gRPC needs none.
        if protocol == Protocol::Grpc {
            response.headers_mut().remove(CONTENT_LENGTH);
            self.owed = None;
        }
        // A status cannot be appended to bytes that are counted or compressed.
        let is_sealed = || {
            response.body().size_hint().exact().is_some()
                || response.headers().contains_key(CONTENT_LENGTH)
                || response.headers().contains_key(CONTENT_ENCODING)
        };
        if !(matches!(protocol, Protocol::GrpcWeb(_) | Protocol::ConnectStream(_)) && is_sealed()) {
            self.protocol = protocol;
        }
    }

    pub(super) fn deadline(&self) -> Option<Deadline> {
        self.limit.deadline
    }

    pub(super) fn is_observed(&self) -> bool {
        !self.observers.is_empty()
    }

    /// Whether to poll the body now would be to start its work after the deadline.
    fn is_too_late_to_start(&mut self) -> bool {
        mem::take(&mut self.is_unstarted) && self.deadline().is_some_and(Deadline::is_expired)
    }

    pub(super) fn is_work(&self) -> bool {
        self.is_work
    }

    /// Whether the server has had all that it is going to write.
    pub(super) fn is_delivered(&self) -> bool {
        self.owed == Some(0)
    }

    /// The reader's timer goes with this watch. So whoever else ends the body has to wake the reader.
    pub(super) fn take_reader(&mut self) -> Option<Waker> {
        self.reader.take()
    }

    pub(super) fn is_awaited(&self) -> bool {
        self.awaited_since.is_some()
    }

    pub(super) fn ends_with_trailers(&self) -> bool {
        self.protocol == Protocol::Grpc
    }

    /// The next frame of `body`, or an error once a limit has run out.
    pub(super) fn poll<B>(
        &mut self,
        mut body: Pin<&mut B>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>>
    where
        B: Body<Data = Bytes, Error: Into<BoxError>>,
    {
        if self.is_too_late_to_start() {
            return Poll::Ready(Some(Err(self.expired())));
        }
        let frame = self.scope.enter(|| body.as_mut().poll_frame(cx));
        // The end of a body counts even when it is read late, since nothing was lost.
        let frame = match frame.map_err(Into::into) {
            Poll::Ready(Some(Ok(frame))) if frame.is_data() => Some(frame),
            Poll::Ready(Some(Err(error))) if self.is_echo(&error) => None,
            Poll::Ready(end) => return Poll::Ready(end),
            Poll::Pending => None,
        };
        if self.scope.poll_abandoned(cx).is_ready() {
            let closed = Error::raised(ErrorKind::Closed, self.limit.site.name());
            return Poll::Ready(Some(Err(closed.into())));
        }
        Poll::Ready(Some(match frame {
            None => Err(ready!(self.poll_limits(cx))),
            Some(_) if self.deadline().is_some_and(Deadline::is_expired) => Err(self.expired()),
            Some(frame) => {
                (self.awaited_since, self.reader) = (None, None);
                let len = frame.data_ref().map_or(0, |data| data.len() as u64);
                self.owed = self.owed.map(|owed| owed.saturating_sub(len));
                if let Some(data) = frame.data_ref().filter(|_| self.protocol.has_envelopes()) {
                    self.envelopes.advance(data);
                }
                Ok(frame)
            }
        }))
    }

    /// Whether `error` is a peer's reset of the stream for the deadline that has just passed.
    fn is_echo(&self, error: &BoxError) -> bool {
        self.deadline().is_some_and(Deadline::is_expired)
            && Error::find(error).is_none()
            && find_source::<hyper::Error>(&**error).is_some()
    }

    /// Ready with an error once the reader has waited for as long as it may.
    fn poll_limits(&mut self, cx: &mut Context<'_>) -> Poll<BoxError> {
        let now = Moment::now();
        let since = *self.awaited_since.get_or_insert(now);
        register(&mut self.reader, cx.waker());
        let idle_until = self.idle.map(|(idle, _)| Deadline::on(since).plus(idle));
        let Some(until) = earliest(self.deadline(), idle_until) else {
            return Poll::Pending;
        };
        if until.moment() > now {
            ready!(self.timer.poll(until, cx));
        }
        match self.idle.filter(|_| self.deadline() != Some(until)) {
            Some((idle, site)) => {
                self.is_stalled = true;
                let error = Error::raised(ErrorKind::Timeout, site.name()).with_limit(idle);
                let error = error.with_note("the response body was silent for that long");
                self.report.failed(&error, &self.span);
                Poll::Ready(error.into())
            }
            None => {
                // A stream that is flowing when a timeout cuts it has not stalled.
                self.is_stalled =
                    self.limit.is_own() && now.since(since) >= since.since(self.limit.since);
                Poll::Ready(self.expired())
            }
        }
    }

    pub(super) fn expired(&self) -> BoxError {
        self.limit.expired().into()
    }

    pub(super) fn complete(&mut self, trailers: Option<&HeaderMap>) {
        self.scope.finish();
        self.observers.ended(Ending::Complete(trailers));
    }

    /// Reports `error`, and gives the frame or the error that ends the stream.
    #[cold]
    pub(super) fn fail(mut self, error: BoxError) -> Result<Frame<Bytes>, BoxError> {
        let error = self.limit.blame(error);
        self.limit.report(&*error, &mut self.report, &self.span);
        if self.limit.find_in(&*error).is_some() {
            self.scope.cancel(CancelReason::Expired);
        }
        let ending = if self.is_stalled { Ending::Stalled } else { Ending::Failed };
        self.observers.ended(ending(&error));
        let failure = Failure::of(&*error);
        match (failure.last_frame(&self.protocol), Error::find(&error)) {
            (Some(frame), _) if self.envelopes.can_end() => {
                failure.log_if_foreign(&*error);
                Ok(frame)
            }
            // Inside a message there is no room for a status. hyper resets the stream with the
            // reason that it finds among the sources, and gRPC's for an expiry is CANCEL.
            (Some(_), Some(own)) if own.kind().is_about_time() => {
                Err(own.clone().with_cause(h2::Error::from(h2::Reason::CANCEL)).into())
            }
            (_, None) if self.is_for_grpc_client => Err(transport::with_grpc_code(error)),
            _ => Err(error),
        }
    }
}
