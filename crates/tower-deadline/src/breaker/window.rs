//! Whether the results of a closed circuit's calls open it.

use std::mem;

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
}

/// A result that says something of the server.
#[derive(Clone, Copy)]
pub(super) struct Outcome {
    pub(super) is_failure: bool,
    /// When the call was made, and how many had been made before it.
    pub(super) started: Moment,
    pub(super) number: u64,
    pub(super) is_first_attempt: bool,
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
    /// A bit for each of the latest 64 results, which is set for a failure.
    recent: u64,
    /// The failures since the latest success.
    by_result: Option<Run>,
    /// The failures of calls that were made one after another, and the number of the next such call. A server
    /// that refuses all new calls may go on answering older ones for long.
    by_call: Option<Run>,
    next_call: u64,
}

/// Failures in a row.
#[derive(Clone, Copy, Debug)]
struct Run {
    length: u32,
    began: Moment,
    /// The share of results before it that were failures.
    usual: f64,
}

impl Run {
    /// Whether it opens the circuit, now that a call that was `started` then has failed.
    fn trip(self, started: Moment, settings: &Settings) -> Option<Trip> {
        let Self { length, began, usual } = self;
        // The default must not take out an endpoint that fails now and then, or one broken connection with many
        // calls on it. So it asks for a run that is no chance, whose last call was made after the first had failed.
        let is_chance = || usual.powf(length.into()) >= CHANCE;
        let (is_long, doubtful_since) = match settings.failures_in_a_row {
            Some(run) => ((1..=length).contains(&run), None),
            None => (length >= RUN && started >= began && !is_chance(), Some(began)),
        };
        is_long.then(|| Trip { reason: format!("{length} calls in a row failed"), doubtful_since })
    }
}

impl Window {
    /// Adds a result, and says whether the circuit is to open.
    pub(super) fn add(
        &mut self,
        outcome: Outcome,
        settings: &Settings,
        now: Moment,
    ) -> Option<Trip> {
        let Outcome { is_failure, started, number, is_first_attempt } = outcome;
        self.slide(settings, now);
        self.buckets[0].all[usize::from(is_failure)] += 1;
        self.buckets[0].first[usize::from(is_failure)] += u64::from(is_first_attempt);
        if !is_failure {
            // A server that has just succeeded may be back, whatever the window still holds.
            (self.by_result, self.recent) = (None, self.recent << 1);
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
        // A retry repeats just the requests that fail, so a few that always do could outweigh all the rest.
        let (failures, calls) = sum(|it| it.all);
        if calls >= settings.min_calls.into()
            && is_high((failures, calls))
            && is_high(sum(|it| it.first))
        {
            return Some(Trip {
                reason: format!("{failures} of {calls} calls failed"),
                doubtful_since: None,
            });
        }
        if mem::replace(&mut self.next_call, number + 1) != number {
            self.by_call = None;
        }
        if settings.failures_in_a_row.is_none() && !(settings.unready_when_open && is_first_attempt)
        {
            return None;
        }
        let usual = f64::from(self.recent.count_ones()) / 64.0;
        self.recent = self.recent << 1 | 1;
        [&mut self.by_result, &mut self.by_call].into_iter().find_map(|run| {
            let run = run.get_or_insert(Run { length: 0, began: now, usual });
            run.length = run.length.saturating_add(1);
            run.trip(started, settings)
        })
    }

    /// For a new state. All that stays is how often the endpoint has been failing.
    pub(super) fn clear(&mut self) {
        *self = Self { recent: self.recent, ..Self::default() };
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
