//! Finding the limit on concurrency by experiment.
//!
//! Up to some concurrency, the *knee*, a service finishes more the more it is given. Past it, each
//! request only takes longer. The limiter keeps the limit a little above the knee.
//!
//! It never judges by latency alone, which also rises when a dependency is slow. It runs a *trial*:
//! it switches between two limits, and compares the requests that started under each. Between trials
//! it holds. Trials run only while requests are waiting, since otherwise the limit costs nothing.
//!
//! This is plain code that is told the time, and has no timer.

mod collapse;
mod hang;
mod stall;
mod trial;

use std::{collections::VecDeque, time::Duration};

use self::{
    collapse::{Collapses, Recovery},
    hang::Hangs,
    stall::Stalls,
    trial::{Course, Finding, Sample, Trial},
};
use crate::deadline::{clock::Moment, scale};

pub(super) use self::stall::STALL;

/// The limit before anything is known.
const INITIAL: usize = 8;
/// The usual length of a request is an average over this many successes.
const SETTLED: u32 = 32;
/// How far above the knee the limit is held, so that a small error in the knee idles nothing.
const HEADROOM: f64 = 1.25;
/// The ratio between the two limits of a trial, and that while a search keeps going one way.
const STEP: f64 = 1.6;
const STRIDE: f64 = 2.0;
/// A hold lasts this many times as long as the trial before it, or for this many usual requests.
const HOLD: u32 = 3;
const LONGEST_HOLD: f64 = 40.0;
/// A trial of a lower limit idles part of the service. So it is run only if requests have become this
/// much slower than they were below the knee, or after this many times as long as the last.
const SLOWER: f64 = 1.5;
const BETWEEN_DESCENTS: u32 = 30;
/// A refusal comes at once, and its slot would go on to get the whole backlog refused. So that slot
/// rests for this many times as long as a success takes.
const REST: f64 = 4.0;

/// How a request that had a slot ended.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Outcome {
    Succeeded,
    /// It ran out of time, or its caller left.
    CutShort,
    /// The service said that it has too much to do.
    Refused,
    /// It failed in a way that says nothing about load.
    Failed,
}

/// What the limiter notes of a request when it starts.
#[derive(Clone, Copy, Debug)]
pub(super) struct Stamp {
    round: Option<u64>,
    /// [`Limiter::area`] at the start.
    area: f64,
    /// [`Collapses::count`] at the start.
    collapses: u32,
    /// [`Stalls::count`] at the start.
    stalls: u32,
}

#[derive(Debug)]
pub(super) struct Limiter {
    min: usize,
    max: usize,
    /// The limit between trials.
    held: usize,
    trial: Option<Trial>,
    /// No trial starts before this.
    hold_ends: Option<Moment>,
    descent_due: Option<Moment>,
    /// The number of the next round of any trial.
    next_round: u64,
    /// Seconds that a success takes, as a moving average of `successes`.
    usual: f64,
    successes: u32,
    /// The typical seconds of a request when the limit was last seen to be below the knee.
    unloaded: Option<f64>,

    running: usize,
    /// When each resting slot comes back.
    resting: VecDeque<Moment>,
    /// The integral over time of the slots that run or rest, up to `area_at`.
    area: f64,
    area_at: Option<Moment>,
    /// Since when requests have been waiting.
    backlog_since: Option<Moment>,

    stalls: Stalls,
    collapses: Collapses,
    hangs: Hangs,
    recovery: Recovery,
}

impl Limiter {
    pub(super) const MAX: usize = 10_000;

    pub(super) fn new() -> Self {
        Self {
            min: 1,
            max: Self::MAX,
            held: INITIAL,
            trial: None,
            hold_ends: None,
            descent_due: None,
            next_round: 0,
            usual: 0.0,
            successes: 0,
            unloaded: None,
            running: 0,
            resting: VecDeque::new(),
            area: 0.0,
            area_at: None,
            backlog_since: None,
            stalls: Stalls::new(),
            collapses: Collapses::default(),
            hangs: Hangs::default(),
            recovery: Recovery::default(),
        }
    }

    /// For a queue whose limit was fixed at `limit`.
    #[cfg(feature = "serde")]
    pub(super) fn from(limit: usize) -> Self {
        Self { held: limit.min(Self::MAX), ..Self::new() }
    }

    /// One with the same bounds, that has learned nothing.
    pub(super) fn renewed(&self) -> Self {
        let mut limiter = Self::new();
        limiter.set_bounds(self.min, self.max);
        limiter
    }

    pub(super) fn bounds(&self) -> (usize, usize) {
        (self.min, self.max)
    }

    pub(super) fn set_bounds(&mut self, min: usize, max: usize) {
        if (min, max) != self.bounds() {
            (self.min, self.max, self.trial) = (min, max, None);
            self.held = self.held.clamp(min, max);
        }
    }

    /// The limit as it stands.
    pub(super) fn current(&self) -> usize {
        (self.with_resting().saturating_sub(self.resting.len()).max(self.min) + self.stalls.stuck)
            .min(self.max)
    }

    fn with_resting(&self) -> usize {
        self.trial.as_ref().map_or(self.held, Trial::limit)
    }

    /// Catches up with `now`, and gives the limit.
    pub(super) fn limit(&mut self, has_backlog: bool, now: Moment) -> usize {
        self.advance(now);
        while self.resting.front().is_some_and(|until| *until <= now) {
            self.resting.pop_front();
        }
        let before = self.with_resting();
        self.backlog_since = has_backlog.then(|| self.backlog_since.unwrap_or(now));
        if has_backlog && self.stalls.check(self.running, self.usual, now) {
            self.trial = None;
        } else if let Some(trial) = &mut self.trial {
            if let Some(finding) = trial.poll(&mut self.next_round, self.usual, now) {
                self.conclude(finding, now);
            }
        } else if self.successes > 0
            && !self.is_recovering()
            && self
                .backlog_since
                .is_some_and(|since| now.since(since).as_secs_f64() > self.usual / 2.0)
            && self.hold_ends.is_none_or(|end| end <= now)
        {
            let is_first = self.hold_ends.is_none();
            self.recovery.end();
            self.ascend(self.held, if is_first { STRIDE } else { STEP }, is_first, now);
        }
        // A lower limit takes away the resting slots first.
        let fewer = before.saturating_sub(self.with_resting());
        self.resting.truncate(self.resting.len().saturating_sub(fewer));
        self.current()
    }

    pub(super) fn start(&mut self, has_waited: bool, now: Moment) -> Stamp {
        self.advance(now);
        self.running += 1;
        self.stalls.started(now);
        let round = self.trial.as_mut().map(|trial| trial.start(has_waited));
        Stamp { round, area: self.area, collapses: self.collapses.count, stalls: self.stalls.count }
    }

    pub(super) fn end(&mut self, stamp: Stamp, took: Duration, outcome: Outcome, now: Moment) {
        self.advance(now);
        self.running = self.running.saturating_sub(1);
        self.stalls.ended(stamp.stalls, now);
        let seconds = took.as_secs_f64();
        let outcome = match outcome {
            // Its caller was impatient. No limit would have saved it.
            Outcome::CutShort if seconds < self.usual => Outcome::Failed,
            Outcome::CutShort if self.hangs.check(took, self.usual, now) => {
                // Trials would get there too, but slowly, since they learn only from the few successes.
                if self.backlog_since.is_some()
                    && let Some(limit) = self.hangs.raise(self.held, self.usual)
                {
                    self.hold_at(limit as f64, None);
                }
                Outcome::Failed
            }
            other => other,
        };
        let rest = REST * self.usual.max(seconds.min(STALL.as_secs_f64()));
        match outcome {
            Outcome::Succeeded => {
                self.successes = (self.successes + 1).min(SETTLED);
                self.learn_usual(seconds);
                self.hangs.succeeded(seconds, self.usual, self.successes == SETTLED, now);
                if let Some(limit) = self.hangs.lower(self.held) {
                    self.hold_at(limit as f64, None);
                }
                if self.is_recovering() {
                    (self.held, self.recovery.has_risen) = (self.held + 1, true);
                }
            }
            Outcome::Refused => {
                self.resting.push_back(now.plus(scale(Duration::from_secs(1), rest)))
            }
            _ => {}
        }
        if let (Some(trial), Some(round)) = (&mut self.trial, stamp.round) {
            let concurrency = if seconds > 0.0 { (self.area - stamp.area) / seconds } else { 1.0 };
            let held = if outcome == Outcome::Refused { rest } else { seconds };
            trial.end(round, Sample { outcome, seconds: held, concurrency });
        }
        let weight = trial::weight(seconds, self.usual / 2.0);
        if stamp.collapses == self.collapses.count
            && self.collapses.check(outcome, weight, self.running)
        {
            self.halve(seconds, now);
        }
    }

    fn learn_usual(&mut self, seconds: f64) {
        // After the first few, neither a quick route nor one long poll counts for much.
        let (seconds, weight) = match self.successes {
            8.. if self.usual > 0.0 => {
                let floor = self.hangs.least_usual(self.usual) / 2.0;
                (seconds.min(8.0 * self.usual), trial::weight(seconds, floor))
            }
            _ => (seconds, 1.0),
        };
        self.usual += weight * (seconds - self.usual) / f64::from(self.successes);
    }

    fn advance(&mut self, now: Moment) {
        let last = self.area_at.get_or_insert(now);
        self.area += (self.running.saturating_sub(self.stalls.stuck) + self.resting.len()) as f64
            * now.since(*last).as_secs_f64();
        *last = now.max(*last);
    }

    /// After a collapse, whose latest request took so many `seconds`.
    fn halve(&mut self, seconds: f64, now: Moment) {
        let is_sequel = self.hold_ends.is_some_and(|end| now < end) && self.unloaded.is_none();
        let halved = self.with_resting().min(self.running + 1) / 2;
        self.recovery.collapsed(self.held, halved, is_sequel);
        self.hold_at(halved as f64, Some(now.plus(scale(Duration::from_secs(1), 2.0 * seconds))));
        self.unloaded = None;
    }

    fn is_recovering(&self) -> bool {
        self.held < self.recovery.goal(self.usual).min(self.max)
    }

    fn bounded(&self, limit: f64) -> usize {
        (limit.ceil() as usize).clamp(self.min, self.max)
    }

    fn hold_at(&mut self, limit: f64, until: Option<Moment>) {
        (self.held, self.trial) = (self.bounded(limit), None);
        self.hold_ends = until.or(self.hold_ends);
    }

    /// Starts a trial of a higher limit than `low`, or of a lower one if there is no room above.
    fn ascend(&mut self, low: usize, ratio: f64, is_sequel: bool, now: Moment) {
        let high = self.bounded(low as f64 * ratio);
        self.held = low;
        if high > low {
            self.begin(Course::Up { is_sequel }, low, high, now);
        } else if !is_sequel && self.hold_ends.is_some() && self.is_time_to_descend(None, now) {
            self.descend(low, STEP, now);
        } else {
            self.hold_at(low as f64, Some(now.plus(self.longest_hold())));
        }
    }

    /// Starts a trial of a lower limit than `high`.
    fn descend(&mut self, high: usize, ratio: f64, now: Moment) {
        let low = self.bounded((high as f64 / ratio).floor());
        self.held = high;
        if low < high {
            self.begin(Course::Down, low, high, now);
        } else {
            self.hold_at(high as f64, Some(now.plus(self.longest_hold())));
        }
    }

    fn begin(&mut self, course: Course, low: usize, high: usize, now: Moment) {
        self.trial = Some(Trial::new(course, (low, high), &mut self.next_round, self.usual, now));
    }

    fn longest_hold(&self) -> Duration {
        scale(Duration::from_secs(1), LONGEST_HOLD * self.usual)
    }

    fn is_time_to_descend(&self, typical: Option<f64>, now: Moment) -> bool {
        let has_slowed =
            typical.is_some_and(|it| self.unloaded.is_none_or(|then| it > SLOWER * then));
        has_slowed || self.descent_due.is_none_or(|due| due <= now)
    }

    fn conclude(&mut self, finding: Finding, now: Moment) {
        let Trial { course, low, high, began, .. } = self.trial.take().expect("it has just ended");
        let until = Some(now.plus((now.since(began) * HOLD).min(self.longest_hold())));
        if let Course::Down = course {
            self.descent_due = Some(now.plus(now.since(began) * BETWEEN_DESCENTS));
        }
        let (slope, typical) = match finding {
            Finding::Measured { slope, typical } => (slope, typical),
            // The lower limit leaves few waiting, so there is nothing to gain from any other.
            Finding::Enough => return self.hold_at(low as f64, Some(now)),
        };
        // Latency is level up to the knee, and grows in proportion from there.
        let knee = high as f64 * (low as f64 / high as f64).powf(slope.clamp(0.0, 1.0));
        // A knee between the two is not believed if the lower limit is already slow: noise would
        // otherwise raise the limit step by step.
        let is_slow = self.unloaded.is_some_and(|unloaded| typical > HEADROOM * unloaded);
        let is_doubted = is_slow && matches!(course, Course::Up { .. });
        let is_past_knee = match course {
            _ if is_doubted => slope > trial::BELOW_KNEE,
            Course::Up { .. } => slope > trial::PAST_KNEE,
            // One more step down costs less than staying too high.
            Course::Down => slope > 0.55,
        };
        if !is_past_knee {
            self.unloaded = Some(typical);
            self.recovery.calm = Some(self.usual);
        }
        match course {
            Course::Up { .. } if slope < trial::BELOW_KNEE => {
                self.hold_ends = Some(now);
                self.ascend(high, STRIDE, true, now);
            }
            Course::Up { is_sequel }
                if is_past_knee && (is_sequel || self.is_time_to_descend(Some(typical), now)) =>
            {
                self.descend(
                    self.bounded(low as f64 * if is_sequel { HEADROOM } else { 1.0 }),
                    STEP,
                    now,
                );
            }
            Course::Up { .. } if is_past_knee => self.hold_at(low as f64, until),
            Course::Down
                if is_past_knee && low > self.min && self.bounded(low as f64 * HEADROOM) < high =>
            {
                self.descend(self.bounded(low as f64 * HEADROOM), STRIDE, now);
            }
            Course::Down if slope < trial::BELOW_KNEE => self.hold_at(high as f64, Some(now)),
            Course::Down if is_past_knee => {
                self.unloaded = Some(typical);
                self.hold_at(low as f64 * HEADROOM, until);
            }
            _ => self.hold_at((knee * HEADROOM).round().max(low as f64 + 1.0), until),
        }
    }
}
