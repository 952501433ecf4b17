use std::time::Duration;

use tower_layer::Layer;

use super::{readiness::CountReadiness, service::Timeout};
use crate::{
    context::limit::Rule,
    deadline::clock::nanos,
    kit::report::OnTimeout,
    kit::{detach::Detacher, entry::Entry, readiness::Readiness},
};

/// Caps the time that a request may take. See the [module](super) for the rules and an example.
///
/// The two parameters record the options that ask more of the inner service, and the builder
/// methods set them. With `DETACH` ([`unchecked`](Self::unchecked)) its future and response must
/// be `Send + 'static`. With `CLONE` ([`count_readiness`](Self::count_readiness)) it must be
/// `Clone`.
#[derive(Clone, Debug)]
pub struct TimeoutLayer<const DETACH: bool = false, const CLONE: bool = false> {
    pub(super) entry: Entry,
    pub(super) rule: Rule,
    pub(super) on_timeout: Option<OnTimeout>,
    pub(super) detacher: Option<Detacher>,
    pub(super) idle_timeout: Duration,
    count_readiness: bool,
}

impl TimeoutLayer {
    /// Allows each request at most `timeout`. Zero means no maximum, so do not pass a deadline's
    /// `remaining()`. The layer obeys the deadline by itself.
    pub fn new(timeout: Duration) -> Self {
        Self {
            entry: Entry::new("timeout"),
            rule: Rule::capped(timeout),
            on_timeout: None,
            detacher: None,
            idle_timeout: Duration::ZERO,
            count_readiness: false,
        }
    }

    /// Removes the deadline from the request and the task, and runs the work to its end in a task
    /// of its own, even if the caller's future is dropped.
    ///
    /// It is `TimeoutLayer::new(Duration::ZERO).unchecked()`. Put another timeout below it, so
    /// that the work has some limit.
    pub fn erase() -> TimeoutLayer<true> {
        Self::new(Duration::ZERO).unchecked()
    }
}

/// A `timeout` of 5 s.
impl Default for TimeoutLayer {
    fn default() -> Self {
        Self::new(super::DEFAULT_TIMEOUT)
    }
}

impl<const DETACH: bool, const CLONE: bool> TimeoutLayer<DETACH, CLONE> {
    /// Replaces the limit given to [`new`](TimeoutLayer::new).
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.rule.timeout = nanos(timeout);
        self
    }

    /// Refuses a request that has this much time left or less, without calling the inner service.
    /// A request with no deadline passes. Default: zero.
    #[must_use]
    pub fn min_timeout(mut self, min_timeout: Duration) -> Self {
        self.rule.min_timeout = Some(nanos(min_timeout));
        self
    }

    /// Calls the inner service even for an expired request. With a zero `timeout`, this is
    /// [`erase`](TimeoutLayer::erase).
    #[must_use]
    pub fn unchecked(mut self) -> TimeoutLayer<true, CLONE> {
        self.rule.min_timeout = None;
        self.detachable()
    }

    /// Keeps this much of the arriving deadline back, for a fallback or for the way home. Running
    /// into the reserve is blamed on that deadline. Default: zero.
    #[must_use]
    pub fn reserve(mut self, reserve: Duration) -> Self {
        self.rule.reserve = nanos(reserve);
        self
    }

    /// Whether the limit also covers the response body, which takes a [sender](crate::sender) below.
    /// Turn it off so that one client can serve short calls and long streams. Default: `true`.
    ///
    /// The body is then held only to the caller's deadline, and not to this limit or to a receiver's
    /// own `timeout`. That deadline is also what the server is told, since it would otherwise cut the
    /// stream. Use [`idle_timeout`](Self::idle_timeout) with it.
    #[must_use]
    pub fn timeout_body(mut self, timeout_body: bool) -> Self {
        self.rule.head_only = !timeout_body;
        self
    }

    /// Fails a response body with `Timeout` once its reader has waited this long for one frame. It
    /// needs a [sender](crate::sender) below. Default: zero, which means no limit.
    #[must_use]
    pub fn idle_timeout(mut self, timeout: Duration) -> Self {
        self.idle_timeout = timeout;
        self
    }

    /// Whether the wait for the inner service's readiness counts against the limit. If so, this
    /// service is always ready, and waits inside its response future. Default: `false`.
    #[must_use]
    pub fn count_readiness(mut self, count: bool) -> TimeoutLayer<DETACH, true> {
        self.count_readiness = count;
        self.retype()
    }

    on_timeout_method!();
    shutdown_method!();
    name_method!("timeout");

    pub(crate) fn detachable(mut self) -> TimeoutLayer<true, CLONE> {
        self.detacher.get_or_insert_with(Detacher::new);
        self.retype()
    }

    fn retype<const D: bool, const C: bool>(self) -> TimeoutLayer<D, C> {
        TimeoutLayer {
            entry: self.entry,
            rule: self.rule,
            on_timeout: self.on_timeout,
            detacher: self.detacher,
            idle_timeout: self.idle_timeout,
            count_readiness: self.count_readiness,
        }
    }
}

impl<const CLONE: bool> TimeoutLayer<true, CLONE> {
    /// How many erased requests may run at once. More are refused as `Overloaded`. Default: 10,000.
    ///
    /// # Panics
    ///
    /// If `limit` is zero.
    #[must_use]
    #[track_caller]
    pub fn max_detached(mut self, limit: usize) -> Self {
        self.detacher.get_or_insert_with(Detacher::new).set_limit(limit);
        self
    }
}

impl<S, const DETACH: bool> Layer<S> for TimeoutLayer<DETACH, false> {
    type Service = Timeout<S, DETACH>;

    fn layer(&self, inner: S) -> Self::Service {
        Timeout { inner, layer: self.clone(), readiness: Readiness::default() }
    }
}

impl<S, const DETACH: bool> Layer<S> for TimeoutLayer<DETACH, true> {
    type Service = Timeout<CountReadiness<S>, DETACH>;

    fn layer(&self, inner: S) -> Self::Service {
        Timeout {
            inner: CountReadiness::new(inner, self.count_readiness, self.entry.site),
            layer: self.clone().retype(),
            readiness: Readiness::default(),
        }
    }
}

#[cfg(feature = "serde")]
impl TimeoutLayer<true, true> {
    pub(crate) fn checked(mut self) -> Self {
        self.rule.min_timeout.get_or_insert(0);
        self
    }

    /// Takes over the state of the layer that it replaces.
    pub(crate) fn succeed(&mut self, old: &Self) {
        if let (Some(new), Some(old)) = (&mut self.detacher, &old.detacher) {
            new.succeed(old);
        }
    }
}

#[cfg(feature = "serde")]
impl TimeoutLayer {
    /// Makes it a client's limit on a whole call. A breaker counts an attempt that uses all of that up.
    pub(crate) fn total(mut self) -> Self {
        self.rule.is_total = true;
        self
    }
}
