//! Which body type each attempt has.

use bytes::Bytes;
use http_body::Body;
use http_body_util::{
    Empty, Full, StreamBody,
    combinators::{BoxBody, UnsyncBoxBody},
};

use super::recording::{Recording, ReplayBody};
use crate::{deadline::sources::BoxError, kit::notes::Upload};

/// A request body that a retry or a hedge can send again. It need not be `Clone` or `Sync`.
///
/// | Body | What the inner service gets |
/// |---|---|
/// | `String`, `Full<Bytes>`, `Empty<Bytes>` | the same type, cloned |
/// | tonic's, axum's or reqwest's `Body`, with that feature | the same type |
/// | hyper's `Incoming`, `BoxBody`, `UnsyncBoxBody`, `StreamBody` | [`ReplayBody`] |
///
/// Wrap any other body with `request.map(ReplayBody::new)`. The trait is sealed.
#[diagnostic::on_unimplemented(
    message = "a retry or hedge cannot replay the body `{Self}`",
    note = "tonic's, axum's and reqwest's bodies need the feature of that name",
    note = "wrap any other body with `request.map(ReplayBody::new)`"
)]
pub trait Replayable: Body + Sized {
    /// The body of each attempt.
    type Replay;

    // It takes no `self`, or importing this trait would give `String` a method.
    #[doc(hidden)]
    fn record(body: Self, keep: Option<usize>) -> (Self::Replay, Option<Kept<Self::Replay>>);
}

/// What is kept of a body, from which a `B` can be made again.
pub struct Kept<B>(How<B>);

opaque_debug!(Kept<B>);

enum How<B> {
    Copy(B, fn(&B) -> B),
    Empty(fn(ReplayBody) -> B),
    Recorded(Recording, fn(ReplayBody) -> B),
}

impl<B> Kept<B> {
    fn cloned(body: B, keep: Option<usize>) -> (B, Option<Self>)
    where
        B: Clone,
    {
        let kept = keep.map(|_| Self(How::Copy(body.clone(), B::clone)));
        (body, kept)
    }

    /// Streams `body` to the first attempt while recording up to `keep` bytes of it. With nothing to
    /// keep, it is still watched as an upload. `convert` makes a `B` of each replay.
    pub(crate) fn recorded(
        body: impl Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
        keep: Option<usize>,
        convert: fn(ReplayBody) -> B,
    ) -> (B, Option<Self>) {
        if body.is_end_stream() {
            return (convert(ReplayBody::default()), Some(Self(How::Empty(convert))));
        }
        let (recording, first) = Recording::start(body, keep.unwrap_or(0));
        (convert(first), Some(Self(How::Recorded(recording, convert))))
    }

    pub(crate) fn again(&self) -> Option<B> {
        match &self.0 {
            How::Copy(body, clone) => Some(clone(body)),
            How::Empty(convert) => Some(convert(ReplayBody::default())),
            How::Recorded(recording, convert) => recording.reader().map(convert),
        }
    }

    /// What is known of the upload, unless the body's type says that it is whole.
    pub(crate) fn upload(&self) -> Option<Upload> {
        match &self.0 {
            How::Copy(..) => None,
            How::Empty(_) => Some(Upload::default()),
            How::Recorded(recording, _) => Some(recording.upload()),
        }
    }

    pub(crate) fn recording(&self) -> Option<&Recording> {
        match &self.0 {
            How::Recorded(recording, _) => Some(recording),
            _ => None,
        }
    }
}

macro_rules! by_cloning {
    ($($body:ty),*) => {$(
        impl Replayable for $body {
            type Replay = Self;

            fn record(body: Self, keep: Option<usize>) -> (Self, Option<Kept<Self>>) {
                Kept::cloned(body, keep)
            }
        }
    )*};
}

by_cloning!(String, Full<Bytes>, Empty<Bytes>);

macro_rules! by_recording {
    ($($body:ty $([$param:ident])?),*) => {$(
        impl$(<$param>)? Replayable for $body
        where
            Self: Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
        {
            type Replay = ReplayBody;

            fn record(body: Self, keep: Option<usize>) -> (ReplayBody, Option<Kept<ReplayBody>>) {
                Kept::recorded(body, keep, std::convert::identity)
            }
        }
    )*};
}

by_recording!(
    ReplayBody,
    hyper::body::Incoming,
    BoxBody<Bytes, E>[E],
    UnsyncBoxBody<Bytes, E>[E],
    StreamBody<S>[S]
);
