//! Whether and when one request gets another attempt.

use std::{mem, sync::Arc, time::Duration};

use super::layer::HedgeLayer;
use crate::{
    context::limit::Limit,
    deadline::{Deadline, clock::Moment, earliest, request::HasDeadline, scale},
    kit::notes::Notes,
    policy::{
        classify::{Again, Health, Nature},
        repeat::Original,
        resend::Resends,
    },
    telemetry::metric::Metric,
};

pub(super) struct Plan<S, C, O> {
    pub(super) layer: Arc<HedgeLayer<C>>,
    pub(super) service: S,
    original: O,
    pub(super) nature: Nature,
    pub(super) limit: Limit,
    delay: Option<Duration>,
    /// One for a request that is not hedged.
    max_attempts: u32,
    attempts: u32,
    /// Attempts and resends together, by which they are numbered.
    pub(super) sent: u32,
    next: Option<Deadline>,
    /// The end of the longest pushback so far. `None` once an attempt has failed for good.
    not_before: Option<Deadline>,
    /// The next attempt has passed its checks already, since a failure was given up for it.
    promised: bool,
    succeeded: bool,
    resends: Resends,
    /// When the latest attempt or resend began, and the times of the resends that are due.
    last_sent: Moment,
    due: Vec<Deadline>,
}

impl<S, C, O: Original> Plan<S, C, O> {
    pub(super) fn new(
        layer: Arc<HedgeLayer<C>>,
        service: S,
        original: O,
        nature: Nature,
        limit: &Limit,
        is_hedged: bool,
    ) -> Self {
        let delay = is_hedged.then(|| layer.current_delay()).flatten();
        Self {
            max_attempts: if is_hedged { layer.max_attempts } else { 1 },
            sent: 1,
            layer,
            service,
            original,
            nature,
            limit: *limit,
            delay,
            attempts: 1,
            next: delay.map(|delay| Deadline::on(limit.since).plus(delay)),
            not_before: Some(Deadline::on(limit.since)),
            promised: false,
            succeeded: false,
            resends: Resends::default(),
            last_sent: limit.since,
            due: Vec::new(),
        }
    }

    /// Checks that an attempt can start at `start`, and pays for it.
    fn allows(&self, start: Moment) -> bool {
        let has_time = |deadline: Deadline| {
            deadline.moment() > start && deadline.remaining_at(start) >= self.layer.min_attempt_time
        };
        self.attempts < self.max_attempts
            && Deadline::current().is_none_or(has_time)
            && self.original.is_intact()
            && self.layer.budget.as_ref().is_none_or(|it| it.withdraw(Moment::now()))
    }

    /// When an attempt or a resend is next due.
    pub(super) fn next(&self) -> Option<Deadline> {
        self.due.iter().copied().chain(self.next).min()
    }

    pub(super) fn awaits_resend(&self) -> bool {
        !self.due.is_empty()
    }

    /// The request for whichever is due, if it is allowed.
    pub(super) fn fire(&mut self) -> Option<O::Attempt>
    where
        O::Attempt: HasDeadline,
    {
        let resend = self
            .due
            .iter()
            .position(|it| Some(*it) == self.next())
            .map(|at| self.due.swap_remove(at));
        let mut request = match resend {
            Some(_) => self.original.attempt(self.attempts - 1)?,
            None => self.next_attempt()?,
        };
        (self.sent, self.last_sent) = (self.sent + 1, Moment::now());
        Notes::write(&mut request, |notes| notes.repeat(resend.is_some(), self.attempts - 1));
        Some(request)
    }

    fn next_attempt(&mut self) -> Option<O::Attempt> {
        let now = Moment::now();
        self.next = None;
        let is_late = Deadline::current().is_some_and(|deadline| deadline.moment() <= now);
        if is_late || (!mem::take(&mut self.promised) && !self.allows(now)) {
            return None;
        }
        let request = self.original.attempt(self.attempts)?;
        self.attempts += 1;
        self.nature.is_duplicated = true;
        if self.attempts < self.max_attempts {
            self.next = self.delay.map(|delay| Deadline::on(now).plus(delay));
        }
        self.limit.site.count(Metric::HedgeSent);
        Some(request)
    }

    /// Plans a resend in place of the `failed` attempt, if no server processed that. Otherwise gives how it may
    /// be repeated.
    pub(super) fn resend(&mut self, again: Again, failed: u32) -> Result<(), Again> {
        let Again::Unprocessed(why) = again else { return Err(again) };
        let until =
            earliest(Deadline::current(), Some(Deadline::on(self.limit.since).plus(MAX_PUSHBACK)));
        let is_possible =
            self.original.is_intact() && !Deadline::current().is_some_and(Deadline::is_expired);
        let next = || self.resends.next(why, &self.layer.line, until).filter(|_| is_possible);
        self.due.push(self.nature.resend((why, self.last_sent), next)?);
        self.original.dismiss(failed);
        self.limit.site.count(Metric::RetryUnprocessed);
        Ok(())
    }

    /// Takes note of an attempt that has ended, and says whether its result is the one to return.
    pub(super) fn is_settled_by(
        &mut self,
        attempt: u32,
        again: Again,
        health: Health,
        others_running: bool,
    ) -> bool {
        self.layer.budget.iter().for_each(|budget| budget.observe(again, health));
        self.succeeded = health == Health::Good && matches!(again, Again::Never | Again::Final);
        if self.succeeded && attempt > 0 && self.attempts > 1 {
            self.limit.site.count(Metric::HedgeWon);
        }
        if self.succeeded || again == Again::Final {
            (0..self.sent)
                .filter(|it| *it != attempt)
                .for_each(|loser| self.original.dismiss(loser));
            return true;
        }
        let goes_on = self.failed(again, others_running);
        if goes_on {
            self.original.dismiss(attempt);
        }
        !goes_on
    }

    /// Reacts to a failed attempt, and says whether there is still something to wait for.
    fn failed(&mut self, again: Again, others_running: bool) -> bool {
        let wait = match again {
            Again::Unprocessed(_) => Some(Duration::ZERO),
            // Callers that were told the same wait must not all come back together.
            Again::AtLeast(wait) | Again::Growing(wait) => {
                let spread = scale(wait, 1.0 + SPREAD * fastrand::f64());
                let fits = Deadline::current().is_none_or(|it| spread < it.remaining())
                    && spread <= MAX_PUSHBACK;
                Some(if fits { spread } else { wait })
            }
            Again::Exactly(wait) => Some(wait),
            Again::Never | Again::Final | Again::Forbidden => None,
        };
        self.not_before = self.not_before.zip(wait).map(|(at, wait)| at.max(Deadline::after(wait)));
        self.next = self.not_before;
        let Some(start) = self.next else {
            return others_running;
        };
        if others_running {
            return true;
        }
        // A request with no deadline must not be parked for as long as a server likes.
        self.promised = start.remaining() <= MAX_PUSHBACK
            && self.allows(start.moment())
            && self.original.recall();
        self.promised
    }
}

const MAX_PUSHBACK: Duration = Duration::from_secs(60);
/// The most that is added to a server's pushback at random, as a share of it.
const SPREAD: f64 = 0.2;

/// The sample runs from the first attempt's start. The winner's own time would leave out exactly
/// the slow calls, and the percentile would creep down.
impl<S, C, O> Drop for Plan<S, C, O> {
    fn drop(&mut self) {
        let Limit { since, deadline, .. } = self.limit;
        match self.layer.latency().filter(|_| self.max_attempts > 1) {
            Some(latency) if self.succeeded => {
                let (took, had) =
                    (Moment::now().since(since), deadline.map(|it| it.remaining_at(since)));
                latency.lock().record(took, had);
            }
            Some(latency) => latency.lock().cancelled(),
            None => {}
        }
    }
}
