//! Names, metrics, spans and the `on_timeout` callback.

mod metric;
mod report;
mod site;

pub(crate) use self::{
    metric::Metric,
    report::{OnTimeout, Report, millis},
    site::Site,
};
