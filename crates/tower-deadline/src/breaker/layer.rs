use std::{hash::Hash, sync::Arc, time::Duration};

use tower_layer::Layer;

use super::{
    circuits::{Circuits, KEYS},
    handle::{Circuit, CircuitState},
    service::CircuitBreaker,
    settings::Settings,
};
use crate::{
    deadline::sources::BoxError,
    kit::entry::Entry,
    policy::{
        classify::{Classifier, Verdict},
        key::PerKey,
        preset::Preset,
    },
    util::callback::Callback,
};

const ONE_CIRCUIT: &str =
    "unready_when_open needs one circuit, since readiness comes before the request";

/// Refuses calls to a server that keeps failing. See the [module](super) for an example.
///
/// Every service made from this layer and its clones shares the same circuits.
#[derive(Clone, Debug)]
pub struct CircuitBreakerLayer<C = Preset, K = ()> {
    pub(super) entry: Entry,
    pub(super) classifier: C,
    pub(super) key: K,
    pub(super) per_destination: bool,
    pub(super) settings: Arc<Settings>,
    pub(super) circuits: Arc<Circuits>,
}

impl CircuitBreakerLayer {
    /// Counts transport errors, `Timeout` and 5xx as failures. See [`Preset`].
    pub fn http() -> Self {
        Self::with(Preset::http())
    }

    /// Counts transport errors, `Timeout` and gRPC's server errors as failures. See [`Preset`].
    pub fn grpc() -> Self {
        Self::with(Preset::grpc())
    }
}

impl<Res> CircuitBreakerLayer<Classifier<Res>> {
    /// Counts results as `classifier` says.
    pub fn new(
        classifier: impl Fn(&Result<Res, BoxError>) -> Verdict + Send + Sync + 'static,
    ) -> Self {
        Self::with(Classifier::new(classifier))
    }
}

impl<C> CircuitBreakerLayer<C> {
    fn with(classifier: C) -> Self {
        Self {
            entry: Entry::new("breaker"),
            classifier,
            key: (),
            per_destination: false,
            settings: Arc::default(),
            circuits: Arc::default(),
        }
    }

    /// Whether each host and port in a request's URI has a circuit of its own. Default: `false`.
    ///
    /// # Panics
    ///
    /// Together with `unready_when_open`.
    #[must_use]
    #[track_caller]
    pub fn per_destination(mut self, per_destination: bool) -> Self {
        assert!(!(per_destination && self.settings.unready_when_open), "{ONE_CIRCUIT}");
        self.per_destination = per_destination;
        self
    }

    /// The circuit of one destination: the host, and the port if the URIs name one, such as `"stock:8080"`.
    ///
    /// # Panics
    ///
    /// Without `per_destination`.
    #[track_caller]
    pub fn circuit_of(&self, destination: &str) -> Circuit {
        assert!(
            self.per_destination,
            "circuit_of needs per_destination; this layer has only circuit()"
        );
        Circuit { key: Some(KEYS.of(destination)), ..self.circuit() }
    }

    /// Whether the service is not ready while its circuit is open. A load balancer then leaves its
    /// endpoint out until a probe is due. Make a new layer for each endpoint, since clones share the
    /// circuit. Default: `false`, which refuses calls with `CircuitOpen`.
    ///
    /// # Panics
    ///
    /// Together with `per_destination` or `per_key`.
    #[must_use]
    #[track_caller]
    pub fn unready_when_open(mut self, unready: bool) -> Self {
        assert!(!(unready && self.per_destination), "{ONE_CIRCUIT}");
        Arc::make_mut(&mut self.settings).unready_when_open = unready;
        self
    }

    /// Gives each distinct `key` a circuit of its own.
    ///
    /// # Panics
    ///
    /// After `unready_when_open`.
    #[must_use]
    #[track_caller]
    pub fn per_key<Req, K: Hash>(
        self,
        key: impl Fn(&Req) -> K + Send + Sync + 'static,
    ) -> CircuitBreakerLayer<C, PerKey<Req>> {
        assert!(!self.settings.unready_when_open, "{ONE_CIRCUIT}");
        CircuitBreakerLayer {
            entry: self.entry,
            classifier: self.classifier,
            key: PerKey::new(key),
            per_destination: false,
            settings: self.settings,
            circuits: self.circuits,
        }
    }
}

impl<C, K> CircuitBreakerLayer<C, K> {
    /// The share of calls in the window whose failure opens the circuit. Below a retry, that share of the
    /// first attempts must have failed too. Default: 0.5.
    ///
    /// Calls that have not ended, or that ended before the window, can keep the circuit closed:
    ///
    /// - Failures are often quicker than successes. So a call that is still running counts as a success if it
    ///   began in the `window` before the failed call began.
    /// - A timeout comes long after its call began, so the successes from the `window` before that call count too.
    ///   They do not if the last `min_calls` calls up to that one, and all since, have had no good response.
    /// - A failure opens nothing if the calls made since are succeeding, or if it is older than the first call to
    ///   succeed, as when a server is starting.
    /// - A stream with a good response head counts as a success against errors, timeouts and 5xx at the head. That
    ///   holds even if it has stalled, until a timeout on its body or an `idle_timeout` ends it.
    ///
    /// # Panics
    ///
    /// If `rate` is not above 0 and at most 1.
    #[must_use]
    #[track_caller]
    pub fn failure_rate(mut self, rate: f64) -> Self {
        assert!(
            rate > 0.0 && rate <= 1.0,
            "failure_rate must be above 0 and at most 1, not {rate}"
        );
        Arc::make_mut(&mut self.settings).failure_rate = rate;
        self
    }

    /// `failure_rate` applies only once this many calls have succeeded or failed within the window. Default: 20.
    ///
    /// A few callers with a long timeout may never reach that. Set `failures_in_a_row` for them.
    ///
    /// # Panics
    ///
    /// If `calls` is zero.
    #[must_use]
    #[track_caller]
    pub fn min_calls(mut self, calls: u32) -> Self {
        assert!(calls > 0, "min_calls must be at least 1");
        Arc::make_mut(&mut self.settings).min_calls = calls;
        self
    }

    /// Also opens the circuit after this many failures with no success between them, however few or many calls
    /// the window has. Zero is never. A good response head resets the count, unless one of the failures was in a body.
    ///
    /// Default: never, except with `unready_when_open`. There it is five, or more for an endpoint that often fails.
    /// The last call must begin after the first has failed, so one broken connection is not enough.
    ///
    /// Those five may be a blip. So the circuit then stays open only for as long as the failures have lasted, from 20 ms
    /// up to `open_for`. That holds even if they reach `failure_rate`, as long as they are at least half of the window's
    /// failures. Once a probe has lasted twice as long as the failures, the circuit closes if calls are usually that slow,
    /// or else lets another probe through.
    #[must_use]
    pub fn failures_in_a_row(mut self, failures: u32) -> Self {
        Arc::make_mut(&mut self.settings).failures_in_a_row = Some(failures);
        self
    }

    /// How far back results count. The window slides in tenths of this. Default: 10 s.
    ///
    /// # Panics
    ///
    /// If `window` is zero.
    #[must_use]
    #[track_caller]
    pub fn window(mut self, window: Duration) -> Self {
        assert!(!window.is_zero(), "window must be longer than zero");
        Arc::make_mut(&mut self.settings).window = window;
        self
    }

    /// How long an open circuit refuses everything before it probes. Default: 5 s.
    ///
    /// After a failed probe, the wait starts when it failed, or half of `open_for` after it began if that is earlier.
    #[must_use]
    pub fn open_for(mut self, duration: Duration) -> Self {
        Arc::make_mut(&mut self.settings).open_for = duration;
        self
    }

    /// How many calls a half-open circuit lets through. It closes when all have succeeded. Default: 1.
    ///
    /// A probe that is dropped, or whose result does not count, frees its place. So does one that is still under
    /// way after `open_for` (at least 1 s). If that one is streaming a good response, it counts as a success.
    /// A failed probe starts the count again, and a slow probe that succeeds after that failure still counts.
    /// When the circuit has been half-open for both `window` and `open_for`, a probe that ends with no result closes it.
    ///
    /// A call whose deadline is too near to test the server is refused, and is no probe.
    ///
    /// # Panics
    ///
    /// If `probes` is zero.
    #[must_use]
    #[track_caller]
    pub fn probes(mut self, probes: u32) -> Self {
        assert!(probes > 0, "probes must be at least 1");
        Arc::make_mut(&mut self.settings).probes = probes;
        self
    }

    /// How many keys may have a circuit. One that has been unused for a whole window makes room.
    /// When none has, a new key is refused as `Overloaded`. Default: 1,000.
    ///
    /// # Panics
    ///
    /// If `limit` is zero.
    #[must_use]
    #[track_caller]
    pub fn max_circuits(mut self, limit: usize) -> Self {
        assert!(limit > 0, "max_circuits must be at least 1");
        Arc::make_mut(&mut self.settings).max_circuits = limit;
        self
    }

    /// Whether every call goes through, and the layer only counts those that it would have refused. The circuit still
    /// changes its state. See [rolling it out](crate::guide::rolling_out). Default: `false`.
    #[must_use]
    pub fn observe_only(mut self, observe_only: bool) -> Self {
        Arc::make_mut(&mut self.settings).observe_only = observe_only;
        self
    }

    /// Calls `callback` with each new state of a circuit, and with its host and port if all its calls have named
    /// the same. It is not told a `per_key` key. It runs in the task that caused the change.
    #[must_use]
    pub fn on_change(
        mut self,
        callback: impl Fn(CircuitState, Option<&str>) + Send + Sync + 'static,
    ) -> Self {
        Arc::make_mut(&mut self.settings).on_change = Some(Callback(Arc::new(callback)));
        self
    }

    shutdown_method!();
    name_method!("breaker");

    /// The layer's circuit. If there is one for each key or destination, forcing this one overrides them all, and
    /// its state says nothing of theirs.
    pub fn circuit(&self) -> Circuit {
        let (circuits, settings) = (self.circuits.clone(), self.settings.clone());
        Circuit { circuits, settings, site: self.entry.site, key: None }
    }
}

impl<C, Req> CircuitBreakerLayer<C, PerKey<Req>> {
    /// The circuit of one key, which has to be of the type that the function of `per_key` returns.
    pub fn circuit_of(&self, key: impl Hash) -> Circuit {
        Circuit { key: Some(KEYS.of(key)), ..self.circuit() }
    }
}

impl<S, C: Clone, K: Clone> Layer<S> for CircuitBreakerLayer<C, K> {
    type Service = CircuitBreaker<S, C, K>;

    fn layer(&self, inner: S) -> Self::Service {
        CircuitBreaker::new(inner, Arc::new(self.clone()))
    }
}

#[cfg(feature = "serde")]
impl CircuitBreakerLayer {
    /// Takes over the state of the layer that it replaces.
    pub(crate) fn succeed(&mut self, old: &Self) {
        let unused = std::mem::replace(&mut self.circuits, old.circuits.clone());
        if !Arc::ptr_eq(&unused, &old.circuits) {
            let _ = unused.replaced_by.set(old.circuits.clone());
        }
    }

    pub(crate) fn wake_waiters(&self) {
        self.circuits.changes.notify_waiters();
    }

    pub(crate) fn is_unready_when_open(&self) -> bool {
        self.settings.waits_when_open()
    }
}
