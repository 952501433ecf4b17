//! The tables of the retry, the hedge, the breaker, the timeout and the sender.

use std::time::Duration;

use http::StatusCode;

use super::{
    duration::{duration, min_timeout, positive_duration},
    read::{
        count, dialect, error_status, flag, grpc_code, list, name, number, path, positive_count,
        share,
    },
    value::{Field, Refusal},
};
use crate::{
    breaker::CircuitBreakerLayer,
    deadline::sources::BoxError,
    hedge::HedgeLayer,
    policy::{
        budget::Budget,
        classify::{Classifier, Verdict},
        preset::Preset,
    },
    retry::RetryLayer,
    sender::SenderDeadlineLayer,
    timeout::TimeoutLayer,
    wire::dialect::Dialect,
};

fn budget_ratio(field: &Field<'_>) -> Result<f64, Refusal> {
    number(0.0..=1000.0, "from 0 to 1000, such as 0.2 for 20%")(field)
}

/// Applies the budget's three keys, and those that a retry and a hedge have alike.
macro_rules! repeat_keys {
    ($section:expr => $layer:expr) => {{
        let layer = apply!($section => $layer; max_attempts, min_attempt_time, replay_limit, name);
        match $section.budget {
            Some(false) => layer.no_budget(),
            _ => layer.budget(
                $section.budget_ratio.unwrap_or(Budget::RATIO),
                $section.budget_per_second.unwrap_or(Budget::PER_SECOND),
            ),
        }
    }};
}

macro_rules! preset_keys {
    ($section:expr => $layer:expr) => {
        apply!($section => $layer; retry_timeouts;
            each also_grpc_codes => also_grpc_code, each also_statuses => also_status)
    };
}

section! {
    /// The settings of a [`RetryLayer`]. `budget = false` is `no_budget`.
    pub struct RetryConfig {
        max_attempts: u32 = positive_count,
        initial_interval: Duration = duration,
        multiplier: f64 = number(1.0..=f64::MAX, "of 1 or more, such as 2"),
        max_interval: Duration = duration,
        jitter: f64 = number(0.0..=1.0, "from 0 to 1, such as 0.2 for 20%"),
        max_elapsed: Duration = duration,
        min_attempt_time: Duration = duration,
        later_attempt_timeout: Duration = duration,
        budget: bool = flag,
        budget_ratio: f64 = budget_ratio,
        budget_per_second: u32 = count,
        replay_limit: usize = count,
        also_grpc_codes: Vec<u8> = list(grpc_code),
        also_statuses: Vec<StatusCode> = list(error_status),
        retry_timeouts: bool = flag,
        name: String = name,
    }
}

impl RetryConfig {
    /// [`RetryLayer::http`] with these settings.
    pub fn http(&self) -> RetryLayer {
        self.preset(RetryLayer::http())
    }

    /// [`RetryLayer::grpc`] with these settings.
    pub fn grpc(&self) -> RetryLayer {
        self.preset(RetryLayer::grpc())
    }

    /// [`RetryLayer::otlp`] with these settings.
    pub fn otlp(&self) -> RetryLayer {
        self.preset(RetryLayer::otlp())
    }

    /// [`RetryLayer::new`] with these settings. `classifier` takes the place of the three keys that
    /// widen a preset.
    pub fn layer<Res>(
        &self,
        classifier: impl Fn(&Result<Res, BoxError>) -> Verdict + Send + Sync + 'static,
    ) -> RetryLayer<Classifier<Res>> {
        self.apply(RetryLayer::new(classifier))
    }

    fn preset(&self, layer: RetryLayer) -> RetryLayer {
        preset_keys!(self => self.apply(layer))
    }

    fn apply<C>(&self, layer: RetryLayer<C>) -> RetryLayer<C> {
        apply!(self => repeat_keys!(self => layer);
            initial_interval, multiplier, max_interval, jitter, max_elapsed, later_attempt_timeout)
    }
}

section! {
    /// The settings of a [`HedgeLayer`]. `budget = false` is `no_budget`.
    pub struct HedgeConfig {
        delay: Duration = duration,
        percentile: f64 = share,
        max_attempts: u32 = positive_count,
        min_attempt_time: Duration = duration,
        only_paths: Vec<String> = list(path),
        budget: bool = flag,
        budget_ratio: f64 = budget_ratio,
        budget_per_second: u32 = count,
        replay_limit: usize = count,
        also_grpc_codes: Vec<u8> = list(grpc_code),
        also_statuses: Vec<StatusCode> = list(error_status),
        retry_timeouts: bool = flag,
        name: String = name,
    }
    check HedgeConfig::check;
}

impl HedgeConfig {
    /// [`HedgeLayer::http`] with these settings.
    pub fn http(&self) -> HedgeLayer {
        self.preset(Preset::http())
    }

    /// [`HedgeLayer::grpc`] with these settings.
    pub fn grpc(&self) -> HedgeLayer {
        self.preset(Preset::grpc())
    }

    /// [`HedgeLayer::new`] with these settings. `classifier` takes the place of the three keys that
    /// widen a preset.
    pub fn layer<Res>(
        &self,
        classifier: impl Fn(&Result<Res, BoxError>) -> Verdict + Send + Sync + 'static,
    ) -> HedgeLayer<Classifier<Res>> {
        self.apply(HedgeLayer::new(classifier))
    }

    pub(super) fn preset(&self, preset: Preset) -> HedgeLayer {
        preset_keys!(self => self.apply(HedgeLayer::with(preset)))
    }

    fn apply<C>(&self, layer: HedgeLayer<C>) -> HedgeLayer<C> {
        apply!(self => repeat_keys!(self => layer); delay, percentile; each only_paths => only_path)
    }

    fn check(&self, table: &Field<'_>) -> Result<(), Refusal> {
        let table = &table.path;
        if self.delay.is_some() && self.percentile.is_some() {
            return Err(format!("`{table}.delay` and `{table}.percentile` are both set: keep one"));
        }
        // Read as "any path", it would duplicate calls that its author meant to protect.
        if self.only_paths.as_ref().is_some_and(Vec::is_empty) {
            return Err(format!(
                "`{table}.only_paths` is empty: list a path, or remove the `{table}` table"
            ));
        }
        Ok(())
    }
}

section! {
    /// The settings of a [`CircuitBreakerLayer`].
    pub struct BreakerConfig {
        failure_rate: f64 = share,
        min_calls: u32 = positive_count,
        failures_in_a_row: u32 = count,
        window: Duration = positive_duration,
        open_for: Duration = duration,
        probes: u32 = positive_count,
        per_destination: bool = flag,
        max_circuits: usize = positive_count,
        unready_when_open: bool = flag,
        observe_only: bool = flag,
        name: String = name,
    }
    check BreakerConfig::check;
}

impl BreakerConfig {
    fn check(&self, table: &Field<'_>) -> Result<(), Refusal> {
        let table = &table.path;
        match (self.unready_when_open, self.per_destination) {
            (Some(true), Some(true)) => Err(format!(
                "`{table}.unready_when_open` and `{table}.per_destination` are both set: keep one"
            )),
            _ => Ok(()),
        }
    }

    /// [`CircuitBreakerLayer::http`] with these settings.
    pub fn http(&self) -> CircuitBreakerLayer {
        self.apply(CircuitBreakerLayer::http())
    }

    /// [`CircuitBreakerLayer::grpc`] with these settings.
    pub fn grpc(&self) -> CircuitBreakerLayer {
        self.apply(CircuitBreakerLayer::grpc())
    }

    /// [`CircuitBreakerLayer::new`] with these settings.
    pub fn layer<Res>(
        &self,
        classifier: impl Fn(&Result<Res, BoxError>) -> Verdict + Send + Sync + 'static,
    ) -> CircuitBreakerLayer<Classifier<Res>> {
        self.apply(CircuitBreakerLayer::new(classifier))
    }

    fn apply<C>(&self, layer: CircuitBreakerLayer<C>) -> CircuitBreakerLayer<C> {
        apply!(self => layer;
            failure_rate, min_calls, window, open_for, probes, per_destination, max_circuits,
            failures_in_a_row, unready_when_open, observe_only, name)
    }
}

section! {
    /// The settings of a [`TimeoutLayer`]. A negative `min_timeout` is `unchecked`.
    pub struct TimeoutConfig {
        timeout: Duration = duration,
        min_timeout: Option<Duration> = min_timeout,
        reserve: Duration = duration,
        count_readiness: bool = flag,
        timeout_body: bool = flag,
        idle_timeout: Duration = duration,
        max_detached: usize = positive_count,
        name: String = name,
    }
}

impl TimeoutConfig {
    /// A layer with these settings. Since a file can ask for any option, the inner service has to
    /// meet the bounds of them all.
    pub fn layer(&self) -> TimeoutLayer<true, true> {
        let layer =
            TimeoutLayer::new(self.timeout()).count_readiness(self.count_readiness == Some(true));
        let layer = match self.min_timeout {
            Some(None) => layer.unchecked(),
            checked => layer.min_timeout(checked.flatten().unwrap_or_default()).detachable(),
        };
        apply!(self => layer; reserve, timeout_body, idle_timeout, max_detached, name)
    }

    pub(super) fn timeout(&self) -> Duration {
        self.timeout.unwrap_or(crate::timeout::DEFAULT_TIMEOUT)
    }
}

section! {
    /// The settings of a [`SenderDeadlineLayer`].
    pub struct SenderConfig {
        dialect: Dialect = dialect,
        propagate: bool = flag,
        keep_connection: Duration = duration,
        max_detached: usize = positive_count,
        name: String = name,
    }
}

impl SenderConfig {
    /// A layer with these settings.
    pub fn layer(&self) -> SenderDeadlineLayer {
        apply!(self => SenderDeadlineLayer::new(); dialect, propagate, keep_connection, max_detached, name)
    }
}

deserialize!(RetryConfig, "retry");
deserialize!(HedgeConfig, "hedge");
deserialize!(BreakerConfig, "breaker");
deserialize!(TimeoutConfig, "timeout");
deserialize!(SenderConfig, "sender");
