use std::{hash::Hash, sync::Arc, time::Duration};

use http::HeaderName;
use tower_layer::Layer;

use super::{
    background::OnFailure,
    gate::{Gate, Options},
    service::Queue,
    state::Limits,
};
use crate::{
    deadline::{clock::Moment, sources::BoxError},
    kit::entry::Entry,
    policy::key::PerKey,
    util::callback::Callback,
};

/// Limits concurrency, with a line that holds its goodput in overload. See the [module](super) for
/// an example.
///
/// Every service made from this layer and its clones shares the same slots and line, so one layer
/// on an axum router covers all its routes and connections together. `BACKGROUND` is set by
/// [`background`](Self::background), and `K` by [`fair_by`](Self::fair_by).
#[derive(Clone, Debug)]
pub struct QueueLayer<const BACKGROUND: bool = false, K = ()> {
    pub(super) entry: Entry,
    pub(super) gate: Arc<Gate>,
    pub(super) options: Options,
    pub(super) key: K,
    pub(super) key_header: Option<HeaderName>,
    pub(super) on_failure: Option<OnFailure>,
    pub(super) label_routes: bool,
}

impl QueueLayer {
    pub(crate) const MAX_CONCURRENCY: usize = 100_000;

    /// Lets `concurrency` requests run, and `capacity` more wait.
    ///
    /// Waiters of one priority are served in order of arrival, unless that would make one of them miss
    /// its deadline. Then the newest go first.
    ///
    /// # Panics
    ///
    /// If `concurrency` is zero.
    #[track_caller]
    pub fn new(concurrency: usize, capacity: usize) -> Self {
        assert!(concurrency > 0, "concurrency must be at least 1");
        Self::with(Limits { min: None, max: concurrency, capacity, observes: false })
    }

    /// Limits a route only while it is overloaded, on a server or on a client.
    ///
    /// It starts with no limit but [`max_concurrency`](Self::max_concurrency), and lets 100,000 requests
    /// wait. When a route shows signs of overload, the queue tries a lower concurrency there. It lifts
    /// that limit if it does not help, or when nobody waits any more. The signs are missed
    /// deadlines, callers that leave, a backlog that keeps growing, and 503 or `UNAVAILABLE`. On a client,
    /// 429 and `RESOURCE_EXHAUSTED` count too.
    ///
    /// A route is axum's matched path (with the `axum` feature), a gRPC method, or a receiver's route.
    /// On a client it is the destination and the gRPC method.
    ///
    /// While a route loses waiters, it serves the [newest first](Self::newest_first). When the queue is
    /// full it drops the oldest. See the [guide](crate::guide::overload).
    pub fn adaptive() -> Self {
        Self::with(Limits {
            min: Some(1),
            max: Self::MAX_CONCURRENCY,
            capacity: 100_000,
            observes: false,
        })
        .newest_first(true)
    }

    fn with(limits: Limits) -> Self {
        let options = Options {
            fail_fast: true,
            max_blocked: 100_000,
            newest_first: false,
            max_keys: 10_000,
            hold_for_body: false,
            observes: false,
        };
        Self {
            entry: Entry::new("queue"),
            gate: Gate::new(limits),
            options,
            key: (),
            key_header: None,
            on_failure: None,
            label_routes: false,
        }
    }
}

impl<const BACKGROUND: bool> QueueLayer<BACKGROUND> {
    /// Shares the slots fairly among the keys that are waiting, such as tenants. A free slot goes to the
    /// key that holds the fewest, and a full queue drops a waiter of the key that has the most. Priority
    /// comes before both. Take the key from something that a caller cannot choose freely.
    #[must_use]
    pub fn fair_by<Req, Key: Hash>(
        self,
        key: impl Fn(&Req) -> Key + Send + Sync + 'static,
    ) -> QueueLayer<BACKGROUND, PerKey<Req>> {
        let Self { entry, gate, options, on_failure, label_routes, .. } = self;
        QueueLayer {
            entry,
            gate,
            options,
            key: PerKey::new(key),
            key_header: None,
            on_failure,
            label_routes,
        }
    }

    /// Like [`fair_by`](Self::fair_by), with the value of a header as the key. Requests without it share
    /// one key. A caller who can choose the value can take many shares, so use a header that your own
    /// proxy or middleware sets. It is for HTTP, tonic and reqwest requests, since no others have headers.
    /// A later `fair_by` replaces it.
    #[must_use]
    pub fn fair_by_header(mut self, name: HeaderName) -> Self {
        self.key_header = Some(name);
        self
    }
}

impl<K> QueueLayer<false, K> {
    /// Answers with `Response::default()` as soon as a request is accepted, and does the work in a
    /// task of its own.
    ///
    /// The deadline then bounds only the wait for space. Accepted work runs without it, and
    /// `on_failure` is given its error, if it fails, panics or is dropped by a
    /// [`Shutdown`](crate::Shutdown). The queue is in memory: what is in it when the process dies
    /// is lost. Accepted work is never dropped to make room, whatever its priority.
    ///
    /// For HTTP, collect the request's body above the queue, since the client may be gone when the
    /// work starts. Below it, turn error responses into errors, since only those are failures.
    #[must_use]
    pub fn background(
        self,
        on_failure: impl Fn(BoxError) + Send + Sync + 'static,
    ) -> QueueLayer<true, K> {
        QueueLayer {
            entry: self.entry,
            gate: self.gate,
            options: self.options,
            key: self.key,
            key_header: self.key_header,
            label_routes: self.label_routes,
            on_failure: Some(Callback(Arc::new(on_failure))),
        }
    }
}

impl<const BACKGROUND: bool, K> QueueLayer<BACKGROUND, K> {
    /// How many requests may wait. The result is a new queue, which shares nothing with earlier clones.
    #[must_use]
    pub fn capacity(self, capacity: usize) -> Self {
        Self { gate: Gate::new(Limits { capacity, ..self.gate.limits() }), ..self }
    }

    /// The least that an [adaptive](QueueLayer::adaptive) queue limits a route to. Like
    /// [`capacity`](Self::capacity), it makes a new queue. Default: 1.
    ///
    /// # Panics
    ///
    /// If the limit is fixed, or if `min` is zero or above the maximum.
    #[must_use]
    #[track_caller]
    pub fn min_concurrency(self, min: usize) -> Self {
        let (_, max) = self.bounds("min_concurrency");
        self.with_bounds(min, max)
    }

    /// How many requests an [adaptive](QueueLayer::adaptive) queue lets run over all routes. Like
    /// [`capacity`](Self::capacity), it makes a new queue. Default: 100,000.
    ///
    /// # Panics
    ///
    /// If the limit is fixed, or if `max` is below the minimum.
    #[must_use]
    #[track_caller]
    pub fn max_concurrency(self, max: usize) -> Self {
        let (min, _) = self.bounds("max_concurrency");
        self.with_bounds(min, max)
    }

    #[track_caller]
    fn bounds(&self, setting: &str) -> (usize, usize) {
        let Limits { min, max, .. } = self.gate.limits();
        let bounds = min.map(|min| (min, max));
        bounds.unwrap_or_else(|| {
            panic!("{setting} is for QueueLayer::adaptive, and this limit is fixed")
        })
    }

    #[track_caller]
    fn with_bounds(self, min: usize, max: usize) -> Self {
        assert!(
            (1..=max).contains(&min),
            "min_concurrency ({min}) must be from 1 to max_concurrency ({max})"
        );
        Self { gate: Gate::new(Limits { min: Some(min), max, ..self.gate.limits() }), ..self }
    }

    /// How many keys may have requests waiting, with fair shares. A request for one more is refused as
    /// `Overloaded`, unless its priority is higher than some waiter's. Default: 10,000.
    ///
    /// # Panics
    ///
    /// If `limit` is zero.
    #[must_use]
    #[track_caller]
    pub fn max_keys(mut self, limit: usize) -> Self {
        assert!(limit > 0, "max_keys must be at least 1");
        self.options.max_keys = limit;
        self
    }

    /// Whether a request keeps its slot until its response body ends, fails or expires. It needs a
    /// receiver above or a sender below. Default: `false`, which frees it at the response head.
    #[must_use]
    pub fn hold_for_body(mut self, hold: bool) -> Self {
        self.options.hold_for_body = hold;
        self
    }

    /// Whether a request that finds the queue full is refused at once, as `Overloaded`. If not, it
    /// is blocked: it waits all the same, until its deadline if it has one.
    /// Default: `true`.
    #[must_use]
    pub fn fail_fast(mut self, fail_fast: bool) -> Self {
        self.options.fail_fast = fail_fast;
        self
    }

    /// How many requests may be blocked at once under `fail_fast(false)`. More are refused as
    /// `Overloaded`. Default: 100,000.
    #[must_use]
    pub fn max_blocked(mut self, limit: usize) -> Self {
        self.options.max_blocked = limit;
        self
    }

    /// Whether the newest waiter is served first while the line has been occupied for longer than
    /// a request takes. That keeps the latency of successes low in overload, and leaves the oldest
    /// waiting until it ends. An adaptive queue does so only while it loses waiters. Default: `false`, and `true` for an adaptive queue.
    #[must_use]
    pub fn newest_first(mut self, newest_first: bool) -> Self {
        self.options.newest_first = newest_first;
        self
    }

    /// Whether every request runs at once, and the queue only counts those that it would have delayed or refused.
    /// An adaptive queue counts the requests of a route as delayed while that shows signs of overload. Like
    /// [`capacity`](Self::capacity), it makes a new queue. See [rolling it out](crate::guide::rolling_out).
    /// Default: `false`.
    #[must_use]
    pub fn observe_only(mut self, observes: bool) -> Self {
        self.options.observes = observes;
        Self { gate: Gate::new(Limits { observes, ..self.gate.limits() }), ..self }
    }

    label_routes_method!();
    shutdown_method!();
    name_method!("queue");

    /// How many requests are waiting, the blocked ones included.
    pub fn depth(&self) -> usize {
        self.gate.state.lock().line.len
    }

    /// How many requests may run at once, as of now. For an adaptive queue it is the sum over the routes
    /// that have a limit, or `max_concurrency` while none has.
    pub fn limit(&self) -> usize {
        match self.gate.is_adaptive() || self.options.observes {
            true => self.gate.update(|state, effects| {
                state.catch_up(Moment::now(), effects);
                state.limit()
            }),
            false => self.gate.slots.limit(),
        }
    }

    /// How many requests hold a slot.
    pub fn in_flight(&self) -> usize {
        self.gate.slots.in_use()
    }

    /// How long recent successful requests held their slots, on average. `None` until there has
    /// been one. Unless a route is overloaded, at most 1,000 of its requests a second are timed, and 50 more of
    /// those that run alone.
    pub fn estimate(&self) -> Option<Duration> {
        self.gate.state.lock().latency.mean()
    }
}

impl<S, const BACKGROUND: bool, K: Clone> Layer<S> for QueueLayer<BACKGROUND, K> {
    type Service = Queue<S, BACKGROUND, K>;

    fn layer(&self, inner: S) -> Self::Service {
        Queue { inner, layer: Arc::new(self.clone()), is_server: false }
    }
}

#[cfg(feature = "serde")]
impl QueueLayer {
    /// Takes over the slots, the waiters and what was learned, and puts its own limits in force.
    pub(crate) fn succeed(&mut self, old: &Self) {
        old.gate.set_limits(self.gate.limits());
        self.gate = old.gate.clone();
    }

    /// Like `layer`, with no copy of the settings.
    pub(crate) fn shared<S>(self: &Arc<Self>, inner: S) -> Queue<S> {
        Queue { inner, layer: self.clone(), is_server: false }
    }
}
