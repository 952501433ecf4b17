//! Names, metrics, spans and the `on_timeout` callback.

pub(crate) mod metric;
pub(crate) mod report;
pub(crate) mod site;
