//! A round: the requests by which one limit is judged.

use super::{
    Sample,
    tally::{Outcome, Tally},
};
use crate::deadline::clock::Moment;

/// A round has at least this many requests, or half as many if they run one or two at a time, and at
/// most this many.
const FEWEST: f64 = 24.0;
const MOST: f64 = 256.0;
/// Between those it ends once the standard error of its cost is this share of the cost, or once each
/// slot has had this many requests.
const PRECISE: f64 = 0.1;
const TURNS: f64 = 16.0;

#[derive(Debug)]
pub(super) struct Round {
    /// Only the requests that started from here on are judged.
    since: Option<Moment>,
    all: Tally,
    /// The same without the first so many, since the quick ones end first.
    unsettled: f64,
    tally: Tally,
    began: Moment,
    /// The requests that have arrived and ended since it began, timed or not.
    pub(super) arrived: f64,
    pub(super) ended: f64,
    /// A request got its slot only after a wait.
    pub(super) has_waited: bool,
}

/// What a round has measured.
#[derive(Clone, Copy, Debug)]
pub(super) struct Reading {
    /// See [`Tally::cost`] and [`Tally::error`].
    pub(super) cost: f64,
    pub(super) error: f64,
    /// See [`Tally::pace`].
    pub(super) pace: f64,
    /// The shares of its requests that ran out of time, and that were lost in any way.
    pub(super) missed: f64,
    pub(super) lost: f64,
    /// Nearly all ran out of time.
    pub(super) is_dead: bool,
    pub(super) has_waited: bool,
    /// About as many ended as arrived.
    pub(super) is_steady: bool,
    /// The requests that ended in a second, their typical seconds, and their mean seconds.
    pub(super) rate: f64,
    pub(super) latency: f64,
    pub(super) mean: f64,
}

impl Round {
    /// One for a new limit, under which `unsettled` requests start at once.
    pub(super) fn new(unsettled: f64, now: Moment) -> Self {
        let (all, tally) = Default::default();
        Self {
            since: Some(now),
            all,
            unsettled,
            tally,
            began: now,
            arrived: 0.0,
            ended: 0.0,
            has_waited: false,
        }
    }

    /// A flow's first, which judges every request.
    pub(super) fn first(now: Moment) -> Self {
        Self { since: None, ..Self::new(0.0, now) }
    }

    /// The next one under much the same limit.
    pub(super) fn next(&self, now: Moment) -> Self {
        Self { since: self.since, ..Self::new(0.0, now) }
    }

    pub(super) fn add(&mut self, sample: &Sample, outcome: Outcome) {
        if Some(sample.started) >= self.since {
            if self.all.succeeded + self.all.cut >= self.unsettled || outcome == Outcome::Refused {
                self.tally.add(outcome, sample.seconds);
            }
            self.all.add(outcome, sample.seconds);
        }
    }

    /// Whether it has seen enough of a route that runs so many requests at once.
    pub(super) fn is_over(&self, slots: f64) -> bool {
        let len = self.tally.len();
        len >= slots.max((6.0 * slots).clamp(FEWEST / 2.0, FEWEST)).min(MOST)
            && (len >= (TURNS * slots).clamp(FEWEST, MOST) || self.tally.error() <= PRECISE)
    }

    /// Whether the cost is plainly no lower than `cost`, so that a probe can end early.
    pub(super) fn is_no_cheaper_than(&self, cost: f64) -> bool {
        self.tally.len() >= FEWEST && 1.2 * self.tally.cost() > cost
    }

    /// Whether nearly all have run out of time, and enough of them for a route with so many slots.
    pub(super) fn is_dead(&self, slots: f64) -> bool {
        let cut = self.all.cut;
        cut >= (2.0 * slots).clamp(4.0, 8.0) && cut >= 0.9 * self.all.len()
    }

    /// Whether so many have run out of time that there is no need to know the cost well.
    pub(super) fn is_failing(&self) -> bool {
        self.all.cut >= 8.0 && self.all.cut >= self.all.len() / 3.0
    }

    pub(super) fn success_rate(&self, now: Moment) -> f64 {
        self.ended * self.tally.succeeded
            / self.tally.len().max(1.0)
            / now.since(self.began).as_secs_f64().max(1e-3)
    }

    pub(super) fn answers(&self) -> f64 {
        self.all.len() - self.all.cut
    }

    pub(super) fn reading(&self, slots: f64, now: Moment) -> Reading {
        let tally = if self.tally.len() >= FEWEST / 2.0 { &self.tally } else { &self.all };
        Reading {
            cost: tally.cost(),
            error: tally.error(),
            missed: tally.cut / tally.len(),
            lost: tally.lost(),
            is_dead: self.is_dead(slots),
            has_waited: self.has_waited,
            is_steady: self.arrived <= 1.15 * self.ended,
            rate: self.ended / now.since(self.began).as_secs_f64().max(1e-3),
            latency: tally.latency(),
            pace: tally.pace(),
            mean: tally.seconds / tally.len(),
        }
    }
}
