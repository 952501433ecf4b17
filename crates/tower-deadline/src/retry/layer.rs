use std::{sync::Arc, time::Duration};

use tower_layer::Layer;

use super::{
    backoff::Backoff,
    rule::{Attempt, Decision, OnRetry, RuleFn},
    service::Retry,
};
use crate::{
    deadline::sources::BoxError,
    kit::entry::Entry,
    policy::{
        budget::{Budget, repeat_methods},
        classify::{Classifier, Verdict},
        preset::{Preset, preset_methods},
        repeat::REPLAY_LIMIT,
        resend::Line,
    },
    util::callback::Callback,
};

/// Repeats failed requests within their deadlines. See the [module](super) for an example.
#[derive(Clone, Debug)]
pub struct RetryLayer<C = Preset> {
    pub(super) entry: Entry,
    pub(super) classifier: C,
    pub(super) backoff: Backoff,
    pub(super) budget: Option<Arc<Budget>>,
    /// A throttle that does not limit this layer, but that its successes refill.
    pub(super) refills: Option<Arc<Budget>>,
    pub(super) line: Arc<Line>,
    pub(super) replay_limit: usize,
    pub(super) rule: Option<RuleFn>,
    pub(super) on_retry: Option<OnRetry>,
    /// It stands in for a layer that a config leaves out, and keeps nothing of a request.
    pub(crate) is_absent: bool,
}

impl RetryLayer {
    /// Repeats what HTTP says is safe to repeat. See [`Preset`].
    pub fn http() -> Self {
        Self::with(Preset::http())
    }

    /// Repeats gRPC calls that could not connect or were refused as `UNAVAILABLE`. See [`Preset`].
    ///
    /// A call whose connection broke may have run, so use it for reads, or for writes that are safe to repeat.
    pub fn grpc() -> Self {
        Self::with(Preset::grpc())
    }

    /// Repeats what the OTLP specification calls retryable, over gRPC or HTTP. See [`Preset`].
    pub fn otlp() -> Self {
        Self::with(Preset::otlp())
    }

    /// Asks `rule` after each attempt, successful or not, what is to follow.
    ///
    /// The limits on attempts, time and budget still apply, and the body is replayed. The rule is not
    /// asked if the request cannot be repeated: its body was too long to keep, or it failed with an
    /// [`ErrorKind`](crate::ErrorKind) that is never retried. Nor is it asked before a request that no server
    /// has processed is sent again, which counts as the same attempt.
    ///
    /// ```
    /// use http::{HeaderMap, StatusCode, header::AUTHORIZATION};
    /// use tower_deadline::{BoxError, RetryLayer, retry::Decision};
    ///
    /// # async fn new_token() -> Result<http::HeaderValue, BoxError> { Ok("Bearer new".parse()?) }
    /// let retry = RetryLayer::http().rule(|attempt| {
    ///     if attempt.status() == Some(StatusCode::UNAUTHORIZED) && attempt.number() == 1 {
    ///         Decision::retry_with(async { Ok(HeaderMap::from_iter([(AUTHORIZATION, new_token().await?)])) })
    ///     } else {
    ///         Decision::preset()
    ///     }
    /// });
    /// ```
    #[must_use]
    pub fn rule(mut self, rule: impl Fn(&Attempt<'_>) -> Decision + Send + Sync + 'static) -> Self {
        self.rule = Some(Callback(Arc::new(rule)));
        self
    }

    preset_methods!();
}

impl<Res> RetryLayer<Classifier<Res>> {
    /// Repeats a request, which must be `Clone`, when `classifier` says so.
    pub fn new(
        classifier: impl Fn(&Result<Res, BoxError>) -> Verdict + Send + Sync + 'static,
    ) -> Self {
        Self::with(Classifier::new(classifier))
    }
}

impl<C> RetryLayer<C> {
    fn with(classifier: C) -> Self {
        Self {
            entry: Entry::new("retry"),
            classifier,
            backoff: Backoff::default(),
            budget: Some(Arc::default()),
            refills: None,
            line: Arc::default(),
            replay_limit: REPLAY_LIMIT,
            rule: None,
            on_retry: None,
            is_absent: false,
        }
    }

    /// How many attempts a request may have, the first included. With a [`Preset`], one that no server
    /// has processed does not count. Default: 3.
    ///
    /// # Panics
    ///
    /// If `attempts` is zero.
    #[must_use]
    #[track_caller]
    pub fn max_attempts(mut self, attempts: u32) -> Self {
        assert!(attempts > 0, "max_attempts counts the first attempt, so it must be at least 1");
        self.backoff.max_attempts = attempts;
        self
    }

    /// The wait before the second attempt. Default: 100 ms.
    #[must_use]
    pub fn initial_interval(mut self, interval: Duration) -> Self {
        self.backoff.initial_interval = interval;
        self
    }

    /// How many times longer each wait is than the one before. Default: 2.
    ///
    /// # Panics
    ///
    /// If `multiplier` is less than 1, or not finite.
    #[must_use]
    #[track_caller]
    pub fn multiplier(mut self, multiplier: f64) -> Self {
        assert!(
            multiplier.is_finite() && multiplier >= 1.0,
            "multiplier must be a finite number of at least 1, not {multiplier}"
        );
        self.backoff.multiplier = multiplier;
        self
    }

    /// Where the waits stop growing, before jitter. A server can ask for longer. Default: 5 s.
    #[must_use]
    pub fn max_interval(mut self, interval: Duration) -> Self {
        self.backoff.max_interval = interval;
        self
    }

    /// The share by which each wait is made longer or shorter at random. A wait that the server asked
    /// for is only made longer. Default: 0.2.
    ///
    /// # Panics
    ///
    /// If `jitter` is not from 0 to 1.
    #[must_use]
    #[track_caller]
    pub fn jitter(mut self, jitter: f64) -> Self {
        assert!((0.0..=1.0).contains(&jitter), "jitter must be from 0 to 1, not {jitter}");
        self.backoff.jitter = jitter;
        self
    }

    /// No attempt starts later than this after the first. Zero means no limit. Default: 60 s.
    #[must_use]
    pub fn max_elapsed(mut self, elapsed: Duration) -> Self {
        self.backoff.max_elapsed = elapsed;
        self
    }

    /// No attempt after the first starts with less than this left. Default: 1 ms.
    #[must_use]
    pub fn min_attempt_time(mut self, time: Duration) -> Self {
        self.backoff.min_attempt_time = time;
        self
    }

    /// Caps each attempt after the first, on top of any timeout below. Default: zero, which means
    /// no cap.
    ///
    /// To a breaker below, this cap is the caller's deadline, so running out of it does not count.
    #[must_use]
    pub fn later_attempt_timeout(mut self, timeout: Duration) -> Self {
        self.backoff.later_attempt_timeout = timeout;
        self
    }

    /// Calls `callback` for each retry, with the attempt that failed and the wait before the next. It
    /// runs in the request's task.
    #[must_use]
    pub fn on_retry(
        mut self,
        callback: impl Fn(&Attempt<'_>, Duration) + Send + Sync + 'static,
    ) -> Self {
        self.on_retry = Some(Callback(Arc::new(callback)));
        self
    }

    repeat_methods!();
    shutdown_method!();
    name_method!("retry");

    /// The longest that a request can take if each attempt is limited to `attempt_timeout`: all
    /// the attempts, and the waits between them at their longest jitter. A server's pushback can
    /// stretch the waits, as far as `max_elapsed`.
    ///
    /// ```
    /// use std::time::Duration;
    /// use tower_deadline::RetryLayer;
    ///
    /// let retry = RetryLayer::http()
    ///     .max_attempts(2)
    ///     .initial_interval(Duration::from_millis(500))
    ///     .jitter(0.0);
    /// assert_eq!(retry.worst_case(Duration::from_secs(1)), Duration::from_millis(2500));
    /// ```
    pub fn worst_case(&self, attempt_timeout: Duration) -> Duration {
        self.backoff.worst_case(attempt_timeout)
    }
}

impl<S, C: Clone> Layer<S> for RetryLayer<C> {
    type Service = Retry<S, C>;

    fn layer(&self, inner: S) -> Retry<S, C> {
        Retry { inner, layer: Arc::new(self.clone()) }
    }
}

#[cfg(feature = "serde")]
impl RetryLayer {
    /// Takes over the state of the layer that it replaces.
    pub(crate) fn succeed(&mut self, old: &Self) {
        Budget::succeed(&mut self.budget, &old.budget);
    }

    /// Like `layer`, with no copy of the settings.
    pub(crate) fn shared<S>(self: &Arc<Self>, inner: S) -> Retry<S> {
        Retry { inner, layer: self.clone() }
    }

    /// By a gRPC service config: it repeats only these `codes`, and has no budget but a [throttle](Self::throttled).
    pub(crate) fn for_codes(codes: &[u8]) -> Self {
        Self { budget: None, ..Self::with(Preset::grpc_codes(codes)) }
    }

    /// For a server that has this `throttle`. If the call `is_hedged` under it, the hedge keeps the count.
    pub(crate) fn throttled(mut self, throttle: &Arc<Budget>, is_hedged: bool) -> Self {
        match self.classifier.is_service_configs {
            true => self.budget = Some(throttle.clone()),
            false => self.refills = (!is_hedged).then(|| throttle.clone()),
        }
        self
    }
}
