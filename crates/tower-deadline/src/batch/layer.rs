use std::{fmt, hash::Hash, sync::Arc, time::Duration};

use tower_layer::Layer;
use tower_service::Service;

use super::{pool::Settings, request::Batch, response::BatchResponse, service::Batcher};
use crate::{kit::entry::Entry, util::callback::Callback};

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
            },
            weight: None,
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
            key: Callback(Arc::new(key)),
        }
    }
}

impl<T, K> BatchLayer<T, K> {
    /// Measures `max_size` in a weight, such as bytes, and not in requests. A batch never exceeds
    /// it, except that a request which is too heavy by itself goes alone.
    #[must_use]
    pub fn weight(mut self, weight: impl Fn(&T) -> usize + Send + Sync + 'static) -> Self {
        self.weight = Some(Callback(Arc::new(weight)));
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

    fn layer(&self, inner: S) -> Self::Service {
        Batcher::new(inner, self.clone())
    }
}
