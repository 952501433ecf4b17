//! Whether the results of a closed circuit's calls open it.

use super::{
    run::{self, Run},
    settings::Settings,
    steps::{Attempts, Place, Steps, Tally},
};
use crate::{deadline::clock::Moment, policy::classify::Health};

/// A call in the window.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Ticket {
    number: u64,
    place: Place,
    /// Its response has begun well, so it can fail only in the body.
    is_answered: bool,
    /// The run of failures has counted that as a success.
    has_ended_run: bool,
}

/// Why a circuit opens.
pub(super) struct Trip {
    pub(super) reason: String,
    /// If the failures may be a blip, when the first of them came.
    pub(super) doubtful_since: Option<Moment>,
}

/// The calls that have got as far as some point.
#[derive(Debug, Default)]
struct Reached {
    /// The numbers of the oldest and the newest.
    oldest: Option<u64>,
    newest: u64,
    /// How many calls had been made when the latest got there, and how many made since are under way.
    made: u64,
    under_way: u64,
}

impl Reached {
    fn add(&mut self, number: u64, made: u64) {
        let oldest = Some(self.oldest.map_or(number, |it| it.min(number)));
        *self = Self { oldest, newest: self.newest.max(number), made, under_way: 0 };
    }
}

#[derive(Debug, Default)]
pub(super) struct Window {
    steps: Steps,
    /// The number of the latest call, and the failure that has overtaken most.
    made: u64,
    failed: Ticket,
    /// The calls whose response has begun well, and those of them that have succeeded.
    answers: Reached,
    successes: Reached,
    run: Run,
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
        self.made += 1;
        self.answers.under_way += 1;
        self.successes.under_way += 1;
        Ticket { number: self.made, place: self.steps.begin(is_first_attempt), ..Ticket::default() }
    }

    /// A call's response has begun well. A stream may give no other sign of health for hours.
    pub(super) fn answered(&mut self, ticket: &mut Ticket) {
        (ticket.is_answered, ticket.has_ended_run) = (true, !self.run.has_body);
        self.steps.answered(ticket.place);
        self.answers.add(ticket.number, self.made);
        if ticket.has_ended_run {
            self.run.succeeded();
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
        for reached in [&mut self.answers, &mut self.successes] {
            reached.under_way -= u64::from(ticket.number > reached.made);
        }
        let has_failed = (health != Health::Unknown).then_some(health == Health::Bad);
        self.steps.end(ticket.place, ticket.is_answered, has_failed);
        if has_failed? {
            return self.fail(ticket, started, settings, now);
        }
        // A server that has just succeeded may be back, whatever the window still holds.
        if ticket.has_ended_run {
            self.run.end()
        } else {
            self.run.succeeded()
        }
        self.answers.add(ticket.number, self.made);
        self.successes.add(ticket.number, self.made);
        None
    }

    fn fail(
        &mut self,
        ticket: Ticket,
        started: Moment,
        settings: &Settings,
        now: Moment,
    ) -> Option<Trip> {
        if ticket.number > self.failed.number {
            self.failed = ticket;
        }
        let counts_runs = settings.failures_in_a_row.is_some()
            || (settings.unready_when_open && ticket.place.is_first_attempt);
        if counts_runs {
            self.run.failed(ticket.is_answered, now);
        }
        let Run { length, began, has_body, .. } = self.run;
        let doubtful_since = began.filter(|_| settings.failures_in_a_row.is_none());
        let [good, bad] = self.steps.sum(Attempts::All).ended;
        // A failure that is older than every call to get further tells of a server that has since come up.
        // A retry repeats just the requests that fail, so a few that always do could outweigh all the rest.
        if good + bad >= settings.min_calls.into()
            && self.beyond(ticket.is_answered).oldest < Some(self.failed.number)
            && self.is_high(Attempts::All, ticket, settings)
            && self.is_high(Attempts::First, ticket, settings)
        {
            let [_, first_attempts] = self.steps.sum(Attempts::First).ended;
            let is_mostly_one_run =
                length >= run::SHORTEST && 2 * u64::from(length) >= first_attempts;
            return Some(Trip {
                reason: format!("{bad} of {} calls failed", good + bad),
                doubtful_since: doubtful_since.filter(|_| is_mostly_one_run),
            });
        }
        let overtaken = self.overtaken(self.beyond(has_body).under_way);
        (counts_runs && self.run.is_long(started, overtaken, settings))
            .then(|| Trip { reason: format!("{length} calls in a row failed"), doubtful_since })
    }

    /// The calls that have got further than a failure in the body, or than one before it.
    fn beyond(&self, is_in_body: bool) -> &Reached {
        if is_in_body { &self.successes } else { &self.answers }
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
        // A timeout tells of the time when its call was made. Most calls of that time may still be streaming, or
        // have succeeded, unless the good responses had stopped by then. And the calls made since may show it to be over.
        let had_stopped = self.failed.number >= self.answers.newest + u64::from(settings.min_calls);
        let earlier = if had_stopped { 0 } else { self.steps.up_to(self.failed.place, of).made[0] };
        let overtaken = self.overtaken(self.steps.onward(self.failed.place, of).under_way);
        reaches(ended[0].max(earlier) + overtaken, ended[1])
            && reaches(made[0], made[1] + under_way)
            && !self.steps.since(failure.place, of).any(is_succeeding)
    }

    /// For a new state.
    pub(super) fn clear(&mut self) {
        self.run.end();
        *self = Self { run: std::mem::take(&mut self.run), ..Self::default() };
    }
}
