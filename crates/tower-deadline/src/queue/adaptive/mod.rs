//! The limit of one flow, which exists only while it is shown to help.
//!
//! Requests are measured in *rounds*. The measure is the *cost* of a success: the slot time that one takes,
//! with that of the requests that were lost. While a service has capacity to spare, the cost is the same
//! however many run. Past its capacity, twice as many at once cost twice as much each. A slow dependency
//! raises the cost too, but a lower limit does not bring it back, and so the two are told apart.
//!
//! A flow is *open*, with no limit, until there are [`signs`] of overload. From then on the [`law`] sets its
//! limit after each round. It opens again if the limit does not help, or once nobody waits any more.
//!
//! All of this is plain code that is told the time.

mod calm;
mod growth;
mod law;
mod peers;
mod rates;
mod round;
mod seats;
mod signs;
mod tally;
mod trial;

use std::time::Duration;

use self::{
    law::{HEADROOM, Law},
    round::Round,
    seats::Seats,
    signs::{Crowd, Sign, Signs},
    tally::REST,
    trial::{Evidence, Mark, Trial},
};
pub(super) use self::{peers::Others, tally::Outcome};
use crate::deadline::{clock::Moment, scale};

/// A limit is lifted once nobody has waited for this many times as long as a success takes.
const QUIET: f64 = 20.0;
/// A flow that has started no request for this many times as long as a success takes is stalled.
const STALLED: f64 = 4.0;

/// One request that has ended.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sample {
    pub(super) outcome: Outcome,
    pub(super) started: Moment,
    /// How long it waited, how long it ran, and how long it was allowed. With no deadline, that is infinite.
    pub(super) waited: f64,
    pub(super) seconds: f64,
    pub(super) allowed: f64,
}

#[derive(Debug)]
pub(super) struct Limiter {
    /// `None` while the flow is open.
    law: Option<Law>,
    signs: Signs,
    round: Round,
    seats: Seats,
    last_wait: Moment,
    last_loss: Option<Moment>,
    /// When it last got a limit, and how many requests it has kept waiting since.
    pub(super) limited_since: Option<Moment>,
    delayed: f64,
    /// Nothing had ever succeeded by then, so nothing speaks of a crowd.
    was_down: bool,
    /// In a queue that only observes: until when its latest sign of overload counts.
    troubled_until: Option<Moment>,
}

fn duration(seconds: f64) -> Duration {
    scale(Duration::from_secs(1), seconds)
}

/// The requests.
impl Limiter {
    pub(super) fn new(now: Moment) -> Self {
        let seats = Seats::new(now);
        Self {
            law: None,
            signs: Signs::default(),
            round: Round::new(0.0, seats.count(now)),
            seats,
            last_wait: now,
            last_loss: None,
            limited_since: None,
            delayed: 0.0,
            was_down: false,
            troubled_until: None,
        }
    }

    #[inline]
    pub(super) fn is_open(&self) -> bool {
        self.law.is_none()
    }

    /// Whether it is open, and shows no sign of overload.
    pub(super) fn is_well(&self) -> bool {
        self.is_open() && self.signs.sign.is_none()
    }

    pub(super) fn is_probing(&self) -> bool {
        self.law.as_ref().is_some_and(|law| law.is_probing)
    }

    #[inline]
    pub(super) fn limit(&self) -> Option<usize> {
        self.law.as_ref().map(|law| (law.limit + 0.3) as usize)
    }

    fn running(&self) -> usize {
        self.seats.running
    }

    /// How long it may go without starting a request while some wait. In what looks like an outage that is
    /// short, so that the end is soon seen.
    pub(super) fn patience(&self) -> Duration {
        let outage = self
            .law
            .as_ref()
            .map(|law| &law.trial)
            .filter(|it| it.is_dead && it.evidence == Evidence::Losses);
        duration(match (outage.and_then(|it| it.calm), self.signs.usual()) {
            (Some(calm), _) => STALLED / 2.0 * calm.typical,
            (None, 0.0) => f64::MAX,
            (None, deadline) if self.signs.good.count == 0.0 => deadline / STALLED,
            (None, usual) => STALLED * usual,
        })
    }

    /// Whether a request may start.
    #[inline]
    pub(super) fn has_room(&mut self, min: usize, now: Moment) -> bool {
        self.limit().is_none_or(|limit| self.seats.has_room(limit, min, self.patience(), now))
    }

    #[inline]
    pub(super) fn arrive(&mut self) {
        self.seats.arrived += 1;
    }

    /// A request has found no room.
    pub(super) fn delay(&mut self, now: Moment) {
        (self.last_wait, self.delayed) = (now, self.delayed + 1.0);
    }

    /// A request has failed for its wait.
    pub(super) fn lose(&mut self, now: Moment) {
        self.last_loss = Some(now);
    }

    /// Counts a request in, and gives what [`end`](Self::end) needs.
    #[inline]
    pub(super) fn start(&mut self, has_waited: bool, now: Moment) -> u32 {
        if has_waited {
            (self.round.has_waited, self.last_wait) = (true, now);
        }
        self.seats.start(now)
    }

    #[inline]
    pub(super) fn end(&mut self, epoch: u32) {
        self.seats.end(epoch);
    }

    fn crowd(&self, now: Moment) -> Crowd {
        let (traffic, running) =
            (self.seats.count(now).since(self.round.began), self.running() as f64);
        Crowd { running, stay: running * traffic.seconds / traffic.arrived.max(running).max(1.0) }
    }

    /// Learns from a request that was timed, and gives its outcome as far as load is concerned.
    pub(super) fn record(&mut self, sample: &Sample, now: Moment) -> Outcome {
        let crowd = self.is_open().then(|| self.crowd(now));
        let outcome = self.signs.record(sample, crowd, self.seats.count(now));
        self.round.add(sample, outcome);
        let usual = self.signs.usual();
        let Some(law) = &mut self.law else { return outcome };
        match outcome {
            Outcome::Refused
                if !law.is_probing && (self.seats.resting.len() as f64) < law.limit =>
            {
                self.seats.resting.push_back(now.plus(duration(REST * usual.max(sample.seconds))));
            }
            // After an outage, one success that is as quick as in calm brings back what was enough in calm.
            Outcome::Succeeded
                if law.is_probing
                    && (law.trial.is_dead
                        || (law.trial.waste > 0.5 && law.trial.evidence < Evidence::Surge))
                    && Some(sample.started) > self.limited_since
                    && law.trial.calm.is_some_and(|calm| sample.seconds < 2.0 * calm.typical) =>
            {
                law.trial.revive();
                law.hold(&self.round.reading(&self.signs, self.seats.count(now)));
                self.seats.write_off();
                self.restart(now);
            }
            _ => {}
        }
        outcome
    }
}

/// The rounds.
impl Limiter {
    fn is_round_over(&self) -> bool {
        match &self.law {
            Some(law) => {
                self.round.is_over(law.limit)
                    || self.round.is_failing(law.limit, law.trial.unsaved)
                    || (law.is_probing && law.trial.is_decided_by(&self.round))
            }
            None => self.round.is_over((self.running() as f64 / 8.0).max(8.0)),
        }
    }

    fn is_recent(&self, moment: Moment, now: Moment) -> bool {
        now.since(moment) <= duration(QUIET * self.signs.usual())
    }

    /// Whether it has a limit that nobody has lately waited for.
    pub(super) fn is_quiet(&self, now: Moment) -> bool {
        let Some(law) = self.law.as_ref().filter(|_| !self.is_recent(self.last_wait, now)) else {
            return false;
        };
        // While the traffic stays, other routes or replicas may only have yielded for a while.
        let stays = law.trial.has_helped()
            && law.trial.rates.is_as_high(self.seats.count(now).since(self.round.began));
        !stays || now.since(self.last_wait) > duration(10.0 * QUIET * self.signs.usual())
    }

    fn has_come_up(&self) -> bool {
        self.was_down && self.signs.good.count > 0.0
    }

    /// Whether it is time to [`decide`](Self::decide).
    pub(super) fn is_due(&self, has_waiters: bool, now: Moment) -> bool {
        self.signs.sign.is_some()
            || self.is_round_over()
            || self.has_come_up()
            || (!has_waiters && self.is_quiet(now))
    }

    /// In place of [`decide`](Self::decide), for a flow that may not have a limit.
    pub(super) fn observe(&mut self, now: Moment) {
        if self.signs.sign.take().is_some() {
            self.troubled_until =
                Some(now.plus(duration(self.signs.usual().max(self.signs.deadline))));
        }
        self.decide(&Others::default(), now);
    }

    /// Whether it would have been probed.
    pub(super) fn is_troubled(&self, now: Moment) -> bool {
        self.troubled_until > Some(now)
    }

    #[cfg(feature = "serde")]
    pub(super) fn lift(&mut self, now: Moment) {
        if self.law.take().is_some() {
            self.restart(now);
        }
    }

    /// Sets, changes or lifts the limit.
    pub(super) fn decide(&mut self, others: &Others, now: Moment) {
        let (is_over, has_come_up, count) =
            (self.is_round_over(), self.has_come_up(), self.seats.count(now));
        self.was_down &= !has_come_up;
        let Some(law) = &mut self.law else {
            if is_over {
                self.signs.follow(&self.round, others.any_limited, count);
                self.round = self.round.next(count);
            }
            return match self.signs.sign {
                Some(_) if others.defers => self.signs.excuse(0.0, 0.0),
                Some(sign) => self.begin(Some(sign), now),
                None => {}
            };
        };
        if !is_over && has_come_up && others.any_overloaded {
            return;
        }
        let (round, limit, was_probing) =
            (self.round.reading(&self.signs, count), law.limit, law.is_probing);
        if !is_over {
            // What is still lost with nobody waiting is no reason for another probe.
            let unsaved = law.trial.unsaved;
            self.signs.excuse(unsaved, if unsaved > 0.05 { self.delayed } else { 0.0 });
            self.law = None;
        } else if !law.step(&round, others) {
            let lost = self.round.tally().lost().max(self.signs.recent.lost());
            self.signs.excuse(lost, self.delayed.max(16.0) * (1.0 - round.waste).max(0.05));
            self.law = None;
        } else if was_probing == law.is_probing && (0.8..1.25).contains(&(law.limit / limit)) {
            return self.round = self.round.next(count);
        }
        self.restart(now);
    }

    /// Begins a probe, for a `sign` of its own or else for another flow's sake.
    fn begin(&mut self, sign: Option<Sign>, now: Moment) {
        let (signs, running) = (&self.signs, self.running() as f64 + 1.0);
        let (recent, calm, has_surged) =
            (&signs.recent, signs.uncrowded(), signs.calm.has_surged(self.seats.count(now)));
        let rate = signs.growth.stuck_rate().filter(|_| has_surged || sign == Some(Sign::Growth));
        let stay = if sign == Some(Sign::Waste) && has_surged {
            self.crowd(now).stay.min(signs.deadline)
        } else {
            0.0
        };
        let ahead = (rate.map_or(stay, |rate| running / rate) / recent.mean()).max(1.0);
        // The first requests to end are the quick ones, so the cost of a new flow is not known.
        let is_known = recent.len() >= 8.0 && (sign.is_some() || signs.calm.known().is_some());
        // Refusals slow nothing, so the time of a success says nothing of them.
        let is_timed = is_known && signs.good.count >= 4.0 && sign != Some(Sign::Refusals);
        let before = Mark {
            limit: running,
            cost: if is_known { recent.cost() } else { f64::MAX },
            ahead,
            usual: if is_timed { signs.good.usual() } else { f64::MAX },
            lost: recent.lost(),
            at: now,
        };
        // The stronger the evidence, the deeper the first step.
        let share = match sign {
            Some(Sign::Refusals) | None => 0.5,
            Some(Sign::Waste) => {
                ((1.0 - recent.waste()) * if has_surged { 0.25 } else { 0.5 } / ahead).max(0.04)
            }
            Some(Sign::Growth) => 0.2,
        };
        let enough = calm.map_or(0.0, |it| HEADROOM * it.need).max(4.0).min(running / 2.0);
        let (limit, quickest) =
            ((share * running).max(enough).max(1.0), signs.quickest.unwrap_or(f64::MAX));
        let evidence = match has_surged {
            true if calm.is_some() || before.cost * ahead > 10.0 * quickest => Evidence::Surge,
            true => Evidence::ColdStart,
            false => Evidence::Losses,
        };
        let trial = Trial::new(before, signs.unaided_rate(self.seats.count(now)), calm, evidence);
        self.law = Some(Law::new(limit, trial, calm, quickest));
        (self.was_down, self.last_loss) =
            (signs.good.count == 0.0, (recent.lost() > 0.1).then_some(now));
        (self.limited_since, self.last_wait, self.delayed, self.signs.sign) =
            (Some(now), now, 0.0, None);
        self.restart(now);
    }

    /// Begins the first round under a new limit.
    fn restart(&mut self, now: Moment) {
        self.round = Round::new(self.limit().unwrap_or(0) as f64, self.seats.count(now));
        self.seats.resting.clear();
    }
}
