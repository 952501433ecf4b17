//! What is left of a request once its response head has been returned.

use std::{
    mem,
    task::{Context, Poll, Waker, ready},
    time::Duration,
};

use bytes::Bytes;
use http::{
    HeaderMap, Response,
    header::{CONTENT_ENCODING, CONTENT_LENGTH},
};
use http_body::{Body, Frame};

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
    kit::report::Report,
    telemetry::site::Site,
    util::{rarely, sync::register},
    wire::{answer::Failure, envelope::Envelopes, protocol::Protocol, transport},
};

/// The limits on one response body, and those who are told how it ends.
pub(crate) struct Watch {
    limit: Limit,
    pub(super) scope: Scope,
    report: Report,
    source: Source,
    /// The bytes that a server has yet to write, or `u64::MAX` if it does not know. It drops the body after
    /// the last of them, without asking for its end.
    owed: u64,
    is_unpolled: bool,
    /// How a failure is told. `Http` is the way that has no last frame: an error.
    protocol: Protocol,
    envelopes: Envelopes,
    /// A body that is there at once needs none of this.
    waits: Option<Box<Waits>>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Source {
    /// The body is work, which starts with its first poll.
    Handler,
    /// A gRPC client takes a code from an error.
    Server { is_grpc: bool },
}

#[derive(Default)]
struct Waits {
    observers: Observers,
    /// The longest wait for one frame, and the layer that set it.
    idle: Option<(Duration, Site)>,
    /// When the reader began to wait for the next frame, and how to wake it.
    awaited_since: Option<Moment>,
    reader: Option<Waker>,
    is_stalled: bool,
    timer: Timer,
}

impl Watch {
    #[inline]
    pub(crate) fn new(limit: Limit, mut scope: Scope, report: Report, source: Source) -> Self {
        scope.set_deadline(limit.deadline);
        let (owed, is_unpolled, envelopes) = (u64::MAX, true, Envelopes::default());
        Self {
            limit,
            scope,
            report,
            source,
            owed,
            is_unpolled,
            protocol: Protocol::Http,
            envelopes,
            waits: None,
        }
    }

    /// Adds `observers`, and the longest wait for one frame.
    #[inline(always)]
    pub(crate) fn add(&mut self, observers: Observers, idle: Option<(Duration, Site)>) {
        if !observers.is_empty() || idle.is_some() {
            self.waits = Some(Box::new(Waits { observers, idle, ..Waits::default() }));
        }
    }

    /// Takes note of how much a server will write of `response`, to a request that `is_head` or is not.
    #[inline(always)]
    pub(crate) fn owe(&mut self, response: &Response<impl Body>, is_head: bool) {
        let declared = || response.headers().get(CONTENT_LENGTH)?.to_str().ok()?.parse().ok();
        self.owed = match is_head || matches!(response.status().as_u16(), 204 | 304) {
            true => 0,
            false => response.body().size_hint().exact().or_else(declared).unwrap_or(u64::MAX),
        };
    }

    /// Has a failure told in `protocol`'s way, if `response` leaves room for that.
    #[inline]
    pub(super) fn end_as(&mut self, protocol: Protocol, response: &mut Response<impl Body>) {
        // Trailers that come short of a declared length are malformed HTTP/2, and gRPC needs none.
        if protocol == Protocol::Grpc {
            response.headers_mut().remove(CONTENT_LENGTH);
            self.owed = u64::MAX;
        }
        // A status cannot be appended to bytes that are counted or compressed.
        let is_sealed = || {
            response.body().size_hint().exact().is_some()
                || response.headers().contains_key(CONTENT_LENGTH)
                || response.headers().contains_key(CONTENT_ENCODING)
        };
        if !(matches!(protocol, Protocol::GrpcWeb | Protocol::ConnectStream) && is_sealed()) {
            self.protocol = protocol;
        }
    }

    #[inline]
    pub(super) fn deadline(&self) -> Option<Deadline> {
        self.limit.deadline
    }

    #[inline]
    pub(super) fn is_observed(&self) -> bool {
        self.waits.as_ref().is_some_and(|it| !it.observers.is_empty())
    }

    #[inline]
    pub(super) fn is_work(&self) -> bool {
        self.source == Source::Handler
    }

    /// Whether the server has had all that it is going to write.
    #[inline]
    pub(super) fn is_delivered(&self) -> bool {
        self.owed == 0
    }

    /// The reader's timer goes with this watch. So whoever else ends the body has to wake the reader.
    pub(super) fn take_reader(&mut self) -> Option<Waker> {
        self.waits.as_mut()?.reader.take()
    }

    pub(super) fn is_awaited(&self) -> bool {
        self.waits.as_ref().is_some_and(|it| it.awaited_since.is_some())
    }

    #[inline]
    pub(super) fn ends_with_trailers(&self) -> bool {
        self.protocol == Protocol::Grpc
    }

    /// Before a poll of the body. Fails if that would start its work, and it is too late for that.
    #[inline]
    pub(super) fn start(&mut self) -> Result<(), BoxError> {
        let starts_work = mem::take(&mut self.is_unpolled) && self.is_work();
        if starts_work && self.is_late() { Err(self.expired()) } else { Ok(()) }
    }

    #[inline]
    fn is_late(&self) -> bool {
        self.deadline().is_some_and(Deadline::is_expired)
    }

    /// Lets `data` pass, unless a limit has run out.
    #[inline]
    pub(super) fn pass(&mut self, data: &Bytes, cx: &Context<'_>) -> Result<(), BoxError> {
        self.check_shutdown(cx)?;
        if self.is_late() {
            return Err(self.expired());
        }
        self.waits.iter_mut().for_each(|it| (it.awaited_since, it.reader) = (None, None));
        self.owed = self.owed.saturating_sub(data.len() as u64);
        if self.protocol.has_envelopes() {
            self.envelopes.advance(data);
        }
        Ok(())
    }

    #[inline]
    fn check_shutdown(&mut self, cx: &Context<'_>) -> Result<(), BoxError> {
        let closed = || Error::raised(ErrorKind::Closed, self.limit.site.name()).into();
        if self.scope.poll_abandoned(cx).is_ready() { Err(rarely(closed)) } else { Ok(()) }
    }

    /// Whether `error` is a peer's reset of the stream for the deadline that has just passed.
    pub(super) fn is_echo(&self, error: &BoxError) -> bool {
        self.is_late()
            && Error::find(error).is_none()
            && find_source::<hyper::Error>(&**error).is_some()
    }

    /// Ready with an error once the reader has waited for as long as it may.
    pub(super) fn poll_limits(&mut self, cx: &mut Context<'_>) -> Poll<BoxError> {
        if let Err(closed) = self.check_shutdown(cx) {
            return Poll::Ready(closed);
        }
        let (now, deadline, waits) =
            (Moment::now(), self.deadline(), self.waits.get_or_insert_default());
        let since = *waits.awaited_since.get_or_insert(now);
        register(&mut waits.reader, cx.waker());
        let idle_until = waits.idle.map(|(idle, _)| Deadline::on(since).plus(idle));
        let Some(until) = earliest(deadline, idle_until) else {
            return Poll::Pending;
        };
        if until.moment() > now {
            ready!(waits.timer.poll(until, cx));
        }
        let (idle, limit) = (waits.idle.filter(|_| deadline != Some(until)), self.limit);
        // A stream that is flowing when a timeout cuts it has not stalled.
        waits.is_stalled =
            idle.is_some() || (limit.is_own && now.since(since) >= since.since(limit.since));
        let Some((idle, site)) = idle else { return Poll::Ready(self.expired()) };
        let error = Error::raised(ErrorKind::Timeout, site.name()).with_limit(idle);
        let error = error.with_note("the response body was silent for that long");
        self.report.failed(&error);
        Poll::Ready(error.into())
    }

    #[cold]
    pub(super) fn expired(&self) -> BoxError {
        self.limit.expired().into()
    }

    #[inline]
    pub(crate) fn complete(&mut self, trailers: Option<&HeaderMap>) {
        self.scope.finish();
        self.waits.iter_mut().for_each(|it| it.observers.ended(Ending::Complete(trailers)));
    }

    /// Reports `error`, and gives the frame or the error that ends the stream.
    #[cold]
    pub(super) fn fail(mut self, mut error: BoxError) -> Result<Frame<Bytes>, BoxError> {
        let limit = self.limit;
        limit.blame(&mut error);
        self.report.ended(&*error, &limit);
        if limit.find_in(&*error).is_some() {
            self.scope.cancel(CancelReason::Expired);
        }
        if let Some(waits) = &mut self.waits {
            waits.observers.ended(if waits.is_stalled {
                Ending::Stalled(&error)
            } else {
                Ending::Failed(&error)
            });
        }
        let failure = Failure::of(&*error);
        match (failure.last_frame(self.protocol), Error::find(&error)) {
            (Some(frame), _) if self.envelopes.can_end() => {
                failure.log_if_foreign(&*error);
                Ok(frame)
            }
            // Inside a message there is no room for a status. hyper resets the stream with the
            // reason that it finds among the sources, and gRPC's for an expiry is CANCEL.
            (Some(_), Some(own)) if own.kind().is_about_time() => {
                Err(own.clone().with_cause(h2::Error::from(h2::Reason::CANCEL)).into())
            }
            (_, None) if matches!(self.source, Source::Server { is_grpc: true }) => {
                Err(transport::with_grpc_code(error))
            }
            _ => Err(error),
        }
    }
}
