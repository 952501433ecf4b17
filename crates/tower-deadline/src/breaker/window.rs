//! Whether the results of a closed circuit's calls open it.

use super::{
    settings::Settings,
    steps::{Attempts, Place, Steps, Tally},
};
use crate::{deadline::clock::Moment, policy::classify::Health};

/// With no setting, a run of failures has at least this many, and would come by chance less often than this.
const RUN: u32 = 5;
const CHANCE: f64 = 1e-8;

/// A call in the window.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Ticket {
    number: u64,
    place: Place,
    /// Its response has begun well, so it can fail only in the body.
    is_answered: bool,
}

/// Why a circuit opens.
pub(super) struct Trip {
    pub(super) reason: String,
    /// If the failures may be a blip, when the first of them came.
    pub(super) doubtful_since: Option<Moment>,
}

#[derive(Debug, Default)]
pub(super) struct Window {
    steps: Steps,
    /// The number of the latest call, and the failure that has overtaken most.
    made: u64,
    failed: Ticket,
    /// The number of the oldest call that has succeeded, and of the oldest whose response has begun well.
    first_success: Option<u64>,
    first_answered: Option<u64>,
    /// What `made` was at the latest success, and how many calls since are under way.
    made_at_success: u64,
    unanswered: u64,
    /// The failures since the latest success, and when the first came.
    run: u32,
    run_began: Option<Moment>,
    /// One of them was in a body. Otherwise a response that begins well ends the run too.
    run_has_body: bool,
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
        self.steps.slide(settings.window, now);
        (self.made, self.unanswered) = (self.made + 1, self.unanswered + 1);
        Ticket { number: self.made, place: self.steps.begin(is_first_attempt), is_answered: false }
    }

    /// A call's response has begun well. A stream may give no other sign of health for hours.
    pub(super) fn answered(&mut self, ticket: &mut Ticket) {
        ticket.is_answered = true;
        self.steps.answered(ticket.place);
        lower(&mut self.first_answered, ticket.number);
        if !self.run_has_body {
            self.end_run();
        }
    }

    /// A call has failed after more time than a success takes. So the later ones that are under way may hang too,
    /// though a quick failure has [overtaken](Self::overtaken) them. A few failures say that only of a few calls.
    pub(super) fn failed_slowly(&mut self, ticket: Ticket) {
        let Tally { ended: [_, bad], under_way, .. } = self.steps.sum(Attempts::All);
        if 2 * (bad + 1) >= under_way {
            self.failed = ticket;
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
        self.steps.slide(settings.window, now);
        self.unanswered -= u64::from(ticket.number > self.made_at_success);
        let has_failed = (health != Health::Unknown).then_some(health == Health::Bad);
        self.steps.end(ticket.place, ticket.is_answered, has_failed);
        if !has_failed? {
            // A server that has just succeeded may be back, whatever the window still holds.
            self.end_run();
            lower(&mut self.first_success, ticket.number);
            (self.before, self.made_at_success, self.unanswered) = (self.before << 1, self.made, 0);
            return None;
        }
        if ticket.number > self.failed.number {
            self.failed = ticket;
        }
        let counts_runs = settings.failures_in_a_row.is_some()
            || (settings.unready_when_open && ticket.place.is_first_attempt);
        if counts_runs {
            self.run = self.run.saturating_add(1);
            self.run_began.get_or_insert(now);
            self.run_has_body |= ticket.is_answered;
        }
        let [good, bad] = self.steps.sum(Attempts::All).ended;
        let doubtful_since = self.run_began.filter(|_| settings.failures_in_a_row.is_none());
        // A retry repeats just the requests that fail, so a few that always do could outweigh all the rest.
        if good + bad >= settings.min_calls.into()
            && !self.has_come_up_since(ticket)
            && self.is_high(Attempts::All, ticket, settings)
            && self.is_high(Attempts::First, ticket, settings)
        {
            let [_, first_attempts] = self.steps.sum(Attempts::First).ended;
            let is_mostly_one_run = self.run >= RUN && 2 * u64::from(self.run) >= first_attempts;
            return Some(Trip {
                reason: format!("{bad} of {} calls failed", good + bad),
                doubtful_since: doubtful_since.filter(|_| is_mostly_one_run),
            });
        }
        (counts_runs && self.is_long(started, settings))
            .then(|| Trip { reason: format!("{} calls in a row failed", self.run), doubtful_since })
    }

    /// Whether the failures are older than every call that has got further than this `failure`, as when a server starts.
    fn has_come_up_since(&self, failure: Ticket) -> bool {
        let answered = self.first_answered.filter(|_| !failure.is_answered);
        answered.into_iter().chain(self.first_success).min() >= Some(self.failed.number)
    }

    /// How many of so many calls `under_way` a failure has overtaken, at least. They are likely to succeed, since
    /// failures are often the quicker, and would otherwise be all that a burst of calls had shown.
    fn overtaken(&self, under_way: u64) -> u64 {
        under_way.saturating_sub(self.made - self.failed.number)
    }

    fn is_high(&self, of: Attempts, failure: Ticket, settings: &Settings) -> bool {
        let reaches = |good: u64, bad: u64| {
            good == 0 || bad as f64 / (good + bad) as f64 >= settings.failure_rate
        };
        // Slow calls are judged by whether successes come as often as calls are made.
        let is_succeeding = |Tally { ended, made, under_way, streaming }| {
            let good = ended[0] + if failure.is_answered { 0 } else { streaming };
            let calls = made[0] + made[1] + under_way;
            calls > 0 && !reaches(good, calls.saturating_sub(good))
        };
        let Tally { ended, made, under_way, .. } = self.steps.sum(of);
        // A timeout tells of the time when its call was made. Most calls of that time may have succeeded, or may
        // still be streaming. And the calls made since may show the trouble to be over.
        let successes = ended[0].max(self.steps.up_to(self.failed.place, of).made[0]);
        let overtaken = self.overtaken(self.steps.onward(self.failed.place, of).under_way);
        reaches(successes + overtaken, ended[1])
            && reaches(made[0], made[1] + under_way)
            && !self.steps.since(failure.place, of).any(is_succeeding)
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
        self.before = self.before << run | ((1 << run) - 1);
        (self.run_began, self.run_has_body) = (None, false);
    }
}

fn lower(least: &mut Option<u64>, number: u64) {
    *least = Some(least.map_or(number, |it| it.min(number)));
}
