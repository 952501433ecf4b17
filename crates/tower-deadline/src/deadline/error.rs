//! This crate's one error type.

use std::{
    borrow::Cow,
    error::Error as StdError,
    fmt,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use super::{
    Deadline,
    account::Account,
    kind::ErrorKind,
    sources::{AsError, BoxError, sources},
};

/// A request that a layer refused or gave up. The message says whose limit it was.
///
/// Layers fail with [`BoxError`], and clients wrap that further, so use [`Error::find`] to get
/// at this type.
#[derive(Clone)]
pub struct Error(Box<Details>);

#[derive(Clone)]
struct Details {
    /// The same for its copies, and for an error that says the same in another layer's name.
    id: u64,
    kind: ErrorKind,
    layer: &'static str,
    limit: Option<Duration>,
    time_left: Option<Duration>,
    retry_after: Option<Duration>,
    /// The deadline that ran out, by which an outer layer tells whether it was its own.
    deadline: Option<Deadline>,
    note: Option<Note>,
    account: Option<Box<Account>>,
    /// Another error that led to this one. Its text is not for callers.
    cause: Option<Arc<dyn StdError + Send + Sync>>,
    /// No server has seen the request, and another attempt may take another way.
    is_unprocessed: bool,
    /// Time ran out before the call was first polled, which is the caller's doing.
    is_unpolled: bool,
    source: OnceLock<Twin>,
}

/// What a message adds in brackets.
#[derive(Clone)]
enum Note {
    Text(Cow<'static, str>),
    /// A setting, and its value.
    Reached(&'static str, usize),
}

impl Error {
    /// An error of `kind`, for a handler or a mock to return.
    pub fn new(kind: ErrorKind) -> Self {
        Self::raised(kind, "application")
    }

    /// The first of these errors in `error` and its sources.
    ///
    /// It takes a reference to a [`BoxError`] or to any other error, or `&*error` for anyhow's. It
    /// also finds one in a wrapper that hides it, such as a `#[error(transparent)]` variant.
    ///
    /// ```
    /// use tower_deadline::{BoxError, Error, ErrorKind};
    ///
    /// let boxed: BoxError = std::io::Error::other(Error::new(ErrorKind::Timeout)).into();
    /// assert_eq!(Error::find(&boxed).map(Error::kind), Some(ErrorKind::Timeout));
    /// ```
    pub fn find<M>(error: &(impl AsError<M> + ?Sized)) -> Option<&Self> {
        sources(error.as_error()).find_map(|error| {
            error.downcast_ref().or_else(|| error.downcast_ref().map(|twin: &Twin| &twin.error))
        })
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

    /// Where the request's time went. It is there in the error that an `on_timeout` callback is given, for
    /// a request that a receiver has let in.
    pub fn account(&self) -> Option<&Account> {
        self.0.account.as_deref()
    }

    /// Whether both are about one expiry.
    pub(crate) fn is_same(&self, other: &Self) -> bool {
        self.0.id == other.0.id
    }

    pub(crate) fn in_place_of(mut self, other: &Self) -> Self {
        self.0.id = other.0.id;
        self
    }

    pub(crate) fn layer_name(&self) -> &'static str {
        self.0.layer
    }

    pub(crate) fn deadline(&self) -> Option<Deadline> {
        self.0.deadline
    }

    pub(crate) fn with_account(mut self, account: Option<Account>) -> Self {
        self.0.account = account.map(Box::new);
        self
    }

    #[cold]
    pub(crate) fn raised(kind: ErrorKind, layer: &'static str) -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(Box::new(Details {
            id: if kind.is_about_time() { NEXT.fetch_add(1, Relaxed) } else { u64::MAX },
            kind,
            layer,
            limit: None,
            time_left: None,
            retry_after: None,
            deadline: None,
            note: None,
            account: None,
            cause: None,
            is_unprocessed: false,
            is_unpolled: false,
            source: OnceLock::new(),
        }))
    }

    /// The refusal for a count that has reached the limit which `setting` gives it.
    #[cold]
    pub(crate) fn overloaded(layer: &'static str, setting: &'static str, limit: usize) -> Self {
        let mut error = Self::raised(ErrorKind::Overloaded, layer);
        error.0.note = Some(Note::Reached(setting, limit));
        error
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
        self.0.note = Some(Note::Text(note.into()));
        self
    }

    /// Whether this error says that `deadline` ran out, and not some shorter limit inside it.
    pub(crate) fn concerns(&self, deadline: Deadline) -> bool {
        match self.0.deadline {
            Some(own) => own >= deadline,
            None => self.kind().blames_deadline(),
        }
    }

    pub(crate) fn with_cause(mut self, cause: impl Into<BoxError>) -> Self {
        (self.0.cause, self.0.source) = (Some(cause.into().into()), OnceLock::new());
        self
    }

    pub(crate) fn unprocessed(mut self) -> Self {
        self.0.is_unprocessed = true;
        self
    }

    pub(crate) fn unpolled(mut self) -> Self {
        self.0.is_unpolled = true;
        self.with_note("the call was first polled after that")
    }

    pub(crate) fn is_unpolled(&self) -> bool {
        self.0.is_unpolled
    }

    pub(crate) fn is_unprocessed(&self) -> bool {
        self.0.is_unprocessed
    }

    /// The message without its cause, whose text this crate does not know.
    pub(crate) fn for_callers(&self) -> String {
        let mut message = String::with_capacity(96);
        self.write_message(&mut message).expect("a string takes any text");
        message
    }

    fn write_message(&self, f: &mut impl fmt::Write) -> fmt::Result {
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
            Some(Note::Text(note)) => write!(f, " ({note})"),
            Some(Note::Reached(setting, limit)) => write!(f, " ({setting} is {limit})"),
            None => Ok(()),
        }
    }
}

impl Deadline {
    /// Fails if no time is left. Call it with `?` before costly work.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::DeadlineExceeded`] once the deadline has expired.
    pub fn check(self) -> Result<(), Error> {
        if self.is_expired() {
            return Err(Error::raised(ErrorKind::DeadlineExceeded, "check")
                .about(self)
                .with_time_left(Some(Duration::ZERO)));
        }
        Ok(())
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.write_message(f)?;
        self.0.cause.iter().try_for_each(|cause| write!(f, ": {cause}"))
    }
}

/// Drops the digits below a tenth of a millisecond, unless they are all there is.
pub(super) fn rounded(duration: Duration) -> Duration {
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
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        Some(self.0.source.get_or_init(|| Twin::of(self)))
    }
}

/// The source of every [`Error`]: a copy of it.
///
/// anyhow and `#[error(transparent)]` hide the error that they wrap, and show only its source. So
/// that is where [`Error::find`] has to be able to find it.
#[derive(Clone)]
struct Twin {
    error: Error,
    /// tonic gives a failed call the code of the first `Status` among its sources, or `Unknown`.
    next: Option<Arc<dyn StdError + Send + Sync>>,
}

impl Twin {
    fn of(error: &Error) -> Self {
        let next = error.0.cause.clone();
        #[cfg(feature = "tonic")]
        let next = {
            let code = i32::from(error.kind().grpc_code()).into();
            let mut status = tonic::Status::new(code, error.for_callers());
            if let Some(cause) = next {
                status.set_source(cause);
            }
            Some(Arc::new(status) as _)
        };
        Self { error: error.clone(), next }
    }
}

impl fmt::Display for Twin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.error.kind().summary())
    }
}

impl fmt::Debug for Twin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.error.kind(), f)
    }
}

impl StdError for Twin {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        self.next.as_deref().map(|next| next as _)
    }
}
