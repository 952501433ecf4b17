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
    calls: u64,
    failures: u64,
}

#[derive(Debug, Default)]
pub(super) struct Window {
    /// Newest first.
    buckets: [Bucket; BUCKETS],
    bucket_ends: Option<Deadline>,
    /// The failures since the latest success, and when the first came.
    run: u32,
    run_began: Option<Moment>,
    /// A bit for each of the 64 results before those, which is set for a failure.
    before: u64,
}

impl Window {
    /// Adds the result of a call that `started` then, and gives the reason if the circuit is to open.
    pub(super) fn add(
        &mut self,
        (is_failure, started): (bool, Moment),
        settings: &Settings,
        now: Moment,
    ) -> Option<String> {
        self.slide(settings, now);
        self.buckets[0].calls += 1;
        if !is_failure {
            // A server that has just succeeded may be back, whatever the window still holds.
            let run = std::mem::take(&mut self.run).min(62);
            (self.before, self.run_began) = ((self.before << run | ((1 << run) - 1)) << 1, None);
            return None;
        }
        self.buckets[0].failures += 1;
        self.run = self.run.saturating_add(1);
        let calls: u64 = self.buckets.iter().map(|it| it.calls).sum();
        let failures: u64 = self.buckets.iter().map(|it| it.failures).sum();
        if calls >= settings.min_calls.into()
            && failures as f64 / calls as f64 >= settings.failure_rate
        {
            return Some(format!("{failures} of {calls} calls failed"));
        }
        let is_fresh = started >= *self.run_began.get_or_insert(now);
        self.is_long_run(is_fresh, settings).then(|| format!("{} calls in a row failed", self.run))
    }

    /// The default must not take out an endpoint that fails now and then, or one broken connection with many calls
    /// on it. So it asks for a run that is no chance, whose last call `is_fresh`: made after the first had failed.
    fn is_long_run(&self, is_fresh: bool, settings: &Settings) -> bool {
        let chance = || (f64::from(self.before.count_ones()) / 64.0).powf(self.run.into());
        match settings.failures_in_a_row {
            Some(run) => (1..=self.run).contains(&run),
            None => settings.unready_when_open && self.run >= RUN && is_fresh && chance() < CHANCE,
        }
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
