//! Telling requests that hang from those that load has slowed.
//!
//! Load slows every request. So if others still pass quickly, one that runs out of time was a long poll, or
//! waited for something that has hung. A lower limit would not have saved it. If many do, they fill the
//! slots while the service is idle, and the limit has to rise.

use std::time::Duration;

use super::collapse::AS_BEFORE;
use crate::deadline::clock::Moment;

/// A success is quick beside a request that took this many times as long.
const LONGER: f64 = 6.0;
/// After a run of hung requests has ended in a success, a run this many times as long is no news. The
/// bound is on how long a real overload can then go unnoticed.
const TOLERANCE: f64 = 6.0;
const LONGEST_RUN: f64 = 200.0;
/// The share of the tolerance that is left after each success.
const KEPT: f64 = 0.9;
/// Hangs are rare below the first share of the latest requests, and common above the second.
const RARE: f64 = 0.05;
const COMMON: f64 = 0.25;
const LATEST: f64 = 32.0;

#[derive(Debug, Default)]
pub(super) struct Hangs {
    /// When a request of about the usual length last succeeded, and its seconds.
    latest: Option<(Moment, f64)>,
    /// How many requests have hung since.
    run: f64,
    /// How long a run may get. Hung requests can fill every slot, and then none passes for a while.
    tolerated: f64,
    /// The share of the latest requests that hung.
    share: f64,
    /// The usual seconds of a request while hangs were rare.
    usual_before: f64,
}

impl Hangs {
    pub(super) fn succeeded(&mut self, seconds: f64, usual: f64, now: Moment) {
        self.share -= self.share / LATEST;
        if self.share < RARE {
            self.usual_before = usual;
        }
        if (usual / 4.0..=usual * 2.0).contains(&seconds) {
            self.tolerated = (KEPT * self.tolerated).max(TOLERANCE * self.run).min(LONGEST_RUN);
            (self.latest, self.run) = (Some((now, seconds)), 0.0);
        }
    }

    /// Takes note of a request that was cut short, and says whether it had hung.
    pub(super) fn check(&mut self, took: Duration, now: Moment) -> bool {
        let Some((at, _)) = self.latest.filter(|it| LONGER * it.1 < took.as_secs_f64()) else {
            return false;
        };
        self.run += 1.0;
        let has_hung = now.since(at) < took || self.run <= self.tolerated;
        self.share += (f64::from(u8::from(has_hung)) - self.share) / LATEST;
        has_hung
    }

    /// Whether they are common, come between successes, and have not slowed those.
    pub(super) fn waste_slots(&self, usual: f64) -> bool {
        self.share > COMMON && self.run <= self.tolerated && usual <= AS_BEFORE * self.usual_before
    }
}
