//! The limit of one flow, which exists only while it is shown to help.
//!
//! Requests are measured in *rounds*. The measure is the *cost* of a success: the slot time that one takes,
//! with that of the requests that were lost. While a service has capacity to spare, the cost is the same
//! however many run. Past its capacity, twice as many at once cost twice as much each. A slow dependency
//! raises the cost too, but a lower limit does not bring it back, and so the two are told apart.
//!
//! | Phase | Limit | Ends when |
//! |---|---|---|
//! | Open | None. | There are [signs](signs) of overload. A probe begins. |
//! | Probing | Halved each round, while that lowers the cost. | It no longer does. If it never did, the flow opens. Otherwise that cost is the *unloaded* one, and the flow holds. |
//! | Holding | `limit *= sqrt(1.3 * unloaded / cost)` each round, and less if requests miss their deadlines. | Nobody waits any more, and it opens. Or the limit stays squeezed, and it probes again. |
//! | Down | One request now and then. A flow comes here from any round in which nearly all ran out of time. | One succeeds. A probe begins, which goes up instead of down if the cause looked like a hang. |
//!
//! [`law`] has those rules, and [`probe`] says when a limit counts as having helped.
//! This file counts the slots and runs the rounds. All of it is plain code that
//! is told the time.

mod calm;
mod growth;
mod law;
mod probe;
mod round;
mod signs;
mod tally;

use std::{collections::VecDeque, mem, time::Duration};

pub(super) use self::{law::Others, tally::Outcome};
use self::{
    law::{HEADROOM, Law, Phase},
    probe::Level,
    round::Round,
    signs::Signs,
    tally::REST,
};
use crate::deadline::{clock::Moment, scale};

/// A limit is lifted once nobody has waited for this many times as long as a success takes.
const QUIET: f64 = 20.0;
/// If no request has started for this many times as long as a success takes, those that run are written
/// off. So requests that never end cannot stop a flow.
const STALLED: f64 = 4.0;
/// The least limit of a first probe, unless fewer than twice as many run.
const UNKNOWN: f64 = 4.0;
/// A flow that has a limit joins another's probe only if it has held for this many rounds.
const RESTED: u32 = 6;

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

/// How badly a flow needs those of a lower priority to give way.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub(super) enum Need {
    /// It has a limit, and loses waiters.
    Short,
    /// It has been slowed until its deadlines are near.
    AtRisk,
    /// It misses them.
    Losing,
}

#[derive(Debug)]
pub(super) struct Limiter {
    law: Law,
    signs: Signs,
    round: Round,
    /// The requests that run and count against the limit: those that started in this `epoch`.
    running: usize,
    epoch: u32,
    /// When each slot that [rests](REST) comes back.
    resting: VecDeque<Moment>,
    last_start: Moment,
    last_wait: Moment,
    last_loss: Option<Moment>,
    /// When it last got a limit, and how many requests it has kept waiting since.
    pub(super) limited_since: Option<Moment>,
    delayed: f64,
    /// Its successes had slowed by then, as they do in a crowd and not in a hang.
    had_slowed: bool,
}

fn duration(seconds: f64) -> Duration {
    scale(Duration::from_secs(1), seconds)
}

/// The slots.
impl Limiter {
    pub(super) fn new(now: Moment) -> Self {
        Self {
            law: Law::default(),
            signs: Signs::default(),
            round: Round::first(now),
            running: 0,
            epoch: 0,
            resting: VecDeque::new(),
            last_start: now,
            last_wait: now,
            last_loss: None,
            limited_since: None,
            delayed: 0.0,
            had_slowed: false,
        }
    }

    #[inline]
    pub(super) fn is_open(&self) -> bool {
        matches!(self.law.phase, Phase::Open)
    }

    #[inline]
    pub(super) fn limit(&self) -> Option<usize> {
        (!self.is_open()).then_some(self.law.limit as usize)
    }

    pub(super) fn running(&self) -> usize {
        self.running
    }

    /// How long it may go without starting a request while some wait.
    pub(super) fn patience(&self) -> Duration {
        duration(match self.law.phase {
            Phase::Down => self.signs.scouting(),
            _ if self.signs.usual() == 0.0 => f64::MAX,
            _ => STALLED * self.signs.usual(),
        })
    }

    /// Whether a request may start. `min` always may.
    #[inline]
    pub(super) fn has_room(&mut self, min: usize, now: Moment) -> bool {
        let Some(limit) = self.limit() else { return true };
        while self.resting.front().is_some_and(|until| *until <= now) {
            self.resting.pop_front();
        }
        if self.running < min || self.running + self.resting.len() < limit {
            return true;
        }
        let is_stalled = now.since(self.last_start) >= self.patience();
        if is_stalled && !matches!(self.law.phase, Phase::Down) {
            self.write_off();
        }
        is_stalled
    }

    /// Those that still run have hung or are long polls. They hold up nothing, and count no more.
    fn write_off(&mut self) {
        (self.running, self.epoch) = (0, self.epoch.wrapping_add(1));
    }

    #[inline]
    pub(super) fn arrive(&mut self, now: Moment) {
        self.signs.arrive(now);
        self.round.arrived += 1.0;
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
        (self.running, self.last_start) = (self.running + 1, now);
        if has_waited {
            (self.round.has_waited, self.last_wait) = (true, now);
        }
        self.epoch
    }

    #[inline]
    pub(super) fn end(&mut self, epoch: u32) {
        self.running -= usize::from(epoch == self.epoch);
        self.round.ended += 1.0;
        self.signs.growth.ended += 1.0;
    }

    /// Learns from a request that was timed, and gives its outcome as far as load is concerned.
    pub(super) fn record(&mut self, sample: &Sample, now: Moment) -> Outcome {
        let outcome = self.signs.record(sample, self.is_open().then_some(self.running as f64), now);
        self.round.add(sample, outcome);
        let is_holding = matches!(self.law.phase, Phase::Holding(_));
        if outcome == Outcome::Refused && is_holding && (self.resting.len() as f64) < self.law.limit
        {
            let rest = REST * self.signs.usual().max(sample.seconds);
            self.resting.push_back(now.plus(duration(rest)));
        }
        outcome
    }
}

/// The rounds.
impl Limiter {
    fn is_round_over(&self) -> bool {
        let (round, limit) = (&self.round, self.law.limit);
        match self.law.phase {
            Phase::Open => round.is_over((self.running as f64 / 8.0).max(8.0)),
            Phase::Down => round.answers() > 0.0,
            Phase::Probing(probe)
                if probe.previous.cost.is_infinite() && round.answers() >= limit + 8.0 =>
            {
                true
            }
            Phase::Probing(probe)
                if !probe.is_rising && round.is_no_cheaper_than(probe.previous.cost) =>
            {
                true
            }
            Phase::Probing(probe) if limit > probe.floor && round.is_failing() => true,
            Phase::Probing(_) | Phase::Holding(_) => round.is_over(limit) || round.is_dead(limit),
        }
    }

    fn is_recent(&self, moment: Moment, now: Moment) -> bool {
        now.since(moment) <= duration(QUIET * self.signs.usual())
    }

    pub(super) fn is_quiet(&self, now: Moment) -> bool {
        !self.is_recent(self.last_wait, now)
    }

    /// Whether it is time to [`decide`](Self::decide).
    pub(super) fn is_due(&self, has_waiters: bool, now: Moment) -> bool {
        self.is_round_over()
            || match self.is_open() {
                true => self.signs.is_losing || self.signs.is_swamped,
                false => !has_waiters && self.is_quiet(now),
            }
    }

    /// Ends the round of a flow with no limit, and says whether it has begun a probe. If it `defers`, the
    /// cause may be another flow that is probing already.
    pub(super) fn decide_open(&mut self, defers: bool, now: Moment) -> bool {
        let (signs, running) = (&mut self.signs, self.running as f64);
        if self.round.is_over((running / 8.0).max(8.0)) {
            signs.calm.follow(&self.round.reading(0.0, now), signs.usual(), now);
            self.round = self.round.next(now);
        }
        let has_signs = signs.is_losing || signs.is_swamped;
        if has_signs && defers {
            signs.excuse(0.0, 0.0);
        } else if has_signs {
            self.begin(self.first_limit(now), self.signs.level(), now);
        }
        has_signs && !defers
    }

    /// Changes the limit of a flow that has one, and says whether it has begun a probe.
    pub(super) fn decide(&mut self, others: &Others, now: Moment) -> bool {
        let (before, limit) = (self.law.phase, self.law.limit);
        if !self.is_round_over() {
            // What is still lost with nobody waiting is no reason for another probe.
            let lost = self.signs.recent.lost();
            self.signs.excuse(
                lost,
                if self.law.unsaved > 0.0 && lost > 0.03 { self.delayed } else { 0.0 },
            );
            self.law.open();
        } else if let Phase::Down = before {
            self.write_off();
            self.law.probe(
                (1.25 * self.signs.calm.need).max(UNKNOWN),
                if self.had_slowed { Level::CROWDED } else { Level::DEAD },
                self.had_slowed,
            );
            self.signs.calm.need /= 2.0;
        } else {
            let reading = self.round.reading(limit, now);
            self.law.step(&reading, &self.signs, self.is_short(now), others);
            match self.law.phase {
                Phase::Open => self
                    .signs
                    .excuse(reading.lost.max(self.signs.recent.lost()), self.delayed.max(16.0)),
                Phase::Holding(_) => self.signs.calm.need = self.law.limit / HEADROOM,
                Phase::Probing(_) | Phase::Down => {}
            }
        }
        let is_same_phase = mem::discriminant(&before) == mem::discriminant(&self.law.phase);
        match is_same_phase && (0.8..1.25).contains(&(self.law.limit / limit)) {
            true => self.round = self.round.next(now),
            false => self.restart(now),
        }
        matches!((before, self.law.phase), (Phase::Holding(_), Phase::Probing(_)))
    }

    /// Where a probe begins: low enough for what now succeeds to do so in a quarter of its time.
    fn first_limit(&self, now: Moment) -> f64 {
        if self.signs.is_refusing() {
            return 0.85 * self.signs.calm.need;
        }
        let rate = self.signs.calm.last_rate.max(self.round.success_rate(now));
        // Halving costs a healthy flow the least. One that is slowed tenfold is hardly healthy.
        let share = if self.signs.is_slowed(10.0) { 0.25 } else { 0.5 };
        (rate * self.signs.deadline / 4.0).max(UNKNOWN).min(share * self.running as f64)
    }

    fn begin(&mut self, limit: f64, before: Level, now: Moment) {
        let recent = self.signs.recent;
        self.had_slowed = self.signs.is_near() || self.signs.is_swamped;
        self.last_loss = (recent.lost() > 0.1).then_some(now);
        (self.limited_since, self.last_wait, self.delayed) = (Some(now), now, 0.0);
        let has_climbed = self.signs.growth.stuck_rate().is_some() || self.signs.is_at_risk();
        self.law.probe(limit, before, has_climbed && self.signs.calm.has_surged(now));
        self.restart(now);
    }

    fn probe_again(&mut self, now: Moment) {
        self.law.probe(self.law.limit / 2.0, self.signs.level(), true);
        self.restart(now);
    }

    /// Begins the first round under a new limit.
    fn restart(&mut self, now: Moment) {
        let is_judged = matches!(self.law.phase, Phase::Probing(_) | Phase::Holding(_));
        self.round = Round::new(if is_judged { self.law.limit.round() } else { 0.0 }, now);
        self.resting.clear();
    }
}

/// Its dealings with the other flows.
impl Limiter {
    pub(super) fn is_probing(&self) -> bool {
        matches!(self.law.phase, Phase::Probing(_))
    }

    /// Whether it is probing, and has further to come down.
    pub(super) fn is_descending(&self) -> bool {
        let Phase::Probing(probe) = self.law.phase else { return false };
        (self.law.limit > probe.floor && self.law.limit > 2.0)
            || self.running as f64 > 2.0 * self.law.limit
    }

    /// Whether it has no limit, and far more requests running than it has needed.
    pub(super) fn has_grown(&self) -> bool {
        self.is_open() && self.running as f64 >= 2.0 * self.signs.calm.need.max(UNKNOWN)
    }

    /// Whether it has lost nothing, and its deadlines are much further off than those of a flow with this
    /// `nearness`. With no queue, the other flow would fail first and this one might never, so it goes first.
    pub(super) fn outlasts(&self, nearness: f64) -> bool {
        let has_lost = if self.is_open() { self.signs.is_losing } else { self.last_loss.is_some() };
        !has_lost && 1.5 * self.nearness() < nearness
    }

    pub(super) fn nearness(&self) -> f64 {
        self.signs.nearness()
    }

    pub(super) fn is_short(&self, now: Moment) -> bool {
        matches!(self.law.phase, Phase::Holding(_))
            && self.last_loss.is_some_and(|at| self.is_recent(at, now))
    }

    pub(super) fn need(&self, now: Moment) -> Option<Need> {
        match self.signs.is_losing && self.signs.is_near() {
            true => Some(Need::Losing),
            false if self.signs.is_at_risk() => Some(Need::AtRisk),
            false => self.is_short(now).then_some(Need::Short),
        }
    }

    /// Another flow has begun to probe. Neither limit shows what it is worth while the other flow takes up
    /// the slack, so this one joins in if it too has more than it can serve. `nearness` is the other's.
    pub(super) fn join_probe(&mut self, nearness: f64, now: Moment) {
        let Signs { calm, growth, recent, .. } = &self.signs;
        let is_growing = growth.stuck_rate().is_some() && self.has_grown() && calm.has_surged(now);
        match self.law.phase {
            Phase::Holding(hold) if hold.rounds >= RESTED && self.is_short(now) => {
                self.probe_again(now);
            }
            Phase::Open if is_growing && !self.outlasts(nearness) => {
                self.begin(self.first_limit(now), self.signs.level(), now);
            }
            Phase::Open if recent.lost() > 0.25 => self.signs.end_excuse(),
            _ => {}
        }
    }

    /// A flow of a higher priority has this `need`. This one probes if it may be the cause. Whatever shares
    /// a crowded resource is slowed too, so a flow that is as it was is left alone.
    pub(super) fn give_way(&mut self, need: Need, now: Moment) {
        let Signs { calm, recent, .. } = &self.signs;
        let slowed = (HEADROOM + 2.5 * recent.error())
            * calm.cost().or(self.law.unloaded).unwrap_or(f64::MAX);
        let is_slowed = recent.cost() > slowed && self.running as f64 > calm.need;
        let is_suspect = match need {
            Need::Short => is_slowed,
            Need::AtRisk => (is_slowed || self.has_grown()) && calm.has_surged(now),
            Need::Losing => is_slowed || self.has_grown(),
        };
        if self.is_open() && is_suspect && !self.signs.is_excused() {
            // The first requests to end are the quick ones, so the cost of a new flow is not known.
            let before = if calm.cost().is_some() { self.signs.level() } else { Level::UNKNOWN };
            self.begin(self.running as f64 / 2.0, before, now);
        } else if let Phase::Holding(hold) = self.law.phase {
            // If its unloaded cost was measured in a crowd, it aims too high to give way. With each check
            // that is less likely.
            let rested = if need == Need::Short {
                RESTED << (self.law.probes - 1).clamp(0, 8)
            } else {
                RESTED
            };
            if hold.rounds >= rested && self.law.limit >= 2.0 {
                self.probe_again(now);
            }
        }
    }
}
