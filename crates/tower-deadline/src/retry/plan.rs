//! Whether and when one request gets another attempt.

use std::{sync::Arc, time::Duration};

use http::{HeaderMap, StatusCode};

use super::{
    backoff::Progress,
    layer::RetryLayer,
    rule::{Attempt, NewHeaders, Wish},
};
use crate::{
    context::ledger,
    deadline::{Deadline, clock::Moment, earliest, kind::ErrorKind, sources::BoxError},
    policy::{
        classify::{Again, Classify, Health, Nature},
        repeat::Original,
        resend::Resends,
    },
    telemetry::metric::Metric,
    wire::pushback,
};

/// What follows an attempt, unless its result is returned.
pub(super) enum Then {
    Send,
    Resend,
    /// Then it is a resend if that is set.
    Wait(Deadline, bool),
    Fetch(NewHeaders),
}

pub(super) struct Plan<C, O> {
    pub(super) layer: Arc<RetryLayer<C>>,
    pub(super) original: Option<O>,
    pub(super) nature: Nature,
    pub(super) progress: Progress,
    pub(super) resends: Resends,
    /// When the latest attempt began.
    pub(super) sent: Moment,
}

impl<C, O: Original> Plan<C, O> {
    /// Decides what follows `result`, and pays for it.
    #[inline]
    pub(super) fn after<Req, Res>(&mut self, result: &Result<Res, BoxError>) -> Option<Then>
    where
        C: Classify<Req, Res>,
    {
        let (again, health) = self.layer.classifier.judge(self.nature, result);
        self.layer.budget.iter().for_each(|budget| budget.observe(again, health));
        if result.is_ok() {
            self.layer.line.answered();
        }
        if let Some(throttle) = self.layer.refills.as_ref().filter(|_| again == Again::Never) {
            throttle.observe(again, health);
        }
        if matches!(again, Again::Never | Again::Final) && self.layer.rule.is_none() {
            return None;
        }
        let then = self.decide(again, result.as_ref().map(C::response_head))?;
        result.as_ref().err().into_iter().for_each(|error| ledger::forget(&**error));
        Some(then)
    }

    #[cold]
    fn decide(
        &mut self,
        mut again: Again,
        result: Result<Option<(StatusCode, &HeaderMap)>, &BoxError>,
    ) -> Option<Then> {
        let (layer, original) = (&*self.layer, self.original.as_ref());
        let attempt = Attempt {
            number: self.progress.attempts,
            call: original.map(O::call_info).unwrap_or_default(),
            request_headers: original.and_then(O::headers),
            result,
        };
        let announce = |reason, wait| {
            layer.entry.site.count(reason);
            layer.on_retry.iter().for_each(|callback| (callback.0)(&attempt, wait));
        };
        let is_unprocessed = matches!(again, Again::Unprocessed(_));
        if let Again::Unprocessed(why) = again {
            let elapsed = Some(layer.backoff.max_elapsed).filter(|it| !it.is_zero());
            let until = earliest(
                Deadline::current(),
                elapsed.map(|it| Deadline::on(self.progress.started).plus(it)),
            );
            let next = || {
                self.resends
                    .next(why, &layer.line, until)
                    .filter(|_| original.is_some_and(O::recall))
            };
            match self.nature.resend((why, self.sent), next) {
                Ok(start) => {
                    let wait = start.remaining();
                    announce(Metric::RetryUnprocessed, wait);
                    return Some(if wait.is_zero() {
                        Then::Resend
                    } else {
                        Then::Wait(start, true)
                    });
                }
                Err(paid) => again = paid,
            }
            layer.budget.iter().for_each(|budget| budget.observe(again, Health::Unknown));
        }

        let kind = result.err().and_then(|error| ErrorKind::of(&**error));
        let is_for_rule = original.is_some() && kind.is_none_or(ErrorKind::may_be_retried);
        let mut headers = None;
        match layer.rule.as_ref().filter(|_| is_for_rule).map(|rule| (rule.0)(&attempt).0) {
            Some(Wish::Stop) => return None,
            Some(Wish::Retry) if matches!(again, Again::Never | Again::Final) => {
                let asked = attempt.response_headers().and_then(pushback::retry_after);
                again = Again::AtLeast(asked.unwrap_or_default());
            }
            Some(Wish::RetryWith(new)) => {
                (again, headers) = (Again::Exactly(Duration::ZERO), Some(new))
            }
            Some(Wish::Preset | Wish::Retry) | None => {}
        }
        if matches!(again, Again::Never | Again::Final) || layer.backoff.max_attempts == 1 {
            return None;
        }

        let now = Moment::now();
        let start = schedule(layer, &mut self.progress, again, original, now);
        let start = start.inspect_err(|reason| layer.entry.site.count(*reason)).ok()?;
        let reason = match (result, kind) {
            (Ok(_), _) => Metric::RetryResponse,
            (Err(_), Some(ErrorKind::Timeout)) => Metric::RetryTimeout,
            (Err(_), _) => Metric::RetryError,
        };
        announce(reason, start.remaining_at(now));
        self.nature.is_duplicated |= !is_unprocessed;
        self.progress.attempts += 1;
        Some(headers.map_or(Then::Wait(start, false), Then::Fetch))
    }
}

/// Settles on the start of the next attempt and pays for it, or says why there is none.
fn schedule<C>(
    layer: &RetryLayer<C>,
    progress: &mut Progress,
    again: Again,
    original: Option<&impl Original>,
    now: Moment,
) -> Result<Deadline, Metric> {
    let draw = fastrand::f64() * 2.0 - 1.0;
    let start = layer.backoff.next(progress, again, Deadline::current(), now, draw)?;
    let original = original.filter(|it| it.is_intact()).ok_or(Metric::GiveUpBody)?;
    if !layer.budget.as_ref().is_none_or(|budget| budget.withdraw(now)) {
        return Err(Metric::GiveUpBudget);
    }
    // Last, since it ends the upload of the attempt whose answer would otherwise be returned.
    original.recall().then_some(start).ok_or(Metric::GiveUpBody)
}
