//! What an operator sees of an adaptive queue's limits.

use std::{mem, sync::Arc};

use super::gate::Effects;
use crate::telemetry::{metric::Metric, site::Site};

const METRICS: [Metric; 2] = [Metric::QueueLimit, Metric::QueueLimitedRoutes];

/// What the gauges have been told, under the name of the first layer that used the queue.
#[derive(Debug, Default)]
pub(super) struct Gauges {
    site: Option<Site>,
    told: [usize; METRICS.len()],
}

impl Gauges {
    /// Says whether this is the first use. The gauges are for all routes, so they have no label but the name.
    #[inline]
    pub(super) fn begin(&mut self, site: Site) -> bool {
        self.site.is_none() && self.site.replace(Site::named(site.name())).is_none()
    }

    /// `values` are those of [`METRICS`].
    pub(super) fn set(&mut self, values: [usize; METRICS.len()], effects: &mut Effects) {
        if let Some(site) = self.site.filter(|_| values != self.told) {
            let told = mem::replace(&mut self.told, values);
            effects.reports.push(Box::new(move || adjust(site, told, values)));
        }
    }

    /// Logs that a route has got a limit, or has lost it.
    pub(super) fn log(&self, route: &Arc<str>, is_limited: bool, effects: &mut Effects) {
        let (layer, route) = (self.site.map(Site::name), route.clone());
        effects.reports.push(Box::new(move || match is_limited {
            true => tracing::info!(layer, ?route, "limiting a route that shows signs of overload"),
            false => tracing::info!(layer, ?route, "lifted the limit of a route"),
        }));
    }
}

fn adjust(site: Site, from: [usize; METRICS.len()], to: [usize; METRICS.len()]) {
    for (index, metric) in METRICS.into_iter().enumerate() {
        site.adjust(metric, to[index] as f64 - from[index] as f64);
    }
}

impl Drop for Gauges {
    fn drop(&mut self) {
        self.site.into_iter().for_each(|site| adjust(site, self.told, Default::default()));
    }
}
