use std::{fmt, hash::Hash, sync::Arc, time::Duration};

use tower_layer::Layer;
use tower_service::Service;

use super::{
    pool::Settings, request::Batch, response::BatchResponse, send::Split, service::Batcher,
};
use crate::{deadline::sources::BoxError, kit::entry::Entry, util::callback::Callback};

type Measure<T, V> = Callback<dyn Fn(&T) -> V + Send + Sync>;

/// Gathers requests of type `T` into batches. See the [module](super) for an example.
///
/// Each call of [`Layer::layer`] makes a batcher of its own, which belongs to that inner service
/// and its clones. So build the service once and clone it, and do not put this layer on an axum
/// router, which applies a layer many times. `K` is the type of the
/// [`partition`](Self::partition) key.
pub struct BatchLayer<T, K = ()> {
    pub(super) entry: Entry,
    pub(super) settings: Settings,
    pub(super) weight: Option<Measure<T, usize>>,
    pub(super) bytes: Option<Measure<T, usize>>,
    pub(super) split: Option<Split<T>>,
    pub(super) key: Measure<T, K>,
}

impl<T> BatchLayer<T> {
    /// Sends a batch when it holds `max_size` requests, or `flush_timeout` after its first.
    ///
    /// # Panics
    ///
    /// If `max_size` is zero.
    #[track_caller]
    pub fn new(max_size: usize, flush_timeout: Duration) -> Self {
        assert!(max_size > 0, "max_size must be at least 1");
        Self {
            entry: Entry::new("batch"),
            settings: Settings {
                max_size,
                flush_timeout,
                flush_margin: Duration::from_millis(50),
                max_in_flight: 64,
                max_waiting: 100_000,
                max_partitions: 1000,
                max_bytes: usize::MAX,
                max_held_bytes: None,
                flush_when_idle: false,
            },
            weight: None,
            bytes: None,
            split: None,
            key: Callback(Arc::new(|_| ())),
        }
    }

    /// Batches only requests that have the same `key`, such as a tenant.
    #[must_use]
    pub fn partition<K>(self, key: impl Fn(&T) -> K + Send + Sync + 'static) -> BatchLayer<T, K>
    where
        K: Hash + Eq + Clone,
    {
        BatchLayer {
            entry: self.entry,
            settings: self.settings,
            weight: self.weight,
            bytes: self.bytes,
            split: self.split,
            key: Callback(Arc::new(key)),
        }
    }
}

impl<T, K> BatchLayer<T, K> {
    /// Measures `max_size` in a weight, and not in requests. A batch never exceeds it, except that a
    /// request which is too heavy by itself goes alone. To limit both, see [`bytes`](Self::bytes).
    #[must_use]
    pub fn weight(mut self, weight: impl Fn(&T) -> usize + Send + Sync + 'static) -> Self {
        self.weight = Some(Callback(Arc::new(weight)));
        self
    }

    /// Measures a request for [`max_bytes`](Self::max_bytes) and [`max_held_bytes`](Self::max_held_bytes).
    /// Without it, a request has as many bytes as its [`weight`](Self::weight).
    ///
    /// With one of those limits and neither measure, `Layer::layer` panics.
    #[must_use]
    pub fn bytes(mut self, bytes: impl Fn(&T) -> usize + Send + Sync + 'static) -> Self {
        self.bytes = Some(Callback(Arc::new(bytes)));
        self
    }

    /// A second limit on a batch, beside `max_size`. A request that is too large by itself goes alone.
    /// Default: none.
    ///
    /// # Panics
    ///
    /// If `limit` is zero.
    #[must_use]
    #[track_caller]
    pub fn max_bytes(mut self, limit: usize) -> Self {
        assert!(limit > 0, "max_bytes must be at least 1");
        self.settings.max_bytes = limit;
        self
    }

    /// The most bytes that may be waiting or in flight together. More are refused as `Overloaded`. A
    /// request that is too large by itself is taken when nothing else is held. Default: none.
    ///
    /// # Panics
    ///
    /// If `limit` is zero.
    #[must_use]
    #[track_caller]
    pub fn max_held_bytes(mut self, limit: usize) -> Self {
        assert!(limit > 0, "max_held_bytes must be at least 1");
        self.settings.max_held_bytes = Some(limit);
        self
    }

    /// Whether a batch is sent at once while no other is in flight. Requests then wait for each other
    /// only while the service is busy, and still for no longer than `flush_timeout`. Default: `false`.
    #[must_use]
    pub fn flush_when_idle(mut self, flush: bool) -> Self {
        self.settings.flush_when_idle = flush;
        self
    }

    /// Halves a batch whose error `applies`, such as "too large" or "bad item", and sends the halves
    /// in turn, until only the items at fault fail. One such item in n costs about 2 log2(n) more calls.
    ///
    /// Name only errors after which nothing of the batch has been done. This crate's own errors never
    /// split a batch. Once 8 items have failed alone and no part has succeeded, the other parts are
    /// sent once each, and halved later only if one succeeds. Every item is cloned for each call, so make that cheap.
    #[must_use]
    pub fn split_on(mut self, applies: impl Fn(&BoxError) -> bool + Send + Sync + 'static) -> Self
    where
        T: Clone,
    {
        self.split = Some(Split { applies_to: Callback(Arc::new(applies)), clone: T::clone });
        self
    }

    /// A batch is flushed at least this long before the deadline of any member. Default: 50 ms.
    ///
    /// It is flushed earlier still if twice the time of recent slow batches is more than this.
    /// Until a batch has succeeded, and after one was cut short, no member is held for more than a
    /// tenth of its time.
    #[must_use]
    pub fn flush_margin(mut self, margin: Duration) -> Self {
        self.settings.flush_margin = margin;
        self
    }

    /// How many batches may be at the inner service at once. Others wait their turn, and go on
    /// filling. Default: 64.
    ///
    /// # Panics
    ///
    /// If `limit` is zero.
    #[must_use]
    #[track_caller]
    pub fn max_in_flight(mut self, limit: usize) -> Self {
        assert!(limit > 0, "max_in_flight must be at least 1");
        self.settings.max_in_flight = limit;
        self
    }

    /// How many requests may be waiting to be sent. More are refused as `Overloaded`.
    /// Default: 100,000.
    ///
    /// # Panics
    ///
    /// If `limit` is zero.
    #[must_use]
    #[track_caller]
    pub fn max_waiting(mut self, limit: usize) -> Self {
        assert!(limit > 0, "max_waiting must be at least 1");
        self.settings.max_waiting = limit;
        self
    }

    /// How many partitions may have a batch that is filling. A request for one more is refused as
    /// `Overloaded`. Default: 1,000.
    ///
    /// # Panics
    ///
    /// If `limit` is zero.
    #[must_use]
    #[track_caller]
    pub fn max_partitions(mut self, limit: usize) -> Self {
        assert!(limit > 0, "max_partitions must be at least 1");
        self.settings.max_partitions = limit;
        self
    }

    shutdown_method!();
    name_method!("batch");
}

impl<T, K> Clone for BatchLayer<T, K> {
    fn clone(&self) -> Self {
        Self {
            entry: self.entry.clone(),
            settings: self.settings,
            weight: self.weight.clone(),
            bytes: self.bytes.clone(),
            split: self.split.clone(),
            key: self.key.clone(),
        }
    }
}

impl<T, K> fmt::Debug for BatchLayer<T, K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BatchLayer")
            .field("entry", &self.entry)
            .field("settings", &self.settings)
            .finish_non_exhaustive()
    }
}

impl<S, T, R, K> Layer<S> for BatchLayer<T, K>
where
    S: Service<Batch<T>, Response = BatchResponse<R>>,
    K: Hash + Eq,
{
    type Service = Batcher<S, T, R, K>;

    #[track_caller]
    fn layer(&self, inner: S) -> Self::Service {
        let Settings { max_bytes, max_held_bytes, .. } = self.settings;
        assert!(
            self.bytes.is_some()
                || self.weight.is_some()
                || (max_bytes == usize::MAX && max_held_bytes.is_none()),
            "max_bytes and max_held_bytes need BatchLayer::bytes, which measures a request"
        );
        Batcher::new(inner, self.clone())
    }
}
