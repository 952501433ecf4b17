//! Making a request again, for a retry or a hedge.

mod body;
mod http_request;
#[cfg(test)]
mod interleavings;
mod recording;

use std::time::Duration;

pub(crate) use self::recording::{Recording, ReplayError};
pub use self::{
    body::{Kept, Replayable},
    recording::ReplayBody,
};
use crate::{
    Classifier, Deadline, Error, HasDeadline, Preset, WithDeadline,
    run::{Admitted, Entry, Handoff, Rule},
    shutdown::Ticket,
};

/// The default for `replay_limit`.
pub(crate) const REPLAY_LIMIT: usize = 4 << 20;

/// What is kept of a request, from which attempts after the first are made.
pub trait Original {
    type Attempt;

    /// The request for the attempt that follows `previous` others, unless its body is lost.
    fn attempt(&self, previous: u32) -> Option<Self::Attempt>;

    /// The recording, if the body is a stream.
    fn recording(&self) -> Option<&Recording> {
        None
    }

    /// Whether [`attempt`](Self::attempt) would succeed now.
    fn is_intact(&self) -> bool {
        self.recording().is_none_or(Recording::is_intact)
    }

    /// Stops earlier attempts from reading the body any further, so that it stays intact. Does
    /// nothing, and returns `false`, if it is lost already.
    fn recall(&self) -> bool {
        self.recording().is_none_or(Recording::recall)
    }

    /// Stops one attempt, counted from 0, from reading the body. Its connection may go on doing so
    /// after its future is gone, and past the replay limit only one reader can have the rest.
    fn dismiss(&self, attempt: u32) {
        self.recording().inspect(|recording| recording.dismiss(attempt));
    }
}

/// A request that the presets can repeat.
#[diagnostic::on_unimplemented(
    message = "the presets cannot repeat `{Self}`",
    note = "they take `http::Request`, `tonic::Request`, `WithDeadline` and `Batch`",
    note = "for any other request that is `Clone`, make the layer with `new` and a classifier"
)]
pub trait Repeatable: HasDeadline {
    type Attempt: HasDeadline;
    type Original: Original<Attempt = Self::Attempt>;

    /// The first attempt and, if `keep` gives a replay limit that allows it, the original.
    fn split(self, keep: Option<usize>) -> (Self::Attempt, Option<Self::Original>);

    /// The limit in the request's own headers.
    fn stated_limit(&self) -> Option<Duration> {
        None
    }
}

/// How the layer that holds this classifier repeats a `Req`.
pub trait Repeat<Req> {
    type Request: Repeatable;

    fn wrap(request: Req) -> Self::Request;
}

/// The request that a retry or hedge with the classifier `C` hands to its inner service.
pub(crate) type Attempt<C, Req> = <<C as Repeat<Req>>::Request as Repeatable>::Attempt;
pub(crate) type OriginalOf<C, Req> = <<C as Repeat<Req>>::Request as Repeatable>::Original;

impl<Req: Repeatable> Repeat<Req> for Preset {
    type Request = Req;

    fn wrap(request: Req) -> Req {
        request
    }
}

impl<Req: HasDeadline + Clone, Res> Repeat<Req> for Classifier<Res> {
    type Request = Cloned<Req>;

    fn wrap(request: Req) -> Cloned<Req> {
        Cloned(request)
    }
}

/// Admits a request that may be repeated. A limit in its headers covers all attempts together.
#[inline(always)]
pub(crate) fn admit(
    entry: &Entry,
    request: &mut impl Repeatable,
    handoff: Option<Handoff>,
) -> Result<(Admitted, Option<Ticket>), Error> {
    match request.stated_limit() {
        Some(limit) => {
            Deadline::after(limit).sync_scope(|| entry.admit(Rule::INHERIT, request, None))
        }
        None => entry.admit(Rule::INHERIT, request, handoff),
    }
}

/// A request that is repeated by cloning it.
pub struct Cloned<Req>(Req);

opaque_debug!(Cloned<Req>);

impl<Req: Clone> Cloned<Req> {
    #[inline(always)]
    pub(crate) fn split(request: Req, keep: Option<usize>) -> (Req, Option<Self>) {
        let original = keep.map(|_| Self(request.clone()));
        (request, original)
    }
}

impl<Req: Clone> Original for Cloned<Req> {
    type Attempt = Req;

    fn attempt(&self, _: u32) -> Option<Req> {
        Some(self.0.clone())
    }
}

impl<Req: HasDeadline> HasDeadline for Cloned<Req> {
    fn deadline(&self) -> Option<Deadline> {
        self.0.deadline()
    }

    fn set_deadline(&mut self, deadline: Option<Deadline>) {
        self.0.set_deadline(deadline);
    }
}

impl<Req: HasDeadline + Clone> Repeatable for Cloned<Req> {
    type Attempt = Req;
    type Original = Self;

    fn split(self, keep: Option<usize>) -> (Req, Option<Self>) {
        Self::split(self.0, keep)
    }
}

impl<T: Clone> Repeatable for WithDeadline<T> {
    type Attempt = Self;
    type Original = Cloned<Self>;

    fn split(self, keep: Option<usize>) -> (Self, Option<Cloned<Self>>) {
        Cloned::split(self, keep)
    }
}
