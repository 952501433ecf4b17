use std::{sync::Arc, time::Duration};

use tower_layer::Layer;

use super::service::Hedge;
use crate::{
    deadline::{request::HasDeadline, sources::BoxError},
    kit::entry::Entry,
    policy::{
        budget::{Budget, repeat_methods},
        classify::{Classifier, Verdict},
        latency::Latency,
        preset::{Preset, preset_methods},
        repeat::REPLAY_LIMIT,
        resend::Line,
    },
    util::sync::Mutex,
    wire::path::PathPattern,
};

/// A percentile is taken over this many calls, and not before there are `MIN_SAMPLES`.
const WINDOW: usize = 1000;
const MIN_SAMPLES: usize = 20;

/// Sends duplicates of slow requests. See the [module](super) for an example.
#[derive(Clone, Debug)]
pub struct HedgeLayer<C = Preset> {
    pub(super) entry: Entry,
    pub(super) classifier: C,
    delay: Delay,
    pub(super) max_attempts: u32,
    pub(super) min_attempt_time: Duration,
    paths: Vec<PathPattern>,
    pub(super) budget: Option<Arc<Budget>>,
    pub(super) line: Arc<Line>,
    pub(super) replay_limit: usize,
    /// It stands in for a layer that a config leaves out, and keeps nothing of a request.
    pub(crate) is_absent: bool,
    latency: Arc<Mutex<Latency>>,
}

#[derive(Clone, Copy, Debug)]
enum Delay {
    Fixed(Duration),
    Percentile(f64),
}

impl HedgeLayer {
    /// Hedges idempotent HTTP requests, and those with an `Idempotency-Key`.
    pub fn http() -> Self {
        Self::with(Preset::http())
    }

    /// Hedges every gRPC call, or those that [`only_path`](Self::only_path) names.
    pub fn grpc() -> Self {
        Self::with(Preset::grpc())
    }

    preset_methods!();
}

impl<Res> HedgeLayer<Classifier<Res>> {
    /// Hedges every request, which must be `Clone`. A result wins if `classifier` calls it a
    /// success.
    pub fn new(
        classifier: impl Fn(&Result<Res, BoxError>) -> Verdict + Send + Sync + 'static,
    ) -> Self {
        Self::with(Classifier::new(classifier))
    }
}

impl<C> HedgeLayer<C> {
    pub(crate) fn with(classifier: C) -> Self {
        Self {
            entry: Entry::new("hedge"),
            classifier,
            delay: Delay::Percentile(0.95),
            max_attempts: 2,
            min_attempt_time: Duration::from_millis(1),
            paths: Vec::new(),
            budget: Some(Arc::default()),
            line: Arc::default(),
            replay_limit: REPLAY_LIMIT,
            is_absent: false,
            latency: Arc::new(Mutex::new(Latency::new(WINDOW))),
        }
    }

    /// Hedges after this fixed delay, in place of a [`percentile`](Self::percentile).
    #[must_use]
    pub fn delay(mut self, delay: Duration) -> Self {
        self.delay = Delay::Fixed(delay);
        self
    }

    /// Hedges a request once it has taken longer than this share of the last 1,000 successes did.
    /// There is no hedging until 20 have been seen. Default: 0.95.
    ///
    /// # Panics
    ///
    /// If `percentile` is not above 0 and at most 1.
    #[must_use]
    #[track_caller]
    pub fn percentile(mut self, percentile: f64) -> Self {
        assert!(
            percentile > 0.0 && percentile <= 1.0,
            "percentile must be above 0 and at most 1, such as 0.95, not {percentile}"
        );
        self.delay = Delay::Percentile(percentile);
        self
    }

    /// How many attempts a request may have, the first included. Default: 2.
    ///
    /// # Panics
    ///
    /// If `attempts` is zero.
    #[must_use]
    #[track_caller]
    pub fn max_attempts(mut self, attempts: u32) -> Self {
        assert!(attempts > 0, "max_attempts counts the first attempt, so it must be at least 1");
        self.max_attempts = attempts;
        self
    }

    /// No attempt after the first starts with less than this left. Default: 1 ms.
    #[must_use]
    pub fn min_attempt_time(mut self, time: Duration) -> Self {
        self.min_attempt_time = time;
        self
    }

    /// Hedges only requests to `path` or under it, such as `/package.Service/Get` or
    /// `/users/{id}/photo`. Call it once for each path. Default: any path.
    ///
    /// # Panics
    ///
    /// If `path` does not start with `/`, or has a query or any other kind of wildcard.
    #[must_use]
    #[track_caller]
    pub fn only_path(mut self, path: &str) -> Self {
        self.paths.push(PathPattern::new(path));
        self
    }

    repeat_methods!();
    shutdown_method!();
    name_method!("hedge");

    pub(super) fn covers(&self, request: &impl HasDeadline) -> bool {
        self.paths.is_empty() || {
            let info = request.call_info();
            self.paths.iter().any(|route| route.covers(info.path()))
        }
    }

    pub(super) fn current_delay(&self) -> Option<Duration> {
        match self.delay {
            Delay::Fixed(delay) => Some(delay),
            Delay::Percentile(percentile) => {
                let mut latency = self.latency.lock();
                let learned =
                    (latency.len() >= MIN_SAMPLES).then(|| latency.quantile(percentile))??;
                // One tick more, so that calls which all take equally long are not all hedged.
                Some(learned.saturating_add(Duration::from_millis(1)))
            }
        }
    }

    /// The estimate, if the delay depends on it.
    pub(super) fn latency(&self) -> Option<&Mutex<Latency>> {
        matches!(self.delay, Delay::Percentile(_)).then_some(&self.latency)
    }
}

impl<S, C: Clone> Layer<S> for HedgeLayer<C> {
    type Service = Hedge<S, C>;

    fn layer(&self, inner: S) -> Hedge<S, C> {
        Hedge { inner, layer: Arc::new(self.clone()) }
    }
}

#[cfg(feature = "serde")]
impl HedgeLayer {
    /// Takes over the state of the layer that it replaces.
    pub(crate) fn succeed(&mut self, old: &Self) {
        Budget::succeed(&mut self.budget, &old.budget);
        self.latency = old.latency.clone();
    }

    /// Like `layer`, with no copy of the settings.
    pub(crate) fn shared<S>(self: &Arc<Self>, inner: S) -> Hedge<S> {
        Hedge { inner, layer: self.clone() }
    }

    /// By a gRPC service config: it repeats only these `codes`, and has no budget but a [throttle](Self::throttle).
    pub(crate) fn for_codes(codes: &[u8]) -> Self {
        Self { budget: None, ..Self::with(Preset::grpc_codes(codes)) }
    }

    /// Takes the `throttle` of its server if it is a service config's, and says whether it did.
    pub(crate) fn throttle(&mut self, throttle: &Arc<Budget>) -> bool {
        if self.classifier.is_service_configs {
            self.budget = Some(throttle.clone());
        }
        self.classifier.is_service_configs
    }
}
