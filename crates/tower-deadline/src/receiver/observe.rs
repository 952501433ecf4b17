//! Counting what the receiver would have done, under `observe_only`.

use std::sync::Arc;

use http::{HeaderMap, Request, StatusCode};

use super::{exchange::Exchange, layer::ReceiverDeadlineLayer};
use crate::{
    context::{
        ledger::Ledger,
        limit::Limit,
        observer::{Ending, Observer},
        record::Received,
    },
    deadline::{
        Deadline,
        clock::Moment,
        error::Error,
        request::{CallInfo, HasDeadline},
    },
    kit::{guard::Guard, notes::Served},
    telemetry::{log::ExpiryLog, metric::Metric},
    util::sync::Mutex,
};

impl ReceiverDeadlineLayer {
    /// Lets a request in as it is. It would have had `limit`, or with none have been refused.
    #[cold]
    pub(super) fn observe<B>(
        &self,
        (exchange, guard): (&mut Exchange, &mut Guard),
        request: &mut Request<B>,
        limit: Option<(Limit, Option<Deadline>)>,
        received: Received,
    ) -> Result<(), Error> {
        request.extensions_mut().insert(Served);
        self.entry.observe(guard, request, Some(received))?;
        let (ledger, caller) = (guard.scope.ledger(), exchange.caller);
        let body = limit.and_then(|it| it.1);
        let body = Limit { deadline: body, arrived: caller, is_own: body != caller, ..guard.limit };
        match limit.zip(ledger.as_ref()) {
            Some(((limit, _), ledger)) => ledger.set_observed(limit),
            None => guard.limit.site.count(Metric::ObservedRefused),
        }
        let (call, log, limit) =
            (request.call_info(), self.log.clone(), Mutex::new(limit.map(|it| it.0)));
        exchange.observed = Some(Arc::new(Observed { call, log, ledger, caller, limit, body }));
        exchange.rival = None;
        exchange.report.mute();
        Ok(())
    }
}

/// One request that is let run. It is counted when dropped, with its future or with its response body.
pub(super) struct Observed {
    call: CallInfo,
    log: Arc<ExpiryLog>,
    ledger: Option<Ledger>,
    /// When its caller stops waiting.
    caller: Option<Deadline>,
    /// The limit that would be in force now, or `None` if the request would have been refused.
    limit: Mutex<Option<Limit>>,
    /// The one for the response body.
    body: Limit,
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
            site.count(if limit.is_own { Metric::ObservedCut } else { Metric::ObservedCancelled });
            let left = limit
                .arrived
                .zip(limit.deadline)
                .map(|(arrived, own)| arrived.remaining_at(own.moment()));
            let error = limit.expired().with_time_left(left);
            self.log
                .write((site, &self.call), &error, false, || self.ledger.as_ref()?.account(&error));
        }
    }
}
