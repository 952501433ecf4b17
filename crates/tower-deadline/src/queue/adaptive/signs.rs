//! The signs that a flow may be overloaded. They prove nothing: they are the reason to run a probe.

use std::mem;

use super::{
    Sample,
    calm::{Calm, Usual},
    growth::Growth,
    round::Round,
    seats::Count,
    tally::{Outcome, Tally, Times, ratio},
};
use crate::deadline::clock::Moment;

/// The averages here are over about this many requests.
const RECENT: f64 = 32.0;
/// It is normal to waste up to this share of the time, or half of it if requests have slowed tenfold, and
/// to have this many refusals for each success.
const NORMAL_WASTE: f64 = 0.3;
const NORMAL_REFUSALS: f64 = 0.15;
/// Successes are *near* their deadlines when they use this share of their time.
pub(super) const NEAR: f64 = 0.25;
/// With no surge of traffic, waste is a sign only once it has gone on for this many deadlines, or for this
/// many if nothing succeeds. Most such trouble passes, or is of a kind that no limit cures.
const PASSING: f64 = 2.0;
const OUTAGE: f64 = 6.0;
/// A service that refuses is protecting itself, so there is no hurry. Refusals are a sign only once they
/// have gone on for this many times as long as a success takes, after a surge and with none.
const REFUSING: [f64; 2] = [20.0, 200.0];
/// A dependency that gets slower and slower looks just like a growing backlog, but seldom goes this far.
/// A backlog is a sign once it takes this many times as long to serve as a request once took, after a surge
/// and with none.
const SWAMPED: [f64; 2] = [25.0, 100.0];
/// A probe that did not help is not repeated for the same losses until this many requests have ended
/// for each success that it put at risk.
const PATIENCE: f64 = 200.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Sign {
    /// Much of the time goes to requests that miss their deadlines, or whose callers leave.
    Waste,
    Refusals,
    /// The backlog keeps growing while completions do not.
    Growth,
}

/// A flow that has no limit: how many of its requests run, and how long they stay by Little's law.
#[derive(Clone, Copy)]
pub(super) struct Crowd {
    pub(super) running: f64,
    pub(super) stay: f64,
}

#[derive(Debug, Default)]
pub(super) struct Signs {
    /// What the latest request showed.
    pub(super) sign: Option<Sign>,
    pub(super) calm: Calm,
    pub(super) growth: Growth,
    pub(super) recent: Tally,
    /// The recent successes, however long ago, and the sum of their seconds times the share of its time
    /// that each used.
    pub(super) good: Times,
    nearness: f64,
    last_success: Option<Moment>,
    /// How many requests have been lost since then, and how many usually are between two successes.
    run: f64,
    usual_run: f64,
    /// The seconds of the latest request that ran out of time.
    pub(super) deadline: f64,
    /// About the least that the typical seconds of a success have been.
    pub(super) quickest: Option<f64>,
    /// How many more requests have lately been lost than is normal or excused, and since when any have.
    excess: f64,
    losing_since: Option<Count>,
    /// The share of losses that a limit did not prevent, and for how many more requests that holds.
    excused: f64,
    excused_for: f64,
}

fn ago(at: Option<Moment>, now: Moment) -> f64 {
    at.map_or(f64::INFINITY, |at| now.since(at).as_secs_f64())
}

impl Signs {
    /// Takes note of a request, and gives its outcome as far as load is concerned.
    pub(super) fn record(&mut self, sample: &Sample, crowd: Option<Crowd>, now: Count) -> Outcome {
        let Sample { outcome, seconds, allowed, .. } = *sample;
        let kept = 1.0 - 1.0 / RECENT;
        match outcome {
            Outcome::Succeeded => {
                self.good.fade(kept);
                self.good.add(seconds);
                self.nearness = kept * self.nearness + seconds * (seconds / allowed).min(1.0);
                self.usual_run += (mem::take(&mut self.run).min(RECENT) - self.usual_run) / 8.0;
                self.last_success = Some(now.at);
                let typical = (self.good.count >= RECENT / 4.0).then(|| self.good.typical());
                self.quickest = typical.map(|new| self.quickest.map_or(new, |it| new.min(it)));
            }
            Outcome::Failed => return outcome,
            _ if self.is_beyond_help(sample, crowd, now) => return Outcome::Failed,
            Outcome::CutShort => self.deadline = seconds,
            Outcome::Refused => {}
        }
        self.recent.fade(kept);
        self.recent.add(outcome, seconds);
        self.excused_for -= 1.0;
        if let Some(Crowd { running, .. }) = crowd {
            let of_losses = self.sign_of_losses(sample, running, now);
            self.sign = of_losses.or_else(|| self.sign_of_growth(sample, running, now));
        }
        outcome
    }

    /// Whether no limit would have saved a request that was lost.
    fn is_beyond_help(&mut self, sample: &Sample, crowd: Option<Crowd>, now: Count) -> bool {
        let (seconds, usual, silence) =
            (sample.seconds, self.good.usual(), ago(self.last_success, now.at));
        self.run += 1.0;
        if sample.outcome == Outcome::Refused {
            // A service that is busy still serves some. One that refuses all is down.
            let is_down = silence > OUTAGE * usual || self.run > RECENT;
            self.excess = if is_down { 0.0 } else { self.excess };
            return is_down;
        }
        // It had lost much of its time in line, or its caller allowed less than the others take.
        let is_impatient = sample.waited > seconds / 2.0
            || seconds < (0.9 * usual).max(0.6 * crowd.map_or(0.0, |it| it.stay));
        // Load slows every request. So while others pass as quickly as ever, or far more quickly than this
        // one, it has hung. If most hang, it can be long between two that pass.
        let is_as_ever = |calm: Usual| self.good.typical().max(usual / 2.0) <= 1.3 * calm.typical;
        let are_quick = usual <= NEAR * seconds
            || (self.nearness() < 0.6 && self.uncrowded().is_some_and(is_as_ever));
        let still_pass = silence < seconds * if self.calm.has_surged(now) { 0.5 } else { OUTAGE }
            || self.run <= 10.0 * self.usual_run;
        // Under a limit, those that need no resource, such as cache hits, are no proof of that.
        let are_hits = crowd.is_none() && usual <= self.calm.usual.typical / 4.0;
        is_impatient || (are_quick && still_pass && !are_hits)
    }

    fn sign_of_losses(&mut self, sample: &Sample, running: f64, now: Count) -> Option<Sign> {
        let odds = |share: f64| share / (1.0 - share);
        // Where many are always lost, a few in a row are chance.
        let (excused, fewest) =
            if self.is_excused() { (2.0 * odds(self.excused), 12.0) } else { (0.0, 4.0) };
        let normal = NORMAL_WASTE / if self.is_slowed(10.0) { 2.0 } else { 1.0 };
        let change = match sample.outcome {
            Outcome::Succeeded if self.recent.refused > self.recent.cut.count => {
                -NORMAL_REFUSALS - excused
            }
            Outcome::Succeeded => {
                -odds(normal) * ratio(sample.seconds, self.deadline).min(1.0) - excused
            }
            _ => 1.0,
        };
        let (enough, was_losing) = ((running / 10.0).clamp(fewest, RECENT), self.excess > 0.0);
        self.excess = (self.excess + change).clamp(0.0, 2.0 * enough);
        self.losing_since = if was_losing { self.losing_since } else { Some(now) };
        let (sign, patience) = match sample.outcome {
            _ if self.excess < enough => return None,
            Outcome::Refused => (
                Sign::Refusals,
                REFUSING[usize::from(!self.calm.has_surged(now))] * self.good.usual(),
            ),
            Outcome::CutShort if self.calm.has_surged(now) => (Sign::Waste, 0.0),
            Outcome::CutShort => {
                (Sign::Waste, PASSING * sample.seconds / self.recent.waste().max(NORMAL_WASTE))
            }
            Outcome::Succeeded | Outcome::Failed => return None,
        };
        (ago(self.losing_since.map(|it| it.at), now.at) >= patience).then_some(sign)
    }

    fn sign_of_growth(&mut self, sample: &Sample, running: f64, now: Count) -> Option<Sign> {
        if sample.outcome != Outcome::Succeeded || !self.growth.record(sample.seconds, running, now)
        {
            return None;
        }
        let (backlog, has_deadline) =
            (running / self.growth.stuck_rate()?, sample.allowed.is_finite());
        let swamped =
            SWAMPED[usize::from(!(has_deadline && self.calm.has_surged(now)))] * self.quickest?;
        (backlog > swamped && (!has_deadline || backlog > sample.allowed / 5.0))
            .then_some(Sign::Growth)
    }

    /// Takes note of a `round` with no limit. While other flows have one, it may have run in their crowd.
    pub(super) fn follow(&mut self, round: &Round, any_limited: bool, now: Count) {
        let nearness = self.nearness();
        if !(any_limited && nearness > NEAR / 2.0) && self.calm.follow(round, nearness > NEAR, now)
        {
            // The first requests to end are the quick ones, and work changes, so the least is forgotten.
            self.quickest = self.quickest.map(|it| it * 1.03);
        }
    }

    /// The successes in a second, since the losses began that are its sign.
    pub(super) fn unaided_rate(&self, now: Count) -> f64 {
        let since = self.losing_since.filter(|_| self.sign == Some(Sign::Waste));
        since
            .map(|it| now.since(it))
            .map_or(0.0, |it| it.ended.min(it.arrived) / it.seconds * (1.0 - self.recent.lost()))
    }

    /// Its calm, unless that was learned in a crowd.
    pub(super) fn uncrowded(&self) -> Option<Usual> {
        self.calm.known().filter(|calm| self.quickest.is_some_and(|it| calm.typical < 3.0 * it))
    }

    /// The share of their time that recent successes have used.
    pub(super) fn nearness(&self) -> f64 {
        ratio(self.nearness, self.good.seconds)
    }

    /// Whether requests have been slowed so much that their deadlines are at risk.
    pub(super) fn is_at_risk(&self) -> bool {
        self.nearness() > NEAR && self.is_slowed(2.5)
    }

    /// Whether requests take more than `factor` times as long as they once did.
    fn is_slowed(&self, factor: f64) -> bool {
        self.quickest.is_some_and(|quickest| self.recent.typical() > factor * quickest)
    }

    /// The seconds of a recent success. With none, those of a request that ran out of time.
    pub(super) fn usual(&self) -> f64 {
        if self.good.seconds > 0.0 { self.good.usual() } else { self.deadline }
    }

    pub(super) fn is_excused(&self) -> bool {
        self.excused_for > 0.0
    }

    /// Starts afresh, after a limit that put so many successes `at_risk` and still lost the share `lost`.
    pub(super) fn excuse(&mut self, lost: f64, at_risk: f64) {
        (self.excused, self.excused_for) = (lost.min(0.95), PATIENCE * at_risk);
        (self.excess, self.sign) = (0.0, None);
        self.growth.resume();
    }
}
