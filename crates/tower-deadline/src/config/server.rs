//! The tables of the receiver, the batcher and the queue.

use std::time::Duration;

use http::{HeaderName, StatusCode};

use super::{
    duration::{duration, min_timeout},
    read::{
        concurrency, count, dialect, error_status, flag, header_name, list, name, positive_count,
        priority,
    },
    value::{Field, Refusal},
};
use crate::{
    batch::BatchLayer,
    deadline::priority::Priority,
    queue::QueueLayer,
    receiver::{ReceiverDeadlineLayer, RouteSettings},
    wire::{dialect::Dialect, path::PathPattern},
};

section! {
    /// The settings of a [`ReceiverDeadlineLayer`]. A negative `min_timeout` is `unchecked`.
    /// `routes` has a table for each path, with the keys of [`RouteSettings`].
    pub struct ReceiverConfig {
        timeout: Duration = duration,
        min_timeout: Option<Duration> = min_timeout,
        inherit: bool = flag,
        run_to_end: bool = flag,
        timeout_body: bool = flag,
        expired_status: StatusCode = error_status,
        priority: Priority = priority,
        trust_priority: bool = flag,
        routes: Vec<(String, RouteConfig)> = routes,
        dialects: Vec<Dialect> = list(dialect),
        also_dialects: Vec<Dialect> = list(dialect),
        strict: bool = flag,
        observe_only: bool = flag,
        label_routes: bool = flag,
        max_detached: usize = positive_count,
        name: String = name,
    }
}

section! {
    pub(super) struct RouteConfig {
        timeout: Duration = duration,
        min_timeout: Option<Duration> = min_timeout,
        inherit: bool = flag,
        run_to_end: bool = flag,
        timeout_body: bool = flag,
        expired_status: StatusCode = error_status,
        priority: Priority = priority,
        trust_priority: bool = flag,
    }
}

fn routes(field: &Field<'_>) -> Result<Vec<(String, RouteConfig)>, Refusal> {
    let route = |(path, value): &(String, _)| {
        let route = field.child(path, value);
        PathPattern::parse(path).map_err(|fix| format!("`{}` is not a path: {fix}", route.path))?;
        Ok((path.clone(), RouteConfig::read(&route)?))
    };
    field.entries()?.iter().map(route).collect()
}

/// The [`RouteSettings`] in the receiver's table or in a route's.
macro_rules! route_settings {
    ($section:expr) => {{
        let settings = match $section.min_timeout {
            Some(Some(min_timeout)) => RouteSettings::new().min_timeout(min_timeout),
            Some(None) => RouteSettings::new().unchecked(),
            None => RouteSettings::new(),
        };
        apply!($section => settings; timeout, inherit, run_to_end, timeout_body, expired_status, priority, trust_priority)
    }};
}

impl ReceiverConfig {
    /// A layer with these settings.
    pub fn layer(&self) -> ReceiverDeadlineLayer {
        let mut layer = ReceiverDeadlineLayer::new().settings(route_settings!(self));
        for (path, route) in self.routes.iter().flatten() {
            layer = layer.route(path, route_settings!(route));
        }
        apply!(self => layer; dialects, strict, observe_only, label_routes, max_detached, name; each also_dialects => also_dialect)
    }
}

section! {
    /// The settings of a [`BatchLayer`]. By default `max_size` is 512 and `flush_timeout` 200 ms.
    pub struct BatchConfig {
        max_size: usize = positive_count,
        flush_timeout: Duration = duration,
        flush_margin: Duration = duration,
        max_in_flight: usize = positive_count,
        max_waiting: usize = positive_count,
        max_partitions: usize = positive_count,
        max_bytes: usize = positive_count,
        max_held_bytes: usize = positive_count,
        flush_when_idle: bool = flag,
        name: String = name,
    }
}

impl BatchConfig {
    /// A layer with these settings.
    pub fn layer<T>(&self) -> BatchLayer<T> {
        let layer = BatchLayer::new(self.max_size.unwrap_or(512), self.flush_timeout());
        apply!(self => layer; flush_margin, max_in_flight, max_waiting, max_partitions, max_bytes,
            max_held_bytes, flush_when_idle, name)
    }

    pub(super) fn flush_timeout(&self) -> Duration {
        self.flush_timeout.unwrap_or(Duration::from_millis(200))
    }
}

section! {
    /// The settings of a [`QueueLayer`]. By default `concurrency` is 10 and `capacity` 1,000.
    /// `concurrency = "auto"` is [`QueueLayer::adaptive`].
    pub struct QueueConfig {
        concurrency: Option<usize> = concurrency,
        min_concurrency: usize = positive_count,
        max_concurrency: usize = positive_count,
        capacity: usize = count,
        fail_fast: bool = flag,
        max_blocked: usize = count,
        newest_first: bool = flag,
        fair_by_header: HeaderName = header_name,
        max_keys: usize = positive_count,
        hold_for_body: bool = flag,
        observe_only: bool = flag,
        label_routes: bool = flag,
        name: String = name,
    }
    check QueueConfig::check;
}

impl QueueConfig {
    /// A layer with these settings, and with slots of its own.
    pub fn layer(&self) -> QueueLayer {
        let layer = match self.concurrency.unwrap_or(Some(10)) {
            Some(concurrency) => QueueLayer::new(concurrency, 1000),
            None => QueueLayer::adaptive(),
        };
        apply!(self => layer; max_concurrency, min_concurrency, capacity, fail_fast, max_blocked,
            newest_first, fair_by_header, max_keys, hold_for_body, observe_only, label_routes, name)
    }

    fn check(&self, table: &Field<'_>) -> Result<(), Refusal> {
        let table = &table.path;
        let (min, max) = (self.min_concurrency, self.max_concurrency);
        if self.concurrency != Some(None) && min.or(max).is_some() {
            let key = if min.is_some() { "min_concurrency" } else { "max_concurrency" };
            return Err(format!(
                "`{table}.{key}` is for a limit that adapts: set `{table}.concurrency` to \"auto\""
            ));
        }
        match (min.unwrap_or(1), max.unwrap_or(QueueLayer::MAX_CONCURRENCY)) {
            (min, max) if min > max => Err(format!(
                "`{table}.min_concurrency` ({min}) is above `{table}.max_concurrency` ({max}): lower it"
            )),
            _ => Ok(()),
        }
    }
}

deserialize!(ReceiverConfig, "receiver");
deserialize!(BatchConfig, "batch");
deserialize!(QueueConfig, "queue");
