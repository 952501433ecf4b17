//! What a result means, to a retry, a hedge and a breaker alike.

use std::{fmt, sync::Arc, time::Duration};

use crate::{
    deadline::error::{BoxError, Error, ErrorKind},
    util::Sealed,
};

/// A classifier's opinion of one result.
///
/// The suite's own errors overrule it where [`ErrorKind`] says so. For instance, the caller's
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
    /// It could be, but the server has said not to.
    Forbidden,
    /// After the backoff, or this long if that is longer.
    AtLeast(Duration),
    /// After this long, from where the backoff starts anew.
    Exactly(Duration),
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
#[derive(Clone, Copy, Debug)]
pub struct Nature {
    /// Sending it twice does no harm.
    pub(crate) repeatable: bool,
    /// A connection that fails may be the second, after the first server has done the work.
    pub(crate) follows_redirects: bool,
    pub(crate) grpc: bool,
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
    #[doc(hidden)]
    fn nature(&self, request: &Req) -> Nature;

    #[doc(hidden)]
    fn classify(&self, nature: Nature, result: &Result<Res, BoxError>) -> (Again, Health);

    /// The classifier's opinion, corrected by what the suite knows of its own errors.
    #[inline]
    #[doc(hidden)]
    fn judge(&self, nature: Nature, result: &Result<Res, BoxError>) -> (Again, Health) {
        let own = result.as_ref().err().and_then(Error::find);
        match own.map(Error::kind) {
            None => self.classify(nature, result),
            Some(ErrorKind::Timeout) => (self.classify(nature, result).0, Health::Bad),
            Some(ErrorKind::Overloaded) => (self.classify(nature, result).0, Health::Unknown),
            Some(_) => (Again::Never, Health::Unknown),
        }
    }
}

impl<Req, Res> Classify<Req, Res> for Classifier<Res> {
    fn nature(&self, _: &Req) -> Nature {
        Nature { repeatable: true, follows_redirects: false, grpc: false }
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
