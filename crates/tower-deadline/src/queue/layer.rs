use std::{hash::Hash, sync::Arc, time::Duration};

use http::HeaderName;
use tower_layer::Layer;

use super::{
    adaptive::Limiter,
    background::OnFailure,
    gate::{Gate, Options},
    service::Queue,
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
/// on an axum router limits all its routes and connections together. `BACKGROUND` is set by
/// [`background`](Self::background), and `K` by [`fair_by`](Self::fair_by).
#[derive(Clone, Debug)]
pub struct QueueLayer<const BACKGROUND: bool = false, K = ()> {
    pub(super) entry: Entry,
    pub(super) gate: Arc<Gate>,
    pub(super) options: Options,
    pub(super) key: K,
    pub(super) key_header: Option<HeaderName>,
    pub(super) on_failure: Option<OnFailure>,
}

impl QueueLayer {
    #[cfg(feature = "serde")]
    pub(crate) const MAX_CONCURRENCY: usize = Limiter::MAX;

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
        Self::with(Gate::new(concurrency, None, capacity))
    }

    /// Finds its own limit on concurrency, for a server or for a client, and lets 10,000 requests wait.
    ///
    /// The limit starts at 8. While requests are waiting, the queue tries higher and lower limits, and
    /// settles a little above the point from which more concurrency finishes no more work in time. It
    /// backs off from 503 and `UNAVAILABLE`, and on a client from 429 and `RESOURCE_EXHAUSTED`.
    ///
    /// While its line grows or loses waiters, it serves the [newest first](Self::newest_first). When
    /// it is full it drops the oldest. Each request yields to the runtime once before it runs, so that a
    /// handler which never awaits does not hide the backlog in the sockets.
    pub fn adaptive() -> Self {
        let limiter = Limiter::new();
        Self::with(Gate::new(limiter.current(), Some(limiter), 10_000)).newest_first(true)
    }

    fn with(gate: Arc<Gate>) -> Self {
        let options = Options {
            fail_fast: true,
            max_blocked: 100_000,
            newest_first: false,
            max_keys: 10_000,
            hold_for_body: false,
        };
        Self {
            entry: Entry::new("queue"),
            gate,
            options,
            key: (),
            key_header: None,
            on_failure: None,
        }
    }
}

impl<const BACKGROUND: bool> QueueLayer<BACKGROUND> {
    /// Shares the slots fairly among the keys that are waiting, such as tenants. A free slot goes to the
    /// key that holds the fewest, and a full queue drops a waiter of the key that has the most. Priority
    /// comes before both.
    #[must_use]
    pub fn fair_by<Req, Key: Hash>(
        self,
        key: impl Fn(&Req) -> Key + Send + Sync + 'static,
    ) -> QueueLayer<BACKGROUND, PerKey<Req>> {
        let Self { entry, gate, options, on_failure, .. } = self;
        QueueLayer { entry, gate, options, key: PerKey::new(key), key_header: None, on_failure }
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
            on_failure: Some(Callback(Arc::new(on_failure))),
        }
    }
}

impl<const BACKGROUND: bool, K> QueueLayer<BACKGROUND, K> {
    /// How many requests may wait. The result is a new queue, which shares nothing with earlier clones.
    #[must_use]
    pub fn capacity(self, capacity: usize) -> Self {
        let gate = self.gate.renewed(|state| state.capacity = capacity);
        Self { gate, ..self }
    }

    /// The least that an [adaptive](QueueLayer::adaptive) limit may be. Like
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

    /// The most that an [adaptive](QueueLayer::adaptive) limit may be. Like
    /// [`capacity`](Self::capacity), it makes a new queue. Default: 10,000.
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
        let bounds = self.gate.state.lock().limiter.as_ref().map(Limiter::bounds);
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
        let gate = self
            .gate
            .renewed(|state| state.limiter.iter_mut().for_each(|it| it.set_bounds(min, max)));
        Self { gate, ..self }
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
    /// waiting until it ends. Default: `false`, and `true` for an adaptive queue.
    #[must_use]
    pub fn newest_first(mut self, newest_first: bool) -> Self {
        self.options.newest_first = newest_first;
        self
    }

    shutdown_method!();
    name_method!("queue");

    /// How many requests are waiting, the blocked ones included.
    pub fn depth(&self) -> usize {
        self.gate.state.lock().line.len
    }

    /// How many requests may run at once, as of now.
    pub fn limit(&self) -> usize {
        if self.gate.is_adaptive() {
            self.gate.update(Moment::now(), |_, _| {});
        }
        self.gate.slots.limit()
    }

    /// How many requests hold a slot.
    pub fn in_flight(&self) -> usize {
        self.gate.slots.in_use()
    }

    /// How long recent successful requests held their slots, on average. `None` until there has
    /// been one. With a fixed limit, at most 1,000 requests a second are timed.
    pub fn estimate(&self) -> Option<Duration> {
        self.gate.state.lock().estimates.mean()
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
        if Arc::ptr_eq(&self.gate, &old.gate) {
            return;
        }
        let (limit, (bounds, capacity)) = (self.limit(), {
            let state = self.gate.state.lock();
            (state.limiter.as_ref().map(Limiter::bounds), state.capacity)
        });
        old.gate.update(Moment::now(), |state, _| {
            state.capacity = capacity;
            match bounds {
                Some((min, max)) => state
                    .limiter
                    .get_or_insert_with(|| Limiter::from(old.gate.slots.limit()))
                    .set_bounds(min, max),
                None => {
                    state.limiter = None;
                    old.gate.slots.set_limit(limit);
                }
            }
        });
        self.gate = old.gate.clone();
    }

    /// Like `layer`, with no copy of the settings.
    pub(crate) fn shared<S>(self: &Arc<Self>, inner: S) -> Queue<S> {
        Queue { inner, layer: self.clone(), is_server: false }
    }
}
