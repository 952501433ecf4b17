//! The signs that a flow may be overloaded. They prove nothing: they are the reason to run a probe.

use std::mem;

use super::{
    Sample,
    calm::Calm,
    growth::Growth,
    probe::Level,
    tally::{Outcome, Tally},
};
use crate::deadline::clock::Moment;

/// The averages here are over about this many requests.
const RECENT: f64 = 32.0;
/// Losses up to this share are normal. They are a sign once this many requests more have been lost.
const NORMAL_LOSS: f64 = 0.08;
const EXCESS: f64 = 8.0;
/// Successes are *near* their deadlines when they use this share of their time.
const NEAR: f64 = 0.25;
/// With no surge of traffic, misses are a sign only once they have gone on for this many deadlines, or
/// for this many if nothing succeeds. Most such trouble passes, or is of a kind that no limit cures.
const PASSING: f64 = 2.0;
const OUTAGE: f64 = 6.0;
/// A service that refuses is protecting itself, so there is no hurry. Refusals are a sign only once they
/// have gone on for this many times as long as a success takes.
const REFUSING: f64 = 20.0;
/// A probe that did not help is not repeated for the same losses until this many requests have ended
/// for each success that it put at risk.
const PATIENCE: f64 = 200.0;

#[derive(Debug, Default)]
pub(super) struct Signs {
    pub(super) calm: Calm,
    pub(super) growth: Growth,
    pub(super) recent: Tally,
    /// Sums over recent successes: of their seconds, of those squared, and of those times the share of
    /// its time that each used. So a slow one counts for more than a quick one, as it does for load.
    seconds: f64,
    squares: f64,
    nearness: f64,
    last_success: Option<Moment>,
    /// How many requests have been cut short since then, and how many usually are between two successes.
    run: f64,
    usual_run: f64,
    /// The seconds of the latest request that ran out of time, or that a swamped one was allowed.
    pub(super) deadline: f64,
    /// When the latest request arrived, and the usual seconds between two.
    last_arrival: Option<Moment>,
    gap: f64,
    /// About the least that the typical seconds of a request have been.
    quickest: Option<f64>,

    /// How many more requests have lately been lost than is normal or excused, and since when any have.
    excess: f64,
    losing_since: Option<Moment>,
    /// The latest request was lost, and that was one too many.
    pub(super) is_losing: bool,
    /// A surge of traffic has made a backlog that keeps growing, and takes a third of a deadline to serve.
    pub(super) is_swamped: bool,
    /// The share of losses that a limit did not prevent, and for how many more requests that holds.
    excused: f64,
    excused_for: f64,
    /// The pace of successes under that limit.
    excused_pace: f64,
}

impl Signs {
    #[inline]
    pub(super) fn arrive(&mut self, now: Moment) {
        let gap = now.nanos_since(self.last_arrival.replace(now).unwrap_or(now)) as f64 / 1e9;
        self.calm.arrivals += 1.0;
        let weight =
            if self.calm.cost().is_some() { RECENT } else { self.calm.arrivals.min(RECENT) };
        self.gap += (gap - self.gap) / weight;
    }

    pub(super) fn level(&self) -> Level {
        // Refusals slow nothing, so the pace says nothing of them.
        let pace = if self.is_refusing() { f64::INFINITY } else { self.recent.pace() };
        Level { cost: self.recent.cost(), pace }
    }

    /// Takes note of a request, and gives its outcome as far as load is concerned. `unlimited` is how many
    /// are running, if the flow has no limit.
    pub(super) fn record(
        &mut self,
        sample: &Sample,
        unlimited: Option<f64>,
        now: Moment,
    ) -> Outcome {
        let Sample { outcome, seconds, allowed, .. } = *sample;
        let ago = |at: Option<Moment>| at.map_or(f64::INFINITY, |at| now.since(at).as_secs_f64());
        let (silence, kept) = (ago(self.last_success), 1.0 - 1.0 / RECENT);
        // How long losses of this kind have to go on.
        let mut patience = f64::INFINITY;
        match outcome {
            Outcome::Failed => return outcome,
            Outcome::Succeeded => {
                self.seconds = kept * self.seconds + seconds;
                self.squares = kept * self.squares + seconds * seconds;
                self.nearness = kept * self.nearness + seconds * (seconds / allowed).min(1.0);
                self.usual_run += (mem::take(&mut self.run).min(RECENT) - self.usual_run) / 8.0;
                self.last_success = Some(now);
                if let Some(running) = unlimited
                    && self.growth.record(seconds, running, now)
                {
                    let is_long = |rate| running / rate > allowed / 3.0;
                    self.is_swamped =
                        self.growth.stuck_rate().is_some_and(is_long) && self.calm.has_surged(now);
                }
                self.deadline = if self.is_swamped { allowed } else { self.deadline };
            }
            // A service that is busy still serves some. One that refuses all is down.
            Outcome::Refused if silence > OUTAGE * self.usual() => {
                (self.excess, self.losing_since) = (0.0, None);
                return Outcome::Failed;
            }
            Outcome::Refused => patience = REFUSING * self.usual(),
            // It had lost much of its time in line.
            Outcome::CutShort if sample.waited > seconds / 2.0 => return Outcome::Failed,
            Outcome::CutShort => {
                let has_surged = self.calm.has_surged(now);
                self.run += 1.0;
                if self.is_beyond_help(seconds, silence, unlimited.unwrap_or(0.0), has_surged) {
                    return Outcome::Failed;
                }
                self.deadline = seconds;
                patience = if has_surged { 0.0 } else { PASSING * seconds };
            }
        }
        self.recent.fade(kept);
        self.recent.add(outcome, seconds);
        if self.recent.succeeded >= RECENT / 4.0 {
            let latency = self.recent.latency();
            self.quickest = Some(self.quickest.map_or(latency, |it| latency.min(it * 1.001)));
        }
        self.excused_for -= 1.0;
        // If requests have slowed since a limit was lifted, it did help after all.
        if self.is_excused() && self.recent.pace() > 2.0 * self.excused_pace {
            self.end_excuse();
        }
        let normal = NORMAL_LOSS + if self.is_excused() { 1.25 * self.excused } else { 0.0 };
        let lost = f64::from(outcome != Outcome::Succeeded);
        self.excess = (self.excess + lost - normal).clamp(0.0, 2.0 * EXCESS);
        self.losing_since = (self.excess > 0.0).then(|| self.losing_since.unwrap_or(now));
        self.is_losing = self.excess >= EXCESS && ago(self.losing_since) >= patience;
        outcome
    }

    /// Whether no limit would have saved a request that was cut short after so many `seconds`, when the
    /// latest success was `silence` ago.
    fn is_beyond_help(&self, seconds: f64, silence: f64, running: f64, has_surged: bool) -> bool {
        // Its caller allowed less than a request takes in calm, or far less than the others are staying.
        let is_impatient = seconds
            < self.quickest.unwrap_or(0.0).max(self.calm.usual).max(0.6 * running * self.gap);
        // Load slows every request. So while others pass as quickly as ever, or far more quickly than this
        // one, it has hung. If most hang, it can be long between two that pass.
        let are_quick = self.usual() <= NEAR * seconds
            || (self.calm.cost().is_some() && self.usual() <= 1.3 * self.calm.usual);
        let still_pass = silence < seconds * if has_surged { 0.5 } else { OUTAGE }
            || self.run <= 10.0 * self.usual_run;
        is_impatient || (are_quick && still_pass)
    }

    pub(super) fn is_refusing(&self) -> bool {
        self.recent.refused > self.recent.cut
    }

    /// The share of their time that recent successes have used.
    pub(super) fn nearness(&self) -> f64 {
        self.nearness / self.seconds.max(f64::MIN_POSITIVE)
    }

    pub(super) fn is_near(&self) -> bool {
        self.nearness() > NEAR
    }

    /// Whether requests have been slowed so much that their deadlines are at risk.
    pub(super) fn is_at_risk(&self) -> bool {
        self.is_near() && self.is_slowed(2.5)
    }

    /// Whether requests take more than `factor` times as long as they once did.
    pub(super) fn is_slowed(&self, factor: f64) -> bool {
        self.quickest.is_some_and(|quickest| self.recent.latency() > factor * quickest)
    }

    /// The seconds of a recent success. With none, those of a request that ran out of time.
    pub(super) fn usual(&self) -> f64 {
        if self.seconds > 0.0 { self.squares / self.seconds } else { self.deadline }
    }

    /// The seconds between two requests that find out whether a flow is still down. It is between
    /// what a request took when all was well and what it takes now, so that they add no load.
    pub(super) fn scouting(&self) -> f64 {
        let quickest = self.quickest.unwrap_or(self.deadline / 16.0);
        (4.0 * quickest).max((quickest * self.deadline).sqrt()).min(self.deadline)
    }

    pub(super) fn is_excused(&self) -> bool {
        self.excused_for > 0.0
    }

    /// Starts afresh, after a probe that kept `delayed` requests waiting and still lost the share `lost`.
    pub(super) fn excuse(&mut self, lost: f64, delayed: f64) {
        (self.excused, self.excused_for) = (lost, PATIENCE * delayed * (1.0 - lost).max(0.05));
        self.excused_pace = self.recent.pace();
        (self.excess, self.losing_since, self.is_losing) = (0.0, None, false);
        self.is_swamped = false;
        self.growth.resume();
    }

    pub(super) fn end_excuse(&mut self) {
        self.excused_for = 0.0;
    }
}
