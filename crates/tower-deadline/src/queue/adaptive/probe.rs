//! What the rounds of a probe say about whether load is the cause.

use std::mem;

use super::{
    law::{Others, TOLERATED},
    round::Reading,
};

/// A lower limit *helps* if it makes a success this many times cheaper.
pub(super) const HELPS: f64 = 1.4;
/// While deadlines are in danger, a probe goes down to this share of its first limit, whether or not that
/// helps. Before anything has helped, that takes losses of the second share.
const DEPTH: f64 = 1.0 / 8.0;
pub(super) const HEAVY: f64 = 0.5;

/// What a probe compares from one round to the next: the cost and the [pace](Reading::pace).
#[derive(Clone, Copy, Debug)]
pub(super) struct Level {
    pub(super) cost: f64,
    pub(super) pace: f64,
}

impl Level {
    /// Nothing succeeds.
    pub(super) const DEAD: Self = Self { cost: f64::INFINITY, pace: f64::NAN };
    /// Nothing succeeds, and a crowd was the cause.
    pub(super) const CROWDED: Self = Self { cost: f64::MAX, pace: f64::MAX };
    /// Some succeed, at a cost that is not known.
    pub(super) const UNKNOWN: Self = Self { cost: f64::MAX, pace: f64::NAN };

    /// Whether this is worse than `other` in the way that a crowd makes it. Losses come and go for many
    /// reasons, but a crowd slows the successes too. `error` is that of the measurement.
    fn is_crowded_beside(self, other: Self, error: f64) -> bool {
        self.cost / other.cost > HELPS && self.pace / other.pace > 1.1 + error.min(0.25)
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Probe {
    pub(super) previous: Level,
    /// Nothing succeeded before it, so it has to go up to find out whether the limit matters.
    pub(super) is_rising: bool,
    /// See [`DEPTH`]. Other replicas may have to come down too before anything shows.
    pub(super) floor: f64,
    /// A lower limit has lowered the cost, in this probe or in the one that led to it.
    pub(super) has_helped: bool,
    /// It followed a surge under which requests took longer and longer.
    has_climbed: bool,
    /// The most successes a second in any of its rounds.
    pub(super) best_rate: f64,
}

impl Probe {
    pub(super) fn new(limit: f64, before: Level, has_helped: bool, has_climbed: bool) -> Self {
        let floor = (DEPTH * limit).max(1.0);
        Self { previous: before, is_rising: false, floor, has_helped, has_climbed, best_rate: 0.0 }
    }

    /// Compares a round with the one before, and says whether a lower limit still promises something.
    pub(super) fn judge(&mut self, round: &Reading, others: &Others) -> bool {
        let Reading { cost, pace, missed, error, .. } = *round;
        let (before, is_first) =
            (mem::replace(&mut self.previous, Level { cost, pace }), self.best_rate == 0.0);
        if !self.has_helped && (self.is_rising || (before.cost.is_infinite() && missed <= HEAVY)) {
            let has_hurt = missed > HEAVY || self.previous.is_crowded_beside(before, error);
            self.has_helped = self.is_rising && has_hurt;
            self.is_rising = !self.has_helped;
            return self.has_helped;
        }
        // A limit shows nothing while other routes or replicas take up the slack. So after a climb, it stays on
        // trust if deadlines are missed or another route has grown. A healthy flow soon grows out of it.
        let is_trusted = self.has_climbed && (missed > 3.0 * TOLERATED || others.any_crowds);
        self.has_helped |= is_trusted || before.is_crowded_beside(self.previous, error);
        match self.has_helped {
            true => before.cost / cost > HELPS,
            // What ends during a climb started when the backlog was shorter, and shows too low a cost.
            false => {
                before.cost == Level::UNKNOWN.cost
                    || (is_first && self.has_climbed && cost < 1.25 * before.cost)
            }
        }
    }
}
