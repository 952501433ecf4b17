//! Noticing that most requests run out of time. Their latencies then say nothing, and a trial would take
//! too long. And finding the way back afterwards.

use std::mem;

use super::Outcome;

/// It is a collapse when less than this share of the work ends in time.
const COLLAPSE: f64 = 0.35;
/// A service is as it was while its requests take at most this many times as long as they did.
pub(super) const AS_BEFORE: f64 = 1.5;

#[derive(Debug, Default)]
pub(super) struct Collapses {
    /// How many there have been.
    pub(super) count: u32,
    recent: Recent,
}

/// The latest requests that ended in time or were cut short, weighed as a trial weighs them.
#[derive(Debug, Default)]
struct Recent {
    requests: usize,
    useful: f64,
    wasted: f64,
}

impl Collapses {
    /// Takes note of a request that has ended, and says whether that shows a new collapse.
    pub(super) fn check(&mut self, outcome: Outcome, weight: f64, running: usize) -> bool {
        let recent = &mut self.recent;
        match outcome {
            Outcome::Succeeded => recent.useful += weight,
            Outcome::CutShort => recent.wasted += weight,
            Outcome::Refused | Outcome::Failed => return false,
        }
        recent.requests += 1;
        if recent.requests < (running / 2).max(if recent.useful == 0.0 { 8 } else { 20 }) {
            return false;
        }
        let Recent { useful, wasted, .. } = mem::take(recent);
        let is_collapse = useful < COLLAPSE * (useful + wasted);
        self.count = self.count.wrapping_add(is_collapse.into());
        is_collapse
    }
}

/// After a collapse, each success raises the limit by one until it has reached a goal.
#[derive(Debug, Default)]
pub(super) struct Recovery {
    /// The usual seconds of a request when the limit was last seen to be below the knee.
    pub(super) calm: Option<f64>,
    /// The goal if the limit was too high. Halving goes on while abandoned work drains, and so ends too low.
    modest: usize,
    /// The limit before the collapse. It is the goal if the cause has passed, as when a dependency hung.
    former: usize,
    /// The limit has been raised since the latest collapse.
    pub(super) has_risen: bool,
}

impl Recovery {
    /// The limit goes from `held` to `halved`. A sequel is a collapse that follows closely on another.
    pub(super) fn collapsed(&mut self, held: usize, halved: usize, is_sequel: bool) {
        self.modest = if is_sequel { self.modest.max(halved) * 3 / 4 } else { held / 2 };
        self.former = match (self.former, mem::take(&mut self.has_risen)) {
            (0, _) => held,
            // It has collapsed on the way back, so the goal may be too high.
            (former, true) => former / 2,
            (former, false) => former,
        };
    }

    /// The goal, given the `usual` seconds of a request.
    pub(super) fn goal(&self, usual: f64) -> usize {
        let is_as_before = self.calm.is_some_and(|calm| usual <= AS_BEFORE * calm);
        if is_as_before { self.former } else { self.modest }
    }

    /// Trials take over from here.
    pub(super) fn end(&mut self) {
        (self.modest, self.former) = (0, 0);
    }
}
