//! Which waiter of a lane gets a slot that has come free.

use std::time::Duration;

use super::{
    estimate::Estimates,
    line::{Lane, Line},
};
use crate::deadline::{clock::Moment, scale};

/// How far a search looks when it may find nothing, which keeps a hand-over constant in time.
const SEARCH: usize = 64;
/// How many of the newest waiters are asked whether order of arrival would make them late.
const RECENT: usize = 16;

/// What is known when a slot comes free.
pub(super) struct Situation {
    pub(super) now: Moment,
    /// The slots that the lane can count on. It is a fraction if several lanes share them.
    pub(super) slots: f64,
    /// The layer wants the newest served first whenever a backlog stands.
    pub(super) newest_first: bool,
    /// The flow is being measured, so short requests are not to be favoured.
    pub(super) is_probing: bool,
}

#[derive(Debug, PartialEq)]
pub(super) struct Choice {
    pub(super) index: usize,
    /// Everyone ahead of it has too little time left, and is refused.
    pub(super) passes_over: bool,
}

pub(super) struct Chooser<'a> {
    pub(super) line: &'a Line,
    pub(super) lane: &'a Lane,
    pub(super) estimates: &'a mut Estimates,
    pub(super) at: &'a Situation,
}

impl Chooser<'_> {
    /// The oldest waiter that can finish. In overload it is the newest: by order of arrival everyone
    /// would wait almost to their deadlines, and those with short ones would never be served.
    pub(super) fn choose(&mut self) -> Option<Choice> {
        let (line, lane) = (self.line, self.lane);
        let only = |index| Some(Choice { index, passes_over: false });
        let is_standing =
            self.at.newest_first && self.backlog() >= self.estimates.mean().unwrap_or_default();
        if (is_standing || self.order_makes_someone_late())
            && let Some(newest) =
                line.newest_first(lane).take(SEARCH).find(|it| self.can_finish(*it))
        {
            return only(self.more_urgent_than(newest).unwrap_or(newest));
        }
        // If the newest waiter can finish, the scan must succeed. It removes every waiter that it skips,
        // so its cost is amortised O(1).
        let newest = lane.newest?;
        let (near, far) =
            (line.oldest_first(lane).take(SEARCH), line.oldest_first(lane).skip(SEARCH));
        let found = near.into_iter().find(|it| self.can_finish(*it)).or_else(|| {
            self.can_finish(newest).then(|| far.into_iter().find(|it| self.can_finish(*it)))?
        });
        match found {
            Some(index) => Some(Choice { index, passes_over: true }),
            // A slot never idles while someone waits.
            None => {
                let candidates = line.oldest_first(lane).take(SEARCH).chain([newest]);
                only(candidates.min_by_key(|index| std::cmp::Reverse(self.left(*index)))?)
            }
        }
    }

    /// One of the last few to arrive that has less than half of `newest`'s time, if `newest` has enough
    /// to wait for the whole lane.
    fn more_urgent_than(&mut self, newest: usize) -> Option<usize> {
        let (line, lane, left) = (self.line, self.lane, self.left(newest));
        if self.at.is_probing || left.saturating_sub(self.time_for(lane.len)) <= self.needed(newest)
        {
            return None;
        }
        let allowed = |index: usize| {
            let waiter = &line.waiters[index];
            waiter.deadline.map_or(Duration::MAX, |it| it.remaining_at(waiter.since))
        };
        line.newest_first(lane).take(4).find(|it| allowed(*it) < left / 2 && self.can_finish(*it))
    }

    /// How long it takes to give so many waiters a slot.
    fn time_for(&mut self, waiters: usize) -> Duration {
        scale(self.estimates.steady_mean().unwrap_or_default(), waiters as f64 / self.at.slots)
    }

    /// Whether a recent waiter could finish now, and could not after all those ahead of it.
    fn order_makes_someone_late(&mut self) -> bool {
        let (line, lane) = (self.line, self.lane);
        let slow = self.estimates.slow();
        // A waiter with a later deadline has time even at the back, which spares it the look-up.
        let at_risk = self.at.now.plus(self.time_for(lane.len).saturating_add(slow));
        // No deadline is sooner than this, but for the moment by which threads may pass each other at the lock.
        let soonest = lane.oldest.map(|it| line.waiters[it].since.plus_nanos(lane.shortest));
        if soonest > Some(at_risk) {
            return false;
        }
        line.newest_first(lane).zip((1..lane.len).rev()).take(RECENT).any(|(index, ahead)| {
            if line.waiters[index].deadline.is_none_or(|it| it.moment() > at_risk) {
                return false;
            }
            let left = self.left(index);
            let at_its_turn = left.saturating_sub(self.time_for(ahead));
            at_its_turn <= slow && (at_its_turn..left).contains(&self.needed(index))
        })
    }

    fn backlog(&self) -> Duration {
        self.lane.since.map_or(Duration::ZERO, |since| self.at.now.since(since))
    }

    fn left(&self, index: usize) -> Duration {
        self.line.waiters[index].deadline.map_or(Duration::MAX, |it| it.remaining_at(self.at.now))
    }

    pub(super) fn needed(&mut self, index: usize) -> Duration {
        let waiter = &self.line.waiters[index];
        let Some(deadline) = waiter.deadline else {
            return Duration::ZERO;
        };
        self.estimates.needed(deadline.remaining_at(waiter.since), self.backlog(), self.at.now)
    }

    pub(super) fn can_finish(&mut self, index: usize) -> bool {
        self.left(index) > self.needed(index)
    }
}
