//! Telling requests that hang from those that load has slowed.
//!
//! Load slows every request. So if others still pass quickly, one that runs out of time was a long poll, or
//! waited for something that has hung. A lower limit would not have saved it. If many do, they fill the
//! slots while the service is idle, and the limit has to rise.

use std::time::Duration;

use super::collapse::AS_BEFORE;
use crate::deadline::clock::Moment;

/// A request has hung if it took this many times as long as the latest success. If many are cut short,
/// the second multiple of the usual length is enough: under load, successes would end closer to their deadlines.
const LONGER_THAN_ONE: f64 = 6.0;
const LONGER_THAN_USUAL: f64 = 2.5;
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
    /// The share of the latest requests that were cut short.
    share: f64,
    /// The usual seconds of a request while hangs were rare.
    usual_before: f64,
    /// The limit before it was raised for them.
    limit_before: Option<usize>,
}

impl Hangs {
    /// What to judge a quick route by. An overload may have stretched `usual`, which then has to come back.
    pub(super) fn least_usual(&self, usual: f64) -> f64 {
        usual.min(self.usual_before)
    }

    /// Until `usual` has settled, it is not known well enough to compare with later.
    pub(super) fn succeeded(&mut self, seconds: f64, usual: f64, has_settled: bool, now: Moment) {
        self.share -= self.share / LATEST;
        if self.share < RARE || !has_settled {
            self.usual_before = usual;
        }
        if (self.least_usual(usual) / 4.0..=usual * 2.0).contains(&seconds) {
            self.tolerated = (KEPT * self.tolerated).max(TOLERANCE * self.run).min(LONGEST_RUN);
            (self.latest, self.run) = (Some((now, seconds)), 0.0);
        }
    }

    /// Takes note of a request that was cut short, and says whether it had hung.
    pub(super) fn check(&mut self, took: Duration, usual: f64, now: Moment) -> bool {
        self.share += (1.0 - self.share) / LATEST;
        let (seconds, is_common) = (took.as_secs_f64(), self.share > COMMON);
        let is_long = |latest: f64| {
            seconds > LONGER_THAN_ONE * latest
                || (is_common && seconds > LONGER_THAN_USUAL * usual.max(latest))
        };
        let Some((at, _)) = self.latest.filter(|it| is_long(it.1)) else {
            return false;
        };
        self.run += 1.0;
        now.since(at) < took || self.run <= self.tolerated
    }

    /// After a hang while others wait: a limit above `held`, if hangs are common, come between successes, and
    /// have not slowed those.
    pub(super) fn raise(&mut self, held: usize, usual: f64) -> Option<usize> {
        let is_harmless = self.run <= self.tolerated && usual <= AS_BEFORE * self.usual_before;
        (self.share > COMMON && is_harmless).then(|| {
            self.limit_before.get_or_insert(held);
            held + 1
        })
    }

    /// After a success: the limit to go back to, if hangs have become rare again.
    pub(super) fn lower(&mut self, held: usize) -> Option<usize> {
        self.limit_before.take_if(|_| self.share < RARE).filter(|it| *it < held)
    }
}
