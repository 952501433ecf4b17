//! Telling metrics, tracing, the receiver and the user that a request ran out of time.

use std::{error::Error as StdError, sync::Arc, time::Duration};

use tracing::{Span, Value, span::Entered};

use crate::{
    context::{
        ledger::{self, Ledger, Spending},
        limit::Limit,
        scope::Scope,
    },
    deadline::{error::Error, kind::ErrorKind, request::CallInfo},
    telemetry::{
        log::ExpiryLog,
        metric::Metric,
        site::{InFlight, Site},
    },
    util::callback::Callback,
};

pub(crate) type OnTimeout = Callback<dyn Fn(&Error, &CallInfo) + Send + Sync>;

/// Reports at most one timeout, for one request at one layer. It lasts as long as the call and its response body.
#[derive(Default)]
pub(crate) struct Report {
    site: Option<Site>,
    /// Boxed, since they are usually off.
    span: Option<Box<Span>>,
    extras: Option<Box<Extras>>,
    pub(crate) in_flight: InFlight,
}

#[derive(Default)]
struct Extras {
    call: CallInfo,
    callback: Option<OnTimeout>,
    log: Option<Arc<ExpiryLog>>,
    /// For the account that those two are given.
    ledger: Option<Ledger>,
    spending: Option<Spending>,
}

impl Report {
    /// Only a receiver has a `log`.
    #[inline(always)]
    pub(crate) fn new(
        site: Site,
        (callback, log): (Option<&OnTimeout>, Option<&Arc<ExpiryLog>>),
        info: impl FnOnce() -> CallInfo,
        span: Option<Box<Span>>,
    ) -> Self {
        let extras = (callback.is_some() || log.is_some()).then(|| {
            let (call, callback, log) = (info(), callback.cloned(), log.cloned());
            Box::new(Extras { call, callback, log, ledger: Ledger::current(), spending: None })
        });
        Self { site: Some(site), span, extras, in_flight: InFlight::default() }
    }

    /// For a sender or a driver.
    #[inline]
    pub(crate) fn outgoing(
        site: Site,
        callback: Option<&OnTimeout>,
        info: impl FnOnce() -> CallInfo,
    ) -> Self {
        let span =
            layer_span!("deadline_sender", site, propagated_timeout_ms, cancelled_by_deadline);
        Self::new(site, (callback, None), info, span)
    }

    /// For a receiver, whose account is that of its own `scope`.
    #[inline]
    pub(crate) fn account_for(&mut self, scope: Option<&Scope>) {
        self.extras.iter_mut().for_each(|it| it.ledger = scope.and_then(Scope::ledger));
    }

    /// Ends `spending` together with the call.
    #[inline]
    pub(crate) fn keep(&mut self, spending: Option<Spending>) {
        if spending.is_some() {
            self.extras.get_or_insert_default().spending = spending;
        }
    }

    /// From here on it reports no timeout.
    pub(crate) fn mute(&mut self) {
        (self.site, self.extras) = (None, None);
    }

    pub(crate) fn forget_callback(&mut self) {
        self.extras.iter_mut().for_each(|it| it.callback = None);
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

    /// Reports `error` if it says that `limit` ran out. If a shorter limit inside did, it is only logged.
    #[cold]
    pub(crate) fn ended(&mut self, error: &(dyn StdError + 'static), limit: &Limit) {
        if let Some(error) = limit.find_in(error) {
            self.failed(error);
        } else if let Some(error) = Error::find(error).filter(|it| it.kind().is_about_time()) {
            self.log(limit.site, error);
        }
    }

    /// Reports `error` if it is about time.
    #[cold]
    pub(crate) fn failed(&mut self, error: &Error) {
        ledger::note(error);
        let Some(site) = self.site.take_if(|_| error.kind().is_about_time()) else {
            return;
        };
        let cancelled_by_deadline = error.kind() != ErrorKind::Timeout;
        site.count(if cancelled_by_deadline { Metric::Cancelled } else { Metric::TimedOut });
        self.record("cancelled_by_deadline", || cancelled_by_deadline);
        self.in_span(|| tracing::debug!(layer = site.name(), cancelled_by_deadline, "{error}"));
        self.log(site, error);
        if let Some(Extras { call, callback: Some(callback), ledger, .. }) = self.extras.as_deref()
        {
            let account = ledger.as_ref().and_then(|it| it.account(error));
            (callback.0)(&error.clone().with_account(account), call);
        }
    }

    fn log(&mut self, site: Site, error: &Error) {
        let _entered = self.span.as_ref().map(|span| span.enter());
        if let Some(Extras { call, log, ledger, .. }) = self.extras.as_deref_mut()
            && let Some(log) = log.take()
        {
            log.write((site, call), error, true, || ledger.as_ref()?.account(error));
        }
    }
}

/// Whole milliseconds, for a span field.
pub(crate) fn millis(duration: Duration) -> u64 {
    duration.as_millis().try_into().unwrap_or(u64::MAX)
}
