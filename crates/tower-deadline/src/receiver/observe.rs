//! Counting what the receiver would have done, under `observe_only`.

use std::sync::Arc;

use http::{HeaderMap, StatusCode};

use crate::{
    context::{
        ledger::Ledger,
        limit::Limit,
        observer::{Ending, Observer},
    },
    deadline::{Deadline, clock::Moment, request::CallInfo},
    telemetry::{log::ExpiryLog, metric::Metric},
    util::sync::Mutex,
};

/// One request that is let run. It is counted when dropped, with its future or with its response body.
pub(super) struct Observed {
    pub(super) call: CallInfo,
    pub(super) log: Arc<ExpiryLog>,
    pub(super) ledger: Option<Ledger>,
    /// When its caller stops waiting.
    pub(super) caller: Option<Deadline>,
    /// The limit that would be in force now, or `None` if the request would have been refused.
    pub(super) limit: Mutex<Option<Limit>>,
    /// The one for the response body.
    pub(super) body: Limit,
}

fn is_over(limit: &Limit) -> bool {
    limit.deadline.is_some_and(Deadline::is_expired)
}

impl Observer for Observed {
    fn head(&self, _: StatusCode, _: &HeaderMap) -> bool {
        self.limit.lock().iter_mut().filter(|it| !is_over(it)).for_each(|it| *it = self.body);
        true
    }

    fn ended(&self, _: Ending<'_>) {}
}

impl Drop for Observed {
    fn drop(&mut self) {
        let (site, now) = (self.body.site, Moment::now());
        if let Some(gone) = self.caller.map(Deadline::moment).filter(|it| *it <= now) {
            site.observe(Metric::ObservedWaste, || now.since(gone).as_secs_f64());
        }
        if let Some(limit) = self.limit.get_mut().filter(is_over) {
            site.count(Metric::ObservedCut);
            let error = limit.expired();
            self.log
                .write((site, &self.call), &error, false, || self.ledger.as_ref()?.account(&error));
        }
    }
}
