//! Names, metrics and the log of expiries.

pub(crate) mod log;
pub(crate) mod metric;
pub(crate) mod site;
