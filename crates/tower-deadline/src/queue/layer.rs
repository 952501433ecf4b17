use std::{sync::Arc, time::Duration};

use tower_layer::Layer;

use super::{
    background::OnFailure,
    gate::{Gate, Options},
    service::Queue,
};
use crate::{deadline::sources::BoxError, kit::entry::Entry, util::callback::Callback};

/// Limits concurrency, with a line that holds its goodput in overload. See the [module](super) for
/// an example.
///
/// Every service made from this layer and its clones shares the same slots and line, so one layer
/// on an axum router limits all its routes and connections together. `BACKGROUND` is set by
/// [`background`](Self::background).
#[derive(Clone, Debug)]
pub struct QueueLayer<const BACKGROUND: bool = false> {
    pub(super) entry: Entry,
    pub(super) gate: Arc<Gate>,
    pub(super) options: Options,
    pub(super) on_failure: Option<OnFailure>,
}

impl QueueLayer {
    /// Lets `concurrency` requests run, and `capacity` more wait.
    ///
    /// # Panics
    ///
    /// If `concurrency` is zero.
    #[track_caller]
    pub fn new(concurrency: usize, capacity: usize) -> Self {
        assert!(concurrency > 0, "concurrency must be at least 1");
        Self {
            entry: Entry::new("queue"),
            gate: Gate::new(concurrency, capacity),
            options: Options { fail_fast: true, max_blocked: 100_000, newest_first: false },
            on_failure: None,
        }
    }

    /// Answers with `Response::default()` as soon as a request is accepted, and does the work in a
    /// task of its own.
    ///
    /// The deadline then bounds only the wait for space. Accepted work runs without it, and
    /// `on_failure` is given its error, if it fails, panics or is dropped by a
    /// [`Shutdown`](crate::Shutdown). The queue is in memory: what is in it when the process dies
    /// is lost.
    ///
    /// For HTTP, collect the request's body above the queue, since the client may be gone when the
    /// work starts. Below it, turn error responses into errors, since only those are failures.
    #[must_use]
    pub fn background(
        self,
        on_failure: impl Fn(BoxError) + Send + Sync + 'static,
    ) -> QueueLayer<true> {
        QueueLayer {
            entry: self.entry,
            gate: self.gate,
            options: self.options,
            on_failure: Some(Callback(Arc::new(on_failure))),
        }
    }
}

impl<const BACKGROUND: bool> QueueLayer<BACKGROUND> {
    /// Whether a request that finds the queue full is refused at once, as `Overloaded`. If not, it
    /// is blocked: it waits for space, in order of arrival, until its deadline if it has one.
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
    /// waiting until it ends. Default: `false`.
    #[must_use]
    pub fn newest_first(mut self, newest_first: bool) -> Self {
        self.options.newest_first = newest_first;
        self
    }

    shutdown_method!();
    name_method!("queue");

    /// How many requests are waiting, the blocked ones included.
    pub fn depth(&self) -> usize {
        let state = self.gate.state.lock();
        state.line.queued + state.line.blocked
    }

    /// How many requests hold a slot.
    pub fn in_flight(&self) -> usize {
        self.gate.slots.in_use()
    }

    /// How long recent successful requests held their slots, on average. `None` until there has
    /// been one. While nobody waits, at most 1,000 requests a second are timed.
    pub fn estimate(&self) -> Option<Duration> {
        self.gate.state.lock().latency.mean()
    }
}

impl<S, const BACKGROUND: bool> Layer<S> for QueueLayer<BACKGROUND> {
    type Service = Queue<S, BACKGROUND>;

    fn layer(&self, inner: S) -> Self::Service {
        Queue { inner, layer: self.clone(), is_server: false }
    }
}
