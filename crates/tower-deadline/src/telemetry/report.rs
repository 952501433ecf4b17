//! Telling metrics, tracing and the user that a request ran out of time.

use std::time::Duration;

use tracing::Span;

use super::{metric::Metric, site::Site};
use crate::{
    deadline::{error::Error, kind::ErrorKind, request::CallInfo},
    util::callback::Callback,
};

pub(crate) type OnTimeout = Callback<dyn Fn(&Error, &CallInfo) + Send + Sync>;

/// Reports at most one timeout, for one request at one layer.
#[derive(Default)]
pub(crate) struct Report {
    site: Option<Site>,
    callback: Option<Box<(OnTimeout, CallInfo)>>,
}

impl Report {
    #[inline]
    pub(crate) fn new(
        site: Site,
        callback: Option<&OnTimeout>,
        info: impl FnOnce() -> CallInfo,
    ) -> Self {
        Self {
            site: Some(site),
            callback: callback.map(|callback| Box::new((callback.clone(), info()))),
        }
    }

    pub(crate) fn forget_callback(&mut self) {
        self.callback = None;
    }

    /// Reports `error` if it is about time, on the layer's span if it has one.
    #[cold]
    pub(crate) fn failed(&mut self, error: &Error, span: &Span) {
        let Some(site) = self.site.take_if(|_| error.kind().is_about_time()) else {
            return;
        };
        let cancelled_by_deadline = error.kind() != ErrorKind::Timeout;
        site.count(if cancelled_by_deadline { Metric::Cancelled } else { Metric::TimedOut });
        span.record("cancelled_by_deadline", cancelled_by_deadline);
        span.in_scope(|| tracing::debug!(layer = site.name(), cancelled_by_deadline, "{error}"));
        if let Some((callback, info)) = self.callback.as_deref() {
            (callback.0)(error, info);
        }
    }
}

/// Whole milliseconds, for a span field.
pub(crate) fn millis(duration: Duration) -> u64 {
    duration.as_millis().try_into().unwrap_or(u64::MAX)
}

pub(crate) fn sender_span(site: Site) -> Span {
    layer_span!("deadline_sender", site, propagated_timeout_ms, cancelled_by_deadline)
}

pub(crate) fn propagated(site: Site, span: &Span, limit: Duration) {
    site.count(Metric::Propagated);
    span.record("propagated_timeout_ms", millis(limit));
}
