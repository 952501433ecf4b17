//! The suite's one error type.

use std::{borrow::Cow, error::Error as StdError, fmt, hash::Hash, io, iter, time::Duration};

use super::Deadline;

/// The error type of every layer: an [`Error`], or the inner service's error, boxed.
pub type BoxError = Box<dyn StdError + Send + Sync>;

/// Why a layer refused a request or gave it up.
///
/// | Kind | HTTP | gRPC | Retried | Counts against a circuit |
/// |---|---|---|---|---|
/// | `DeadlineExceeded`, `InsufficientTime` | 504, marked as expired | 4 | never | never |
/// | `Timeout` | 504 | 4 | if safe | yes |
/// | `Overloaded` | 503 | 14 | if safe | no |
/// | `CircuitOpen` | 503 with `Retry-After` | 14 | no | no |
/// | `Closed` | 503 | 14 | no | no |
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
    /// Whether the request's deadline is to blame, and no layer or server.
    pub(crate) fn blames_deadline(self) -> bool {
        matches!(self, Self::DeadlineExceeded | Self::InsufficientTime)
    }

    /// Whether some limit on time, anyone's, is the cause.
    pub(crate) fn is_about_time(self) -> bool {
        self.blames_deadline() || self == Self::Timeout
    }
}

/// A request that a layer refused or gave up. The message says whose limit it was.
///
/// Layers fail with [`BoxError`], and clients wrap that further, so use [`Error::find`] to get
/// at this type.
#[derive(Clone)]
pub struct Error(Box<Details>);

#[derive(Clone)]
struct Details {
    kind: ErrorKind,
    layer: &'static str,
    limit: Option<Duration>,
    time_left: Option<Duration>,
    retry_after: Option<Duration>,
    /// The deadline that ran out, by which an outer layer tells whether it was its own.
    deadline: Option<Deadline>,
    note: Option<Cow<'static, str>>,
    #[cfg(feature = "tonic")]
    status: std::sync::OnceLock<tonic::Status>,
}

impl Error {
    /// An error of `kind`, for a handler or a mock to return.
    pub fn new(kind: ErrorKind) -> Self {
        Self::raised(kind, "application")
    }

    /// The first of these errors in `error` and its sources.
    ///
    /// It takes a reference to a [`BoxError`] or to any other error.
    ///
    /// ```
    /// use tower_deadline::{BoxError, Error, ErrorKind};
    ///
    /// let boxed: BoxError = std::io::Error::other(Error::new(ErrorKind::Timeout)).into();
    /// assert_eq!(Error::find(&boxed).map(Error::kind), Some(ErrorKind::Timeout));
    /// ```
    pub fn find<M>(error: &(impl AsError<M> + ?Sized)) -> Option<&Self> {
        find_source(error.as_error())
    }

    /// What happened.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The layer that raised the error: the `name` it was given, or else `"timeout"`, `"queue"`
    /// and so on.
    pub fn layer(&self) -> &str {
        self.0.layer
    }

    /// The length of the limit that fired.
    ///
    /// For `Timeout` it is the layer's own limit. For `DeadlineExceeded` it is the time that the
    /// request had when it reached the layer, and for `InsufficientTime` the time it needed.
    pub fn limit(&self) -> Option<Duration> {
        self.0.limit
    }

    /// What was left of the request's deadline, if it had one, when time ran out or ran short.
    pub fn time_left(&self) -> Option<Duration> {
        self.0.time_left
    }

    /// For `CircuitOpen`, the time until the breaker lets a probe through.
    pub fn retry_after(&self) -> Option<Duration> {
        self.0.retry_after
    }

    #[cold]
    pub(crate) fn raised(kind: ErrorKind, layer: &'static str) -> Self {
        Self(Box::new(Details {
            kind,
            layer,
            limit: None,
            time_left: None,
            retry_after: None,
            deadline: None,
            note: None,
            #[cfg(feature = "tonic")]
            status: std::sync::OnceLock::new(),
        }))
    }

    /// The refusal for a count that has reached the limit which `setting` gives it.
    #[cold]
    pub(crate) fn overloaded(layer: &'static str, setting: &str, limit: usize) -> Self {
        Self::raised(ErrorKind::Overloaded, layer).with_note(format!("{setting} is {limit}"))
    }

    pub(crate) fn about(mut self, deadline: Deadline) -> Self {
        self.0.deadline = Some(deadline);
        self
    }

    pub(crate) fn with_limit(mut self, limit: Duration) -> Self {
        self.0.limit = Some(limit);
        self
    }

    pub(crate) fn with_time_left(mut self, time_left: Option<Duration>) -> Self {
        self.0.time_left = time_left;
        self
    }

    pub(crate) fn with_retry_after(mut self, wait: Duration) -> Self {
        self.0.retry_after = Some(wait);
        self
    }

    pub(crate) fn with_note(mut self, note: impl Into<Cow<'static, str>>) -> Self {
        self.0.note = Some(note.into());
        self
    }

    /// Whether this error says that `deadline` ran out, and not some shorter limit inside it.
    pub(crate) fn concerns(&self, deadline: Deadline) -> bool {
        match self.0.deadline {
            Some(own) => own >= deadline,
            None => self.kind().blames_deadline(),
        }
    }

    pub(crate) fn grpc_code(&self) -> u8 {
        if self.kind().is_about_time() { 4 } else { 14 }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Details { kind, layer, .. } = &*self.0;
        let (limit, left) = (self.limit().map(rounded), self.time_left().map(rounded));
        match kind {
            ErrorKind::DeadlineExceeded => {
                write!(f, "the caller's deadline ran out at `{layer}`")?;
                match limit {
                    Some(Duration::ZERO) => f.write_str(", before the request got there")?,
                    Some(limit) => write!(f, ", where it allowed {limit:?}")?,
                    None => {}
                }
            }
            ErrorKind::InsufficientTime => {
                write!(f, "the caller's deadline is too close for `{layer}`")?;
                if let (Some(limit), Some(left)) = (limit, left) {
                    write!(f, ", which needs more than {limit:?} and has {left:?}")?;
                }
            }
            ErrorKind::Timeout => {
                write!(f, "`{layer}` ran out of its own limit")?;
                if let Some(limit) = limit {
                    write!(f, " of {limit:?}")?;
                }
                if let Some(left) = left {
                    write!(f, ", with {left:?} left of the caller's deadline")?;
                }
            }
            ErrorKind::Overloaded => write!(f, "`{layer}` is full")?,
            ErrorKind::CircuitOpen => write!(f, "the circuit of `{layer}` is open")?,
            ErrorKind::Closed => write!(f, "`{layer}` is shutting down")?,
        }
        match &self.0.note {
            Some(note) => write!(f, " ({note})"),
            None => Ok(()),
        }
    }
}

/// Drops the digits below a tenth of a millisecond, unless they are all there is.
fn rounded(duration: Duration) -> Duration {
    if duration < Duration::from_millis(1) {
        return duration;
    }
    let nanos = duration.subsec_nanos();
    Duration::new(duration.as_secs(), nanos - nanos % 100_000)
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Error")
            .field("kind", &self.0.kind)
            .field("message", &self.to_string())
            .finish()
    }
}

impl StdError for Error {
    /// tonic gives a failed call the code of the first `Status` among its sources, or `Unknown`.
    #[cfg(feature = "tonic")]
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        let code = tonic::Code::from_i32(self.grpc_code().into());
        let status = || tonic::Status::new(code, self.to_string());
        Some(self.0.status.get_or_init(status))
    }
}

/// `error`, then its sources.
pub(crate) fn sources<'a>(
    error: &'a (dyn StdError + 'static),
) -> impl Iterator<Item = &'a (dyn StdError + 'static)> {
    iter::successors(Some(error), |&error| {
        // `io::Error::source` skips the error that it wraps.
        match error.downcast_ref().and_then(io::Error::get_ref) {
            Some(wrapped) => Some(wrapped),
            None => error.source(),
        }
    })
}

pub(crate) fn find_source<'a, E: StdError + 'static>(
    error: &'a (dyn StdError + 'static),
) -> Option<&'a E> {
    sources(error).find_map(|error| error.downcast_ref())
}

/// Anything that [`Error::find`] can search.
///
/// A boxed error does not implement `std::error::Error`, and coherence forbids treating it as a
/// special case of one trait. So `M` tells the implementations apart, and is always inferred.
pub trait AsError<M> {
    /// The error as a trait object.
    fn as_error(&self) -> &(dyn StdError + 'static);
}

impl<E: StdError + 'static> AsError<()> for E {
    fn as_error(&self) -> &(dyn StdError + 'static) {
        self
    }
}

macro_rules! as_error {
    ($($ty:ty => |$this:ident| $error:expr,)*) => {$(
        impl AsError<BoxError> for $ty {
            fn as_error(&self) -> &(dyn StdError + 'static) {
                let $this = self;
                $error
            }
        }
    )*};
}

as_error! {
    dyn StdError => |this| this,
    dyn StdError + Send + Sync => |this| this,
    Box<dyn StdError> => |this| &**this,
    BoxError => |this| &**this,
    &BoxError => |this| &***this,
}
