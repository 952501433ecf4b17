//! A response body under a deadline.

pub(crate) mod reaper;
pub(crate) mod watch;
mod watched;

use std::{
    mem,
    pin::Pin,
    task::{Context, Poll},
};

use bytes::Bytes;
use http::Response;
use http_body::{Body, Frame, SizeHint};
use pin_project_lite::pin_project;

use self::{
    reaper::{Reaped, Reaper},
    watch::Watch,
    watched::Watched,
};
use crate::{
    deadline::{Deadline, sources::BoxError},
    wire::protocol::Protocol,
};

pin_project! {
    /// The body of a response that came through a receiver, a sender or an error layer.
    ///
    /// It passes on the inner body's frames and size hint, except that a receiver's gRPC response
    /// has no upper bound. At the deadline it drops the inner body, whether or not anyone is reading.
    /// It then ends in a way that cannot be taken for success: with the protocol's status, or with
    /// an error. It is `Unpin` if `B` is.
    pub struct DeadlineBody<B> {
        #[pin]
        kind: Kind<B>,
    }
}

opaque_debug!(DeadlineBody<B>);

pin_project! {
    #[project = KindProj]
    enum Kind<B> {
        // The whole body of an answer that a layer made.
        Message { message: Bytes },
        Inline {
            #[pin]
            body: Watched<B>,
        },
        Reaped { body: Reaped<Response<B>> },
    }
}

/// A body that is known to be this short is written or buffered in one go, so it is not left unread.
const SHORT: u64 = 16 << 10;

impl<B> DeadlineBody<B> {
    pub(crate) fn plain(body: B) -> Self {
        Self { kind: Kind::Inline { body: Watched::new(body, None) } }
    }

    pub(crate) fn message(message: Bytes) -> Self {
        Self { kind: Kind::Message { message } }
    }
}

impl<B: Body> DeadlineBody<B> {
    /// Puts the body of `response` under `watch`, to end as `protocol` ends a failed stream.
    #[inline(always)]
    pub(crate) fn watch(
        mut response: Response<B>,
        mut watch: Watch,
        protocol: Protocol,
        reaper: &Reaper<Response<B>>,
    ) -> Response<Self> {
        if response.body().is_end_stream() {
            watch.complete(None);
            return response.map(Self::plain);
        }
        watch.end_as(protocol, &mut response);
        let is_short = response.body().size_hint().upper().is_some_and(|size| size <= SHORT);
        match watch.deadline().filter(|_| !is_short || watch.is_observed()) {
            Some(at) => Self::reaped(response, watch, at, reaper),
            None => response
                .map(|body| Self { kind: Kind::Inline { body: Watched::new(body, Some(watch)) } }),
        }
    }

    #[inline(never)]
    fn reaped(
        response: Response<B>,
        watch: Watch,
        at: Deadline,
        reaper: &Reaper<Response<B>>,
    ) -> Response<Self> {
        let start = |body| reaper.start(Watched::new(Response::new(body), Some(watch)), at);
        response.map(|body| Self { kind: Kind::Reaped { body: start(body) } })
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

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        match self.project().kind.project() {
            KindProj::Message { message } => {
                Poll::Ready((!message.is_empty()).then(|| Ok(Frame::data(mem::take(message)))))
            }
            KindProj::Inline { body } => body.poll_frame(cx),
            KindProj::Reaped { body } => body.poll_frame(cx),
        }
    }

    fn is_end_stream(&self) -> bool {
        match &self.kind {
            Kind::Message { message } => message.is_empty(),
            Kind::Inline { body } => body.is_end_stream(),
            Kind::Reaped { body } => body.lock().is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.kind {
            Kind::Message { message } => SizeHint::with_exact(message.len() as u64),
            Kind::Inline { body } => body.size_hint(),
            Kind::Reaped { body } => body.lock().size_hint(),
        }
    }
}
