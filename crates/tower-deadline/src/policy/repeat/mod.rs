//! Making a request again, for a retry or a hedge.

pub(crate) mod body;
mod http_request;
#[cfg(test)]
mod interleavings;
pub(crate) mod recording;

use std::time::Duration;

use http::{Extensions, HeaderMap};

use self::recording::Recording;
use crate::{
    context::limit::Rule,
    deadline::{
        Deadline,
        error::Error,
        request::{CallInfo, Carried, HasDeadline, WithDeadline},
    },
    kit::{entry::Entry, guard::Guard},
    policy::{classify::Classifier, preset::Preset},
    util::{Seal, Sealed},
};

/// The default for `replay_limit`.
pub(crate) const REPLAY_LIMIT: usize = 4 << 20;

/// What is kept of a request, from which attempts after the first are made.
///
/// Each [`Repeatable`] request has its own kind.
pub trait Original: Sealed {
    /// The request that it makes.
    type Attempt;

    /// The request for the attempt that follows `previous` others, unless its body is lost.
    #[doc(hidden)]
    fn attempt(&self, previous: u32) -> Option<Self::Attempt>;

    #[doc(hidden)]
    fn call_info(&self) -> CallInfo;

    #[doc(hidden)]
    fn headers(&self) -> Option<&HeaderMap> {
        None
    }

    #[doc(hidden)]
    fn headers_mut(&mut self) -> Option<&mut HeaderMap> {
        None
    }

    /// The recording, if the body is a stream.
    #[doc(hidden)]
    fn recording(&self) -> Option<&Recording> {
        None
    }

    /// Whether [`attempt`](Self::attempt) would succeed now.
    #[doc(hidden)]
    fn is_intact(&self) -> bool {
        self.recording().is_none_or(Recording::is_intact)
    }

    /// Stops earlier attempts from reading the body any further, so that it stays intact. Does
    /// nothing, and returns `false`, if it is lost already.
    #[doc(hidden)]
    fn recall(&self) -> bool {
        self.recording().is_none_or(Recording::recall)
    }

    /// Stops one attempt, counted from 0, from reading the body. Its connection may go on doing so
    /// after its future is gone, and past the replay limit only one reader can have the rest.
    #[doc(hidden)]
    fn dismiss(&self, attempt: u32) {
        self.recording().inspect(|recording| recording.dismiss(attempt));
    }
}

/// A request that the presets can repeat.
///
/// These are `http::Request` with a [`Replayable`](crate::Replayable) body, reqwest's request, and
/// `tonic::Request`, [`WithDeadline`] and [`Batch`](crate::Batch) of a type that is `Clone`.
#[diagnostic::on_unimplemented(
    message = "the presets cannot repeat `{Self}`",
    note = "they take `http::Request`, `tonic::Request`, `WithDeadline` and `Batch`",
    note = "for any other request that is `Clone`, make the layer with `new` and a classifier"
)]
pub trait Repeatable: HasDeadline + Sealed {
    /// The request that the inner service gets. Only an HTTP request's body can change its type.
    type Attempt: HasDeadline;
    /// What is kept for later attempts.
    type Original: Original<Attempt = Self::Attempt>;

    /// The first attempt and, if `keep` gives a replay limit that allows it, the original.
    #[doc(hidden)]
    fn split(self, keep: Option<usize>) -> (Self::Attempt, Option<Self::Original>);

    /// The limit in the request's own headers.
    #[doc(hidden)]
    fn stated_limit(&self) -> Option<Duration> {
        None
    }
}

/// How the layer that holds this classifier repeats a `Req`.
///
/// A [`Preset`] repeats a request that is [`Repeatable`]. A [`Classifier`] repeats any that is
/// [`HasDeadline`] and `Clone`.
pub trait Repeat<Req>: Sealed {
    #[doc(hidden)]
    const SEAL: Seal;

    /// `Req`, or a wrapper that clones it.
    type Request: Repeatable;

    #[doc(hidden)]
    fn wrap(request: Req) -> Self::Request;
}

/// The request that a retry or hedge with the classifier `C` hands to its inner service.
pub(crate) type AttemptOf<C, Req> = <<C as Repeat<Req>>::Request as Repeatable>::Attempt;
pub(crate) type OriginalOf<C, Req> = <<C as Repeat<Req>>::Request as Repeatable>::Original;

impl<Req: Repeatable> Repeat<Req> for Preset {
    const SEAL: Seal = Seal;

    type Request = Req;

    fn wrap(request: Req) -> Req {
        request
    }
}

impl<Req: HasDeadline + Clone, Res> Repeat<Req> for Classifier<Res> {
    const SEAL: Seal = Seal;

    type Request = Cloned<Req>;

    fn wrap(request: Req) -> Cloned<Req> {
        Cloned(request)
    }
}

/// Admits a request that may be repeated. A limit in its headers covers all attempts together.
#[inline(always)]
pub(crate) fn admit(
    entry: &Entry,
    guard: &mut Guard,
    request: &mut impl Repeatable,
) -> Result<(), Error> {
    let stated = request.stated_limit();
    entry.admit_to(guard, Rule::INHERIT, request, stated)
}

/// A request that is repeated by cloning it.
pub struct Cloned<Req>(Req);

opaque_debug!(Cloned<Req>);

impl<Req> Sealed for Cloned<Req> {}

impl<Req: Clone> Cloned<Req> {
    #[inline]
    pub(crate) fn split(request: Req, keep: Option<usize>) -> (Req, Option<Self>) {
        let original = keep.map(|_| Self(request.clone()));
        (request, original)
    }
}

impl<Req: HasDeadline + Clone> Original for Cloned<Req> {
    type Attempt = Req;

    fn call_info(&self) -> CallInfo {
        self.0.call_info()
    }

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

    fn read_deadline(&mut self) -> Option<Deadline> {
        self.0.read_deadline()
    }

    fn carried(&mut self) -> Option<Carried> {
        self.0.carried()
    }

    fn set_carried(&mut self, carried: Carried) {
        self.0.set_carried(carried);
    }

    fn with_extensions<T>(&mut self, access: impl FnOnce(&mut Extensions) -> T) -> Option<T> {
        self.0.with_extensions(access)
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
