//! The tables of the receiver, the batcher and the queue.

use std::time::Duration;

use http::StatusCode;

use super::{
    duration::{duration, min_timeout},
    read::{count, dialect, error_status, flag, list, name, positive_count},
    value::{Field, Refusal},
};
use crate::{
    batch::BatchLayer,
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
        routes: Vec<(String, RouteConfig)> = routes,
        dialects: Vec<Dialect> = list(dialect),
        also_dialects: Vec<Dialect> = list(dialect),
        strict: bool = flag,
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
    }
}

fn routes(field: &Field<'_>) -> Result<Vec<(String, RouteConfig)>, Refusal> {
    let route = |(path, value): &(String, _)| {
        let route = field.child(path, value);
        PathPattern::parse(path)
            .map_err(|mend| format!("`{}` is not a path: {mend}", route.path))?;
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
        apply!($section => settings; timeout, inherit, run_to_end, timeout_body, expired_status)
    }};
}

impl ReceiverConfig {
    /// A layer with these settings.
    pub fn layer(&self) -> ReceiverDeadlineLayer {
        let mut layer = ReceiverDeadlineLayer::new().settings(route_settings!(self));
        for (path, route) in self.routes.iter().flatten() {
            layer = layer.route(path, route_settings!(route));
        }
        apply!(self => layer; dialects, strict, max_detached, name; each also_dialects => also_dialect)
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
        name: String = name,
    }
}

impl BatchConfig {
    /// A layer with these settings.
    pub fn layer<T>(&self) -> BatchLayer<T> {
        let layer = BatchLayer::new(self.max_size.unwrap_or(512), self.flush_timeout());
        apply!(self => layer; flush_margin, max_in_flight, max_waiting, max_partitions, name)
    }

    pub(super) fn flush_timeout(&self) -> Duration {
        self.flush_timeout.unwrap_or(Duration::from_millis(200))
    }
}

section! {
    /// The settings of a [`QueueLayer`]. By default `concurrency` is 10 and `capacity` 1,000.
    pub struct QueueConfig {
        concurrency: usize = positive_count,
        capacity: usize = count,
        fail_fast: bool = flag,
        max_blocked: usize = count,
        newest_first: bool = flag,
        name: String = name,
    }
}

impl QueueConfig {
    /// A layer with these settings, and with slots of its own.
    pub fn layer(&self) -> QueueLayer {
        let layer = QueueLayer::new(self.concurrency.unwrap_or(10), self.capacity.unwrap_or(1000));
        apply!(self => layer; fail_fast, max_blocked, newest_first, name)
    }
}

deserialize!(ReceiverConfig, "receiver");
deserialize!(BatchConfig, "batch");
deserialize!(QueueConfig, "queue");
