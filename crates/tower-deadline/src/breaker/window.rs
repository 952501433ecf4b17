//! Whether the results of a closed circuit's calls open it.

use super::settings::Settings;
use crate::deadline::{Deadline, clock::Moment};

/// The window slides in this many steps.
const BUCKETS: usize = 10;
/// With no setting, a run of failures has at least this many, and would come by chance less often than this.
const RUN: u32 = 5;
const CHANCE: f64 = 1e-8;

#[derive(Clone, Copy, Debug, Default)]
struct Bucket {
    /// The successes and the failures of all attempts, and of first attempts.
    all: [u64; 2],
    first: [u64; 2],
    /// The calls that were made, whatever became of them.
    made: u64,
}

/// A result that says something of the server.
#[derive(Clone, Copy)]
pub(super) struct Outcome {
    pub(super) is_failure: bool,
    pub(super) started: Moment,
    pub(super) is_first_attempt: bool,
    /// What [`Window::begin`] gave.
    pub(super) number: u64,
}

/// Why a circuit opens.
pub(super) struct Trip {
    pub(super) reason: String,
    /// If that is only the default run of failures, when the first of them came.
    pub(super) doubtful_since: Option<Moment>,
}

#[derive(Debug, Default)]
pub(super) struct Window {
    /// Newest first.
    buckets: [Bucket; BUCKETS],
    bucket_ends: Option<Deadline>,
    /// The calls of this state that have been made, and that have ended.
    made: u64,
    ended: u64,
    /// The failures since the latest success, and when the first came.
    run: u32,
    run_began: Option<Moment>,
    /// A bit for each of the 64 results before those, which is set for a failure.
    before: u64,
}

impl Window {
    /// Counts a call in, and gives its number.
    pub(super) fn begin(&mut self, settings: &Settings, now: Moment) -> u64 {
        self.slide(settings, now);
        self.buckets[0].made += 1;
        self.made += 1;
        self.made
    }

    /// Counts a call out, before its result is [added](Self::add) if it has one.
    pub(super) fn end(&mut self) {
        self.ended += 1;
    }

    /// Adds a result, and says whether the circuit is to open.
    pub(super) fn add(
        &mut self,
        outcome: Outcome,
        settings: &Settings,
        now: Moment,
    ) -> Option<Trip> {
        let Outcome { is_failure, started, is_first_attempt, number } = outcome;
        self.slide(settings, now);
        self.buckets[0].all[usize::from(is_failure)] += 1;
        self.buckets[0].first[usize::from(is_failure)] += u64::from(is_first_attempt);
        if !is_failure {
            // A server that has just succeeded may be back, whatever the window still holds.
            self.end_run();
            self.before <<= 1;
            return None;
        }
        let sum = |of: fn(&Bucket) -> [u64; 2]| {
            self.buckets
                .iter()
                .map(of)
                .fold((0, 0), |sum, [good, bad]| (sum.0 + bad, sum.1 + good + bad))
        };
        let is_high = |(failures, calls): (u64, u64)| {
            calls == 0 || failures as f64 / calls as f64 >= settings.failure_rate
        };
        // Failures are often quicker than successes, and would be all that a new window had seen. So the window's
        // calls that are older than this one, and still under way, count as not having failed.
        let (failures, calls) = sum(|it| it.all);
        let made = self.buckets.iter().map(|it| it.made).sum::<u64>();
        let under_way = number.saturating_sub(self.ended).min(made.saturating_sub(calls));
        // A retry repeats just the requests that fail, so a few that always do could outweigh all the rest.
        if calls >= settings.min_calls.into()
            && is_high((failures, calls + under_way))
            && is_high(sum(|it| it.first))
        {
            return Some(Trip {
                reason: format!("{failures} of {calls} calls failed"),
                doubtful_since: None,
            });
        }
        if settings.failures_in_a_row.is_none() && !(settings.unready_when_open && is_first_attempt)
        {
            return None;
        }
        self.run = self.run.saturating_add(1);
        let began = *self.run_began.get_or_insert(now);
        // The default must not take out an endpoint that fails now and then, or one broken connection with many
        // calls on it. So it asks for a run that is no chance, whose last call was made after the first had failed.
        // Before the window's first success, the calls under way are what might have broken the run.
        let is_early = calls == failures && 4 * under_way > self.run.into();
        let chance = || (f64::from(self.before.count_ones()) / 64.0).powf(self.run.into());
        let (is_long, doubtful_since) = match settings.failures_in_a_row {
            Some(run) => ((1..=self.run).contains(&run), None),
            None => {
                (self.run >= RUN && started >= began && !is_early && chance() < CHANCE, Some(began))
            }
        };
        is_long
            .then(|| Trip { reason: format!("{} calls in a row failed", self.run), doubtful_since })
    }

    /// For a new state. All that stays is how often the endpoint has been failing.
    pub(super) fn clear(&mut self) {
        self.end_run();
        *self = Self { before: self.before, ..Self::default() };
    }

    fn end_run(&mut self) {
        let run = std::mem::take(&mut self.run).min(63);
        (self.before, self.run_began) = (self.before << run | ((1 << run) - 1), None);
    }

    fn slide(&mut self, settings: &Settings, now: Moment) {
        let step = settings.window / BUCKETS as u32;
        let ends = self.bucket_ends.get_or_insert(Deadline::on(now));
        for _ in 0..BUCKETS {
            if ends.moment() > now {
                return;
            }
            self.buckets.rotate_right(1);
            (self.buckets[0], *ends) = (Bucket::default(), ends.plus(step));
        }
        if ends.moment() <= now {
            *ends = Deadline::on(now).plus(step);
        }
    }
}
