//! What a result means, to a retry, a hedge and a breaker alike.

use std::{fmt, sync::Arc, time::Duration};

use http::{HeaderMap, StatusCode};

use super::resend::STRANDED;
use crate::{
    deadline::{Deadline, clock::Moment, error::Error, kind::ErrorKind, sources::BoxError},
    util::Sealed,
    wire::transport,
};

/// A classifier's opinion of one result.
///
/// This crate's own errors overrule it where [`ErrorKind`] says so. For instance, the caller's
/// expiry is never retried and never counts against a circuit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// The server did its job, even if its answer is "no".
    Success,
    /// The server failed, and the request is safe and worth repeating.
    Retry,
    /// Like `Retry`, but no sooner than this.
    RetryAfter(Duration),
    /// The server failed, and the request must not be repeated.
    Failure,
    /// The result says nothing about the server, and the request is not repeated.
    Ignore,
}

/// A classifier of your own, as held by a layer that was made with `new`.
pub struct Classifier<Res>(Arc<ClassifyFn<Res>>);

type ClassifyFn<Res> = dyn Fn(&Result<Res, BoxError>) -> Verdict + Send + Sync;

impl<Res> Classifier<Res> {
    pub(crate) fn new(
        classify: impl Fn(&Result<Res, BoxError>) -> Verdict + Send + Sync + 'static,
    ) -> Self {
        Self(Arc::new(classify))
    }
}

impl<Res> Clone for Classifier<Res> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<Res> fmt::Debug for Classifier<Res> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Classifier")
    }
}

/// When a request may be sent again.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Again {
    Never,
    /// Never, and this answer also ends any other attempts.
    Final,
    /// It could be, but the server has said not to.
    Forbidden,
    /// At no cost, since no server has processed it. Once the [resends](super::resend) are used up, `SOON`.
    Unprocessed(Why),
    /// After the backoff, or this long if that is longer.
    AtLeast(Duration),
    /// After this long, and longer each time that the server says so again.
    Growing(Duration),
    /// After this long, from where the backoff starts anew.
    Exactly(Duration),
}

/// Why a request was not processed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Why {
    /// It got no connection, or the server refused its stream.
    Refused,
    /// The server is renewing a connection in good order.
    Renewal,
    /// The circuit of one of a balancer's endpoints refused it.
    CircuitOpen,
}

impl Again {
    pub(crate) const SOON: Self = Self::AtLeast(Duration::ZERO);
}

/// What a result says about the server.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Health {
    Good,
    Bad,
    Unknown,
}

/// What a classifier needs to remember of a request.
#[derive(Clone, Copy, Debug, Default)]
pub struct Nature {
    /// Sending it twice does no harm.
    pub(crate) repeatable: bool,
    /// A connection that fails may be the second, after the first server has done the work.
    pub(crate) follows_redirects: bool,
    pub(crate) grpc: bool,
    pub(crate) has_idempotency_key: bool,
    /// The server may have had more than one attempt of it.
    pub(crate) is_duplicated: bool,
    /// Once it has been turned away too often, it is not repeated.
    pub(crate) is_only_resent: bool,
}

impl Nature {
    /// Whether a request that was `sent` then, and was not processed, is sent again at no cost, and when. If
    /// not, how it may be repeated.
    pub(crate) fn resend(
        self,
        (why, sent): (Why, Moment),
        next: impl FnOnce() -> Option<Deadline>,
    ) -> Result<Deadline, Again> {
        if why == Why::CircuitOpen && Moment::now().since(sent) >= STRANDED {
            return Err(Again::Never);
        }
        next().ok_or(if self.is_only_resent { Again::Never } else { Again::SOON })
    }

    /// The result to return for a request of this nature.
    #[inline]
    pub(crate) fn conclude<T>(self, result: Result<T, BoxError>) -> Result<T, BoxError> {
        if self.grpc { result.map_err(transport::with_grpc_code) } else { result }
    }
}

/// A [`Preset`](crate::Preset) or a [`Classifier`] that fits these request and response types.
///
/// It is the `C` of a retry, a hedge or a breaker. A `Classifier<Res>` fits any request. A preset
/// fits those that are [`Inspect`](crate::bounds::Inspect).
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot classify `{Res}` as the response to `{Req}`",
    note = "the presets take `http::Request`, `tonic::Request`, `WithDeadline` and `Batch`",
    note = "for other requests, make the layer with `new` and a classifier"
)]
pub trait Classify<Req, Res>: Sealed {
    /// Whether it knows the protocols, and so can judge transport failures and response bodies.
    #[doc(hidden)]
    const IS_PRESET: bool = false;

    #[doc(hidden)]
    fn nature(&self, request: &Req) -> Nature;

    #[doc(hidden)]
    fn classify(&self, nature: Nature, result: &Result<Res, BoxError>) -> (Again, Health);

    #[doc(hidden)]
    fn response_head(_response: &Res) -> Option<(StatusCode, &HeaderMap)> {
        None
    }

    /// Whether the request may have a body that is still being produced while it is sent.
    #[doc(hidden)]
    fn may_stream(_request: &Req) -> bool {
        false
    }

    /// The classifier's opinion, corrected by what this crate knows of its own errors.
    #[doc(hidden)]
    #[inline]
    fn judge(&self, nature: Nature, result: &Result<Res, BoxError>) -> (Again, Health) {
        let Err(error) = result else {
            return self.classify(nature, result);
        };
        match (Error::find(error), ErrorKind::of(&**error)) {
            (Some(own), _) if own.is_unprocessed() => {
                (Again::Unprocessed(Why::CircuitOpen), Health::Unknown)
            }
            (Some(own), Some(ErrorKind::Timeout)) => {
                let health = if own.is_unpolled() { Health::Unknown } else { Health::Bad };
                (self.classify(nature, result).0, health)
            }
            (_, Some(ErrorKind::Overloaded)) => (self.classify(nature, result).0, Health::Unknown),
            (Some(_), _) => (Again::Never, Health::Unknown),
            (None, _) => self.classify(nature, result),
        }
    }
}

impl<Req, Res> Classify<Req, Res> for Classifier<Res> {
    fn nature(&self, _: &Req) -> Nature {
        Nature { repeatable: true, ..Nature::default() }
    }

    fn classify(&self, _: Nature, result: &Result<Res, BoxError>) -> (Again, Health) {
        match (self.0)(result) {
            Verdict::Success => (Again::Never, Health::Good),
            Verdict::Retry => (Again::SOON, Health::Bad),
            Verdict::RetryAfter(wait) => (Again::AtLeast(wait), Health::Bad),
            Verdict::Failure => (Again::Never, Health::Bad),
            Verdict::Ignore => (Again::Never, Health::Unknown),
        }
    }
}

impl<Res> Sealed for Classifier<Res> {}
