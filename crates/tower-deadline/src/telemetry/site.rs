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

/// Counts one request as in flight until it is dropped. The default counts none.
#[derive(Default)]
pub(crate) struct InFlight(#[cfg(feature = "metrics")] Option<Site>);

#[cfg(not(feature = "metrics"))]
impl InFlight {
    pub(crate) fn at(_: Site) -> Self {
        Self()
    }
}

#[cfg(not(feature = "metrics"))]
impl Site {
    pub(crate) fn target(self, _: &str) -> Self {
        self
    }

    pub(crate) fn route(self, _: &str) -> Self {
        self
    }

    pub(crate) fn route_label(self) -> Option<&'static str> {
        None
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

    use super::{InFlight, Interned, Metric, Site};

    /// Distinct `target` labels under one name, and distinct `route` labels. The rest share the label `other`.
    const MAX_TARGETS: usize = 100;
    const MAX_TARGET_LEN: usize = 200;

    static METADATA: Metadata<'_> = Metadata::new("tower_deadline", Level::INFO, None);

    /// Keys are cached and handles are not, so a recorder that is installed late misses nothing.
    pub(super) struct Series {
        label: Option<(&'static str, String)>,
        keys: [OnceLock<Key>; Metric::COUNT],
        /// Apart, since a caller can make up targets, and must not use up the routes with them.
        targets: Children,
        routes: Children,
    }

    #[derive(Default)]
    struct Children {
        by_value: RwLock<HashMap<String, Site>>,
        other: OnceLock<Site>,
    }

    impl Series {
        pub(super) fn new(label: Option<(&'static str, String)>) -> Self {
            let (targets, routes) = Default::default();
            Self { label, keys: [const { OnceLock::new() }; Metric::COUNT], targets, routes }
        }
    }

    impl InFlight {
        pub(crate) fn at(site: Site) -> Self {
            site.adjust(Metric::InFlight, 1.0);
            Self(Some(site))
        }
    }

    impl Drop for InFlight {
        fn drop(&mut self) {
            self.0.into_iter().for_each(|site| site.adjust(Metric::InFlight, -1.0));
        }
    }

    impl Site {
        /// This site with a gRPC method or a destination as one more label.
        pub(crate) fn target(self, target: &str) -> Self {
            self.labelled(&self.0.series.targets, ("target", target), is_plain)
        }

        /// The same with the pattern of an HTTP route, which is the application's own text.
        pub(crate) fn route(self, route: &str) -> Self {
            self.labelled(&self.0.series.routes, ("route", route), |_| true)
        }

        pub(crate) fn route_label(self) -> Option<&'static str> {
            self.0.series.label.as_ref().filter(|it| it.0 == "route").map(|it| &*it.1)
        }

        fn labelled(
            self,
            children: &Children,
            (label, value): (&'static str, &str),
            is_fit: fn(&str) -> bool,
        ) -> Self {
            let child = |value: &str| {
                let series = Series::new(Some((label, value.to_owned())));
                Self(Box::leak(Box::new(Interned { name: self.name(), series })))
            };
            let other = || *children.other.get_or_init(|| child("other"));
            {
                let known = children.by_value.read().unwrap_or_else(PoisonError::into_inner);
                if let Some(site) = known.get(value) {
                    return *site;
                }
                if known.len() >= MAX_TARGETS || !is_fit(value) {
                    return other();
                }
            }
            let mut known = children.by_value.write().unwrap_or_else(PoisonError::into_inner);
            if known.len() >= MAX_TARGETS {
                return other();
            }
            *known.entry(value.to_owned()).or_insert_with(|| child(value))
        }

        #[inline]
        fn key(self, metric: Metric) -> &'static Key {
            let series = &self.0.series;
            series.keys[metric as usize].get_or_init(|| {
                let mut labels = vec![Label::new("layer", self.name())];
                labels.extend(series.label.clone().map(|(label, value)| Label::new(label, value)));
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
