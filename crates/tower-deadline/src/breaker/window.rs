//! Whether the results of a closed circuit's calls open it.

use super::settings::Settings;
use crate::{
    deadline::{Deadline, clock::Moment},
    policy::classify::Health,
};

/// The window slides in this many steps.
const BUCKETS: usize = 10;
/// With no setting, a run of failures has at least this many, and would come by chance less often than this.
const RUN: u32 = 5;
const CHANCE: f64 = 1e-8;

/// The calls of one step: all attempts, and first attempts.
type Bucket = [Tally; 2];

#[derive(Clone, Copy, Debug, Default)]
struct Tally {
    /// The successes and the failures that came in this step.
    ended: [u64; 2],
    /// The same for the calls that were made in it, and those of them that are still under way.
    made: [u64; 2],
    under_way: u64,
}

/// A call's place in the window.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Ticket {
    number: u64,
    step: u64,
    is_first_attempt: bool,
}

impl Ticket {
    fn tallies(self, bucket: &mut Bucket) -> &mut [Tally] {
        &mut bucket[..=usize::from(self.is_first_attempt)]
    }
}

/// Why a circuit opens.
pub(super) struct Trip {
    pub(super) reason: String,
    /// If the failures may be a blip, when the first of them came.
    pub(super) doubtful_since: Option<Moment>,
}

#[derive(Debug, Default)]
pub(super) struct Window {
    /// Newest first.
    buckets: [Bucket; BUCKETS],
    bucket_ends: Option<Deadline>,
    steps: u64,
    /// The number of the latest call, and of the failure that has overtaken most.
    made: u64,
    failed: u64,
    /// The number of the oldest call that has succeeded.
    first_success: Option<u64>,
    /// What `made` was at the latest success, and how many calls since are under way.
    made_at_success: u64,
    unanswered: u64,
    /// The failures since the latest success, and when the first came.
    run: u32,
    run_began: Option<Moment>,
    /// A bit for each of the 64 results before those, which is set for a failure.
    before: u64,
}

impl Window {
    /// Counts a call in.
    pub(super) fn begin(
        &mut self,
        is_first_attempt: bool,
        settings: &Settings,
        now: Moment,
    ) -> Ticket {
        self.slide(settings, now);
        (self.made, self.unanswered) = (self.made + 1, self.unanswered + 1);
        let ticket = Ticket { number: self.made, step: self.steps, is_first_attempt };
        ticket.tallies(&mut self.buckets[0]).iter_mut().for_each(|it| it.under_way += 1);
        ticket
    }

    /// A call has failed after more time than a success takes. So the later ones that are under way may hang too,
    /// though a quick failure has [overtaken](Self::overtaken) them. A few failures say that only of a few calls.
    pub(super) fn failed_slowly(&mut self, ticket: Ticket) {
        let Tally { ended: [_, bad], under_way, .. } = self.sum(0);
        if 2 * (bad + 1) >= under_way {
            self.failed = ticket.number;
        }
    }

    /// Counts out a call that was made at `started`, and says whether the circuit is to open.
    pub(super) fn end(
        &mut self,
        (ticket, started): (Ticket, Moment),
        health: Health,
        settings: &Settings,
        now: Moment,
    ) -> Option<Trip> {
        self.slide(settings, now);
        self.unanswered -= u64::from(ticket.number > self.made_at_success);
        let result = (health != Health::Unknown).then_some(usize::from(health == Health::Bad));
        let own =
            usize::try_from(self.steps - ticket.step).ok().and_then(|it| self.buckets.get_mut(it));
        for tally in own.map(|it| ticket.tallies(it)).unwrap_or_default() {
            tally.under_way -= 1;
            result.into_iter().for_each(|result| tally.made[result] += 1);
        }
        let result = result?;
        ticket.tallies(&mut self.buckets[0]).iter_mut().for_each(|it| it.ended[result] += 1);
        if health == Health::Good {
            // A server that has just succeeded may be back, whatever the window still holds.
            self.end_run();
            self.first_success = Some(ticket.number.min(self.first_success.unwrap_or(u64::MAX)));
            (self.before, self.made_at_success, self.unanswered) = (self.before << 1, self.made, 0);
            return None;
        }
        self.failed = self.failed.max(ticket.number);
        let counts_runs = settings.failures_in_a_row.is_some()
            || (settings.unready_when_open && ticket.is_first_attempt);
        if counts_runs {
            self.run = self.run.saturating_add(1);
            self.run_began.get_or_insert(now);
        }
        let [all, first] = [0, 1].map(|kind| self.sum(kind));
        let [good, bad] = all.ended;
        let doubtful_since = self.run_began.filter(|_| settings.failures_in_a_row.is_none());
        // A failure that is older than every success tells of a server that has since come up.
        // A retry repeats just the requests that fail, so a few that always do could outweigh all the rest.
        if good + bad >= settings.min_calls.into()
            && self.first_success < Some(self.failed)
            && self.is_high(all, settings)
            && self.is_high(first, settings)
        {
            let is_one_run = self.run >= RUN && u64::from(self.run) >= first.ended[1];
            return Some(Trip {
                reason: format!("{bad} of {} calls failed", good + bad),
                doubtful_since: doubtful_since.filter(|_| is_one_run),
            });
        }
        (counts_runs && self.is_long(started, settings))
            .then(|| Trip { reason: format!("{} calls in a row failed", self.run), doubtful_since })
    }

    fn sum(&self, kind: usize) -> Tally {
        self.buckets.iter().map(|it| it[kind]).fold(Tally::default(), |a, b| Tally {
            ended: [0, 1].map(|it| a.ended[it] + b.ended[it]),
            made: [0, 1].map(|it| a.made[it] + b.made[it]),
            under_way: a.under_way + b.under_way,
        })
    }

    /// How many of so many calls `under_way` a failure has overtaken, at least. They are likely to succeed, since
    /// failures are often the quicker, and would otherwise be all that a burst of calls had shown.
    fn overtaken(&self, under_way: u64) -> u64 {
        under_way.saturating_sub(self.made - self.failed)
    }

    fn is_high(&self, Tally { ended, made, under_way }: Tally, settings: &Settings) -> bool {
        let reaches = |good: u64, bad: u64| {
            good == 0 || bad as f64 / (good + bad) as f64 >= settings.failure_rate
        };
        // A timeout tells of the time when its call was made. The calls made since may show that to be over.
        reaches(ended[0] + self.overtaken(under_way), ended[1])
            && reaches(made[0], made[1] + under_way)
    }

    /// Whether the run of failures, whose last call was made at `started`, opens the circuit.
    fn is_long(&self, started: Moment, settings: &Settings) -> bool {
        if let Some(run) = settings.failures_in_a_row {
            return (1..=self.run).contains(&run);
        }
        // The default must not take out an endpoint that fails now and then, or one broken connection with many
        // calls on it. So it asks for a run that is no chance, whose last call was made after the first had failed,
        // and which few calls are on their way to break.
        self.run >= RUN
            && Some(started) >= self.run_began
            && 4 * self.overtaken(self.unanswered) <= self.run.into()
            && (f64::from(self.before.count_ones()) / 64.0).powf(self.run.into()) < CHANCE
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
            self.steps += 1;
            (self.buckets[0], *ends) = (Bucket::default(), ends.plus(step));
        }
        if ends.moment() <= now {
            *ends = Deadline::on(now).plus(step);
        }
    }
}
