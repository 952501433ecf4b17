//! A named layer, and the metrics under its name.

use std::{collections::BTreeMap, fmt};

use super::metric::Metric;
use crate::util::sync::Mutex;

/// A layer's name, and with it the keys of its metrics.
///
/// Sites are interned, so a future can carry one without counting references, and so the limit
/// on `target` labels holds however many layers share a name.
#[derive(Clone, Copy)]
pub(crate) struct Site(&'static Interned);

struct Interned {
    name: &'static str,
    #[cfg(feature = "metrics")]
    series: series::Series,
}

impl Site {
    pub(crate) fn named(name: &str) -> Self {
        static SITES: Mutex<BTreeMap<&str, Site>> = Mutex::new(BTreeMap::new());
        let mut sites = SITES.lock();
        if let Some(site) = sites.get(name) {
            return *site;
        }
        let name: &'static str = String::leak(name.to_owned());
        let site = Self(Box::leak(Box::new(Interned {
            name,
            #[cfg(feature = "metrics")]
            series: series::Series::new(None),
        })));
        sites.insert(name, site);
        site
    }

    #[inline]
    pub(crate) fn name(self) -> &'static str {
        self.0.name
    }
}

impl fmt::Debug for Site {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.name().fmt(f)
    }
}

#[cfg(not(feature = "metrics"))]
impl Site {
    pub(crate) fn target(self, _: &str) -> Self {
        self
    }

    pub(crate) fn count(self, _: Metric) {}

    pub(crate) fn adjust(self, _: Metric, _: f64) {}

    pub(crate) fn observe(self, _: Metric, _: impl FnOnce() -> f64) {}
}

#[cfg(feature = "metrics")]
mod series {
    use std::{
        collections::HashMap,
        sync::{OnceLock, PoisonError, RwLock},
    };

    use metrics::{Key, Label, Level, Metadata, with_recorder};

    use super::{Interned, Metric, Site};

    /// Distinct `target` labels under one name. The rest share the label `other`.
    const MAX_TARGETS: usize = 100;
    const MAX_TARGET_LEN: usize = 200;

    static METADATA: Metadata<'_> = Metadata::new("tower_deadline", Level::INFO, None);

    /// Keys are cached and handles are not, so a recorder that is installed late misses nothing.
    pub(super) struct Series {
        target: Option<String>,
        keys: [OnceLock<Key>; Metric::COUNT],
        targets: RwLock<HashMap<String, Site>>,
        other: OnceLock<Site>,
    }

    impl Series {
        pub(super) fn new(target: Option<String>) -> Self {
            Self {
                target,
                keys: [const { OnceLock::new() }; Metric::COUNT],
                targets: RwLock::default(),
                other: OnceLock::new(),
            }
        }
    }

    impl Site {
        /// This site with a gRPC method or a destination as one more label.
        pub(crate) fn target(self, target: &str) -> Self {
            let Series { targets, other, .. } = &self.0.series;
            let other = || *other.get_or_init(|| self.child("other"));
            {
                let targets = targets.read().unwrap_or_else(PoisonError::into_inner);
                if let Some(site) = targets.get(target) {
                    return *site;
                }
                if targets.len() >= MAX_TARGETS || !is_plain(target) {
                    return other();
                }
            }
            let mut targets = targets.write().unwrap_or_else(PoisonError::into_inner);
            if targets.len() >= MAX_TARGETS {
                return other();
            }
            let entry = targets.entry(target.to_owned());
            *entry.or_insert_with(|| self.child(target))
        }

        fn child(self, target: &str) -> Self {
            Self(Box::leak(Box::new(Interned {
                name: self.name(),
                series: Series::new(Some(target.to_owned())),
            })))
        }

        #[inline]
        fn key(self, metric: Metric) -> &'static Key {
            let series = &self.0.series;
            series.keys[metric as usize].get_or_init(|| {
                let mut labels = vec![Label::new("layer", self.name())];
                labels.extend(series.target.clone().map(|it| Label::new("target", it)));
                let key = metric.key(labels);
                crate::telemetry::metric::describe(&key);
                key
            })
        }

        #[inline]
        pub(crate) fn count(self, metric: Metric) {
            with_recorder(|it| it.register_counter(self.key(metric), &METADATA)).increment(1);
        }

        /// Moves a gauge. It is never set, so layers that share a name add up.
        #[inline]
        pub(crate) fn adjust(self, metric: Metric, by: f64) {
            with_recorder(|it| it.register_gauge(self.key(metric), &METADATA)).increment(by);
        }

        #[inline]
        pub(crate) fn observe(self, metric: Metric, value: impl FnOnce() -> f64) {
            with_recorder(|it| it.register_histogram(self.key(metric), &METADATA)).record(value());
        }
    }

    /// Whether a peer's text can be a label as it is, in any exporter's syntax.
    fn is_plain(target: &str) -> bool {
        let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"._-/:[]".contains(&byte);
        target.len() <= MAX_TARGET_LEN && target.bytes().all(plain)
    }
}
