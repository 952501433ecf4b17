//! Noticing that most requests run out of time. Their latencies then say nothing, and a trial would take
//! too long.

use std::mem;

use super::Outcome;

/// It is a collapse when less than this share of the work ends in time.
const COLLAPSE: f64 = 0.35;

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
