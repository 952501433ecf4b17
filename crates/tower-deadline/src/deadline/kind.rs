//! The kinds of failure, and what each means to the layers.

use std::{error::Error as StdError, hash::Hash};

use super::{error::Error, sources::sources};

/// Why a layer refused a request or gave it up.
///
/// | Kind | HTTP | gRPC | Retried | Counts against a circuit |
/// |---|---|---|---|---|
/// | `DeadlineExceeded`, `InsufficientTime` | 504, marked as expired | 4 | never | never |
/// | `Timeout` | 504 | 4 | if safe | yes |
/// | `Overloaded` | 503 | 14 | if safe | no |
/// | `CircuitOpen` | 503 with `Retry-After` | 14 | no | no |
/// | `Closed` | 503 | 14 | no | no |
///
/// A `CircuitOpen` from a breaker with `unready_when_open` is sent again, so that a load balancer can
/// choose another endpoint.
///
/// The layers treat tower's `Overloaded` as `Overloaded`, and the timeout errors of tower, tokio and
/// reqwest as `Timeout`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The deadline that the request arrived with ran out.
    DeadlineExceeded,
    /// The request was refused early, with too little time left to succeed.
    InsufficientTime,
    /// A layer's own limit ran out before the request's deadline did.
    Timeout,
    /// A queue or another limit is full.
    Overloaded,
    /// A circuit breaker refused the request.
    CircuitOpen,
    /// The service is shutting down.
    Closed,
}

impl ErrorKind {
    /// The kind of this crate's error in `error`, or what another library's error amounts to.
    pub(crate) fn of(error: &(dyn StdError + 'static)) -> Option<Self> {
        let foreign = |error: &(dyn StdError + 'static)| {
            #[cfg(feature = "reqwest")]
            if error.downcast_ref().is_some_and(reqwest::Error::is_timeout) {
                return Some(Self::Timeout);
            }
            #[cfg(feature = "tonic")]
            if error.is::<tonic::TimeoutExpired>() {
                return Some(Self::Timeout);
            }
            if error.is::<tower::timeout::error::Elapsed>()
                || error.is::<tokio::time::error::Elapsed>()
            {
                return Some(Self::Timeout);
            }
            error.is::<tower::load_shed::error::Overloaded>().then_some(Self::Overloaded)
        };
        Error::find(error).map(Error::kind).or_else(|| sources(error).find_map(foreign))
    }

    pub(crate) fn may_be_retried(self) -> bool {
        matches!(self, Self::Timeout | Self::Overloaded)
    }

    pub(crate) fn grpc_code(self) -> u8 {
        if self.is_about_time() { 4 } else { 14 }
    }

    pub(crate) fn summary(self) -> &'static str {
        match self {
            Self::DeadlineExceeded => "deadline exceeded",
            Self::InsufficientTime => "insufficient time",
            Self::Timeout => "timed out",
            Self::Overloaded => "overloaded",
            Self::CircuitOpen => "circuit open",
            Self::Closed => "closed",
        }
    }

    /// Whether the request's deadline is to blame, and no layer or server.
    pub(crate) fn blames_deadline(self) -> bool {
        matches!(self, Self::DeadlineExceeded | Self::InsufficientTime)
    }

    /// Whether some limit on time, anyone's, is the cause.
    pub(crate) fn is_about_time(self) -> bool {
        self.blames_deadline() || self == Self::Timeout
    }
}
