//! One comparison of two limits.
//!
//! The limits take turns, in *rounds*, so that a drift in the service affects both alike. A request
//! belongs to the round in which it started. The trial ends as soon as its result is clear of the
//! noise, so work that varies a lot takes more rounds.
//!
//! The result is a *slope*: by what power of the concurrency the time for one useful result grows.
//! It is 0 below the knee, and 1 or more past it.

use std::{collections::VecDeque, time::Duration};

use super::{Outcome, REST};
use crate::deadline::{clock::Moment, scale};

/// Slopes below the first mean that both limits are below the knee, and above the second past it.
pub(super) const BELOW_KNEE: f64 = 0.3;
pub(super) const PAST_KNEE: f64 = 0.75;
/// The standard error at which a slope is known well enough to place the knee.
const PRECISE: f64 = 0.14;
/// A round has at least this many requests, and lasts for this many usual requests and this long.
const ROUND_REQUESTS: usize = 24;
const ROUND_LATENCIES: f64 = 2.0;
const ROUND_TIME: Duration = Duration::from_millis(20);
/// A round is counted once all but one in this many of its requests have ended. Waiting for the slowest
/// would take long, and leaving them out of both sides alike does no harm.
const STRAGGLERS: usize = 20;
const MAX_PAIRS: u32 = 40;
/// With less weight than this on either side, not even the noise is known.
const LEAST_WEIGHT: f64 = 10.0;

/// Whether a trial tries a limit above the one that is held, or one below.
#[derive(Clone, Copy, Debug)]
pub(super) enum Course {
    /// A sequel is part of a search: the first trial, or one that follows on a trial that went up.
    Up {
        is_sequel: bool,
    },
    Down,
}

pub(super) enum Finding {
    /// `typical` is the seconds of a typical request under the lower limit.
    Measured { slope: f64, typical: f64 },
    /// Few requests had to wait, or the higher limit was hardly used.
    Enough,
}

/// One request that has ended.
pub(super) struct Sample {
    pub(super) outcome: Outcome,
    /// How long its slot was taken up.
    pub(super) seconds: f64,
    /// The mean number of slots that were taken up meanwhile.
    pub(super) concurrency: f64,
}

/// How much a request of so many seconds counts: nearly 1 if it is much longer than `floor`, and nearly 0
/// if it is much shorter. A quick route is not slowed by load, and would hide that the others are.
pub(super) fn weight(seconds: f64, floor: f64) -> f64 {
    seconds / (seconds + floor).max(f64::MIN_POSITIVE)
}

/// Sums over requests.
#[derive(Clone, Copy, Debug, Default)]
struct Tally {
    started: f64,
    waited: f64,
    /// Of those that ran to their end or were cut short: each one's [`weight`], times the powers 0 and 1
    /// of its latency. That is the logarithm of its seconds plus the floor, which one slow request
    /// cannot sway.
    weighted: [f64; 2],
    /// The same with the square of the weight, up to the power 2.
    twice_weighted: [f64; 3],
    /// How the two sums in `weighted` would change if each request were slowed by the concurrency that it
    /// met, over the trial's middle.
    crowded: [f64; 2],
    /// How they would change if each were slowed alike.
    slowed: [f64; 2],
    /// Seconds of slot time that gave a result, that did not, and the squares of those.
    useful: f64,
    wasted: f64,
    wasted_squared: f64,
}

impl Tally {
    fn add(&mut self, other: &Self) {
        self.started += other.started;
        self.waited += other.waited;
        add(&mut self.weighted, other.weighted);
        add(&mut self.twice_weighted, other.twice_weighted);
        add(&mut self.crowded, other.crowded);
        add(&mut self.slowed, other.slowed);
        self.useful += other.useful;
        self.wasted += other.wasted;
        self.wasted_squared += other.wasted_squared;
    }

    fn weight(&self) -> f64 {
        self.weighted[0]
    }

    /// The weighted mean of the latencies, and the variance of that mean.
    fn latency(&self) -> (f64, f64) {
        let (mean, [w, wx, wxx]) = (self.weighted[1] / self.weight(), self.twice_weighted);
        (mean, (wxx - 2.0 * mean * wx + mean * mean * w).max(0.0) / self.weight().powi(2))
    }

    /// How that mean would change, to the first order, with these changes in its sums.
    fn response(&self, [weight, weighted]: [f64; 2]) -> f64 {
        (weighted - self.latency().0 * weight) / self.weight()
    }

    /// The logarithm of the share of slot time that gave a result, and its variance.
    fn yield_(&self) -> (f64, f64) {
        let total = (self.useful + self.wasted).max(f64::MIN_POSITIVE);
        let share = 1.0 - self.wasted / total;
        (share.ln(), self.wasted_squared / (total * total) / share)
    }

    fn mostly_waited(&self) -> bool {
        self.waited > self.started / 4.0
    }
}

#[derive(Debug)]
struct Round {
    id: u64,
    is_high: bool,
    began: Moment,
    /// When the next round began.
    ended: Option<Moment>,
    unfinished: usize,
    has_refusal: bool,
    tally: Tally,
}

#[derive(Debug)]
pub(super) struct Trial {
    pub(super) course: Course,
    pub(super) low: usize,
    pub(super) high: usize,
    pub(super) began: Moment,
    /// See [`weight`]. It is half the usual seconds of a request.
    floor: f64,
    /// The rounds that have not been counted yet. The last is under way.
    rounds: VecDeque<Round>,
    /// What has been counted under the lower limit and the higher.
    sides: [Tally; 2],
    counted: u32,
}

impl Trial {
    pub(super) fn new(
        course: Course,
        (low, high): (usize, usize),
        ids: &mut u64,
        usual: f64,
        now: Moment,
    ) -> Self {
        let floor = (usual / 2.0).max(1e-6);
        let (rounds, sides) = Default::default();
        let mut trial = Self { course, low, high, began: now, floor, rounds, sides, counted: 0 };
        trial.begin_round(matches!(course, Course::Down), ids, now);
        trial
    }

    fn begin_round(&mut self, is_high: bool, ids: &mut u64, now: Moment) {
        *ids += 1;
        let tally = Tally::default();
        self.rounds.push_back(Round {
            id: *ids,
            is_high,
            began: now,
            ended: None,
            unfinished: 0,
            has_refusal: false,
            tally,
        });
    }

    fn round(&mut self) -> &mut Round {
        self.rounds.back_mut().expect("one is always under way")
    }

    pub(super) fn limit(&self) -> usize {
        if self.rounds.back().is_some_and(|round| round.is_high) { self.high } else { self.low }
    }

    /// Counts a request in, and gives its round.
    pub(super) fn start(&mut self, has_waited: bool) -> u64 {
        let round = self.round();
        round.unfinished += 1;
        round.tally.started += 1.0;
        round.tally.waited += f64::from(u8::from(has_waited));
        round.id
    }

    pub(super) fn end(&mut self, round: u64, Sample { outcome, seconds, concurrency }: Sample) {
        let Some(round) = self.rounds.iter_mut().find(|it| it.id == round) else {
            return;
        };
        round.unfinished -= 1;
        round.has_refusal |= outcome == Outcome::Refused;
        let tally = &mut round.tally;
        if let Outcome::Succeeded | Outcome::CutShort = outcome {
            let (latency, weight) = ((seconds / self.floor).ln_1p(), weight(seconds, self.floor));
            let middle = (self.low as f64 * self.high as f64).sqrt();
            let crowding = (concurrency.max(1.0) / middle).ln();
            let (square, growth) = (weight * weight, weight * (1.0 - weight));
            // The derivatives of the weight, and of its product with the latency, by ln(seconds).
            let slowed = [growth, growth * latency + square];
            add(&mut tally.weighted, [weight, weight * latency]);
            add(&mut tally.twice_weighted, [square, square * latency, square * latency * latency]);
            add(&mut tally.slowed, slowed);
            add(&mut tally.crowded, slowed.map(|it| it * crowding));
        }
        // Capped, so that one very long request does not decide the matter.
        let seconds = seconds.min(16.0 * self.floor);
        match outcome {
            Outcome::Succeeded => tally.useful += seconds,
            Outcome::Failed => {}
            _ => {
                tally.wasted += seconds;
                tally.wasted_squared += seconds * seconds;
            }
        }
    }

    /// Moves on to the next round when it is time, and gives the result once there is one.
    pub(super) fn poll(&mut self, ids: &mut u64, usual: f64, now: Moment) -> Option<Finding> {
        let least_time = scale(Duration::from_secs(1), ROUND_LATENCIES * usual).max(ROUND_TIME);
        let round = self.round();
        // Slots that rest outlast a round of the usual length.
        let least_time = if round.has_refusal { scale(least_time, REST) } else { least_time };
        if round.tally.started >= ROUND_REQUESTS as f64 && now.since(round.began) >= least_time {
            round.ended = Some(now);
            let is_high = !round.is_high;
            self.begin_round(is_high, ids, now);
        }
        let first = self.rounds.front()?;
        let is_overdue = now.since(first.ended?) / 8 > least_time;
        if first.unfinished * STRAGGLERS > first.tally.started as usize && !is_overdue {
            return None;
        }
        self.sides[usize::from(first.is_high)].add(&first.tally);
        self.rounds.pop_front();
        self.counted += 1;
        self.counted.is_multiple_of(2).then(|| self.finding())?
    }

    fn finding(&self) -> Option<Finding> {
        let [low, high] = &self.sides;
        if !low.mostly_waited() && !high.mostly_waited() {
            return Some(Finding::Enough);
        }
        let is_last = self.counted >= 2 * MAX_PAIRS;
        if high.useful == 0.0 && high.wasted > 0.0 {
            return Some(Finding::Measured { slope: 1.0, typical: f64::INFINITY });
        }
        if low.weight().min(high.weight()) < LEAST_WEIGHT {
            return is_last.then_some(Finding::Measured { slope: 0.0, typical: f64::INFINITY });
        }
        let ((slower, slower_variance), (less_useful, less_useful_variance)) =
            (difference(high.latency(), low.latency()), difference(low.yield_(), high.yield_()));
        let sensitivity = ((low.response(low.slowed) + high.response(high.slowed)) / 2.0).max(0.05);
        let loss = slower / sensitivity + less_useful;
        let noise = (slower_variance / sensitivity.powi(2) + less_useful_variance).sqrt();

        // The concurrency that requests met, and not the limits: they run on into the next round.
        let more =
            ((high.response(high.crowded) - low.response(low.crowded)) / sensitivity).max(0.02);
        let (slope, error) = (loss / more, noise / more);
        let is_clear = match self.course {
            Course::Up { is_sequel: false } => slope + 2.0 * error < 0.55 || slope - error > 0.55,
            Course::Up { is_sequel: true } => {
                slope + 1.5 * error < 0.55 || slope - 2.0 * error > 0.55
            }
            Course::Down => slope + 2.0 * error < 0.55 || slope - 2.0 * error > 0.7,
        };
        let is_clear = is_clear && !(BELOW_KNEE..=PAST_KNEE).contains(&slope);
        let typical = low.latency().0.exp_m1() * self.floor;
        // A slope that is not a number comes of a lower limit under which nothing succeeded.
        let slope = if slope.is_nan() { 1.0 } else { slope };
        if is_last && !is_clear && error > 2.0 * PRECISE {
            return Some(Finding::Enough);
        }
        (is_clear || error < PRECISE || is_last).then_some(Finding::Measured { slope, typical })
    }
}

/// Of two independent estimates, each with its variance.
fn difference((a, a_variance): (f64, f64), (b, b_variance): (f64, f64)) -> (f64, f64) {
    (a - b, a_variance + b_variance)
}

fn add<const N: usize>(sums: &mut [f64; N], terms: [f64; N]) {
    sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum += term);
}
