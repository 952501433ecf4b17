//! Telling metrics, tracing and the user that a request ran out of time.

use std::time::Duration;

use tracing::{Span, Value, span::Entered};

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
    /// Boxed, since they are usually off.
    callback: Option<Box<(OnTimeout, CallInfo)>>,
    span: Option<Box<Span>>,
}

impl Report {
    #[inline]
    pub(crate) fn new(
        site: Site,
        callback: Option<&OnTimeout>,
        info: impl FnOnce() -> CallInfo,
        span: Option<Box<Span>>,
    ) -> Self {
        Self { site: Some(site), callback: callback.map(|it| Box::new((it.clone(), info()))), span }
    }

    /// For a sender or a driver.
    #[inline]
    pub(crate) fn outgoing(
        site: Site,
        callback: Option<&OnTimeout>,
        info: impl FnOnce() -> CallInfo,
    ) -> Self {
        Self::new(
            site,
            callback,
            info,
            layer_span!("deadline_sender", site, propagated_timeout_ms, cancelled_by_deadline),
        )
    }

    pub(crate) fn forget_callback(&mut self) {
        self.callback = None;
    }

    pub(crate) fn span(&self) -> Span {
        self.span.as_deref().cloned().unwrap_or_else(Span::none)
    }

    #[inline]
    pub(crate) fn enter(&self) -> Option<Entered<'_>> {
        self.span.as_ref().map(|span| span.enter())
    }

    #[inline(always)]
    pub(crate) fn in_span<T>(&self, work: impl FnOnce() -> T) -> T {
        let _entered = self.enter();
        work()
    }

    #[inline]
    pub(crate) fn record<V: Value>(&self, field: &str, value: impl FnOnce() -> V) {
        if let Some(span) = &self.span {
            span.record(field, value());
        }
    }

    /// A server has been told of `limit`.
    #[inline]
    pub(crate) fn propagated(&self, site: Site, limit: Duration) {
        site.count(Metric::Propagated);
        self.record("propagated_timeout_ms", || millis(limit));
    }

    /// Reports `error` if it is about time.
    #[cold]
    pub(crate) fn failed(&mut self, error: &Error) {
        let Some(site) = self.site.take_if(|_| error.kind().is_about_time()) else {
            return;
        };
        let cancelled_by_deadline = error.kind() != ErrorKind::Timeout;
        site.count(if cancelled_by_deadline { Metric::Cancelled } else { Metric::TimedOut });
        self.record("cancelled_by_deadline", || cancelled_by_deadline);
        self.in_span(|| tracing::debug!(layer = site.name(), cancelled_by_deadline, "{error}"));
        if let Some((callback, info)) = self.callback.as_deref() {
            (callback.0)(error, info);
        }
    }
}

/// Whole milliseconds, for a span field.
pub(crate) fn millis(duration: Duration) -> u64 {
    duration.as_millis().try_into().unwrap_or(u64::MAX)
}
