//! A round: the requests by which one limit is judged.

use super::{
    Sample,
    seats::{Count, Traffic},
    signs::Signs,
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
    since: Moment,
    pub(super) began: Count,
    all: Tally,
    /// The same without the first so many, since the quick ones end first.
    unsettled: f64,
    settled: Tally,
    /// A request got its slot only after a wait.
    pub(super) has_waited: bool,
}

/// What a round has measured.
#[derive(Clone, Copy, Debug)]
pub(super) struct Reading {
    pub(super) at: Moment,
    pub(super) traffic: Traffic,
    pub(super) succeeded: f64,
    /// These are explained in [`Tally`]. `lost` is at least `waste`.
    pub(super) cost: f64,
    pub(super) error: f64,
    pub(super) waste: f64,
    pub(super) lost: f64,
    /// The [typical](super::tally::Times::typical) and the [usual](super::tally::Times::usual) seconds of
    /// a success, if there were enough to tell, and the seconds of a request that was cut short.
    pub(super) typical: Option<f64>,
    pub(super) usual: f64,
    pub(super) deadline: f64,
    /// See [`Signs::nearness`](super::signs::Signs::nearness).
    pub(super) nearness: f64,
    pub(super) has_waited: bool,
}

impl Round {
    /// One for a new limit, under which `unsettled` requests start at once.
    pub(super) fn new(unsettled: f64, now: Count) -> Self {
        let (all, settled) = Default::default();
        Self { since: now.at, began: now, all, unsettled, settled, has_waited: false }
    }

    /// The next one under much the same limit.
    pub(super) fn next(&self, now: Count) -> Self {
        Self { since: self.since, ..Self::new(0.0, now) }
    }

    pub(super) fn add(&mut self, sample: &Sample, outcome: Outcome) {
        if sample.started >= self.since {
            if self.all.ran() >= self.unsettled || outcome == Outcome::Refused {
                self.settled.add(outcome, sample.seconds);
            }
            self.all.add(outcome, sample.seconds);
        }
    }

    /// Whether it has seen enough of a flow that runs so many requests at once.
    pub(super) fn is_over(&self, slots: f64) -> bool {
        let len = self.settled.len();
        len >= slots.max((6.0 * slots).clamp(FEWEST / 2.0, FEWEST)).min(MOST)
            && (len >= (TURNS * slots).clamp(FEWEST, MOST) || self.settled.error() <= PRECISE)
    }

    /// Whether so many have run out of time, or for so long, that there is no waiting to know the cost
    /// well. The share `unsaved` always does.
    pub(super) fn is_failing(&self, slots: f64, unsaved: f64) -> bool {
        let Self { all, .. } = self;
        let are_many = all.cut.count >= (2.0 * slots).clamp(4.0, 8.0).max(all.len() / 3.0);
        let is_long = all.len() >= 8.0 && all.seconds() > 3.0 * slots * all.cut.usual();
        (are_many && all.lost() > 2.0 * unsaved) || (is_long && all.cut.count >= 2.0)
    }

    /// Whether the cost is plainly above `cost` or plainly below it.
    pub(super) fn is_far_from(&self, cost: f64) -> bool {
        self.settled.len() >= FEWEST
            && (self.settled.cost() / cost).ln().abs() > 1.5 * self.settled.error()
    }

    pub(super) fn tally(&self) -> &Tally {
        if self.settled.len() >= FEWEST / 2.0 { &self.settled } else { &self.all }
    }

    pub(super) fn reading(&self, signs: &Signs, now: Count) -> Reading {
        let (tally, traffic) = (self.tally(), now.since(self.began));
        Reading {
            at: now.at,
            traffic,
            succeeded: self.all.good.count,
            cost: tally.cost(),
            error: tally.error(),
            waste: tally.waste(),
            lost: tally.lost().max(tally.waste()),
            typical: (tally.good.count >= 4.0).then(|| tally.good.typical()),
            usual: tally.good.usual(),
            deadline: signs.deadline,
            nearness: signs.nearness(),
            has_waited: self.has_waited,
        }
    }
}
