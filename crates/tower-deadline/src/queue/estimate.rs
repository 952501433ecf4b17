//! How much time a waiter needs in order to finish.
//!
//! One flow can have work of many kinds. But callers allow more time for costlier work, so requests that
//! arrive with about the same time, within a factor of two, are taken to be of one kind.

use std::time::Duration;

use crate::{deadline::clock::Moment, policy::latency::Latency};

const WINDOW: usize = 128;
/// A kind that is cut short this often in a row is not served on trust any more.
const HOPELESS: u32 = 4;

#[derive(Debug)]
pub(super) struct Estimates {
    all: Latency,
    /// By the base-2 logarithm of the milliseconds allowed.
    kinds: Vec<Option<Box<Kind>>>,
}

#[derive(Debug)]
struct Kind {
    latency: Latency,
    /// How many in a row were cut short, and when that is forgotten.
    misses: u32,
    misses_end: Moment,
}

fn kind_of(allowed: Duration) -> usize {
    (allowed.as_millis() as u64 + 1).ilog2() as usize
}

impl Estimates {
    pub(super) fn new() -> Self {
        Self { all: Latency::new(WINDOW), kinds: Vec::new() }
    }

    pub(super) fn mean(&self) -> Option<Duration> {
        self.all.mean()
    }

    /// The mean, if there are enough samples, and with no one slow request to sway it.
    pub(super) fn steady_mean(&mut self) -> Option<Duration> {
        let cap = self.all.quantile(0.8).filter(|_| self.all.len() >= 32)?.saturating_mul(4);
        Some(self.all.mean()?.min(cap))
    }

    /// The time in which nearly every request finishes, with room to spare.
    pub(super) fn slow(&mut self) -> Duration {
        slow(&mut self.all)
    }

    /// Takes note of a success that `took` this long. It arrived with `allowed`, and started with `had`.
    pub(super) fn succeeded(
        &mut self,
        took: Duration,
        allowed: Option<Duration>,
        had: Option<Duration>,
        now: Moment,
    ) {
        self.all.record(took, had);
        if let Some(allowed) = allowed {
            let kind = self.kind(allowed, now);
            kind.latency.record(took, had);
            kind.misses = 0;
        }
    }

    /// Takes note of a request that arrived with `allowed`, and ran out of time.
    pub(super) fn missed(&mut self, allowed: Duration, now: Moment) {
        self.all.cancelled();
        let kind = self.kind(allowed, now);
        kind.latency.cancelled();
        (kind.misses, kind.misses_end) =
            (kind.misses.saturating_add(1), now.plus(allowed.saturating_mul(10)));
    }

    /// Takes note of a request that ended in some other way. Its duration says nothing.
    pub(super) fn failed(&mut self) {
        self.all.cancelled();
    }

    fn kind(&mut self, allowed: Duration, now: Moment) -> &mut Kind {
        let index = kind_of(allowed);
        if self.kinds.len() <= index {
            self.kinds.resize_with(index + 1, || None);
        }
        let new = || Box::new(Kind { latency: Latency::new(WINDOW), misses: 0, misses_end: now });
        self.kinds[index].get_or_insert_with(new)
    }

    /// What a waiter that arrived with `allowed` must have more than, to be worth a slot.
    ///
    /// While a backlog stands there is no lack of waiters, so a slot should go to one that will finish
    /// even if its work is slow. In a passing burst, any waiter with a chance keeps its place.
    pub(super) fn needed(&mut self, allowed: Duration, backlog: Duration, now: Moment) -> Duration {
        let kind = self.kinds.get_mut(kind_of(allowed)).and_then(Option::as_mut);
        let is_hopeless =
            kind.as_ref().is_some_and(|it| it.misses >= HOPELESS && now < it.misses_end);
        let latency =
            kind.map(|it| &mut it.latency).filter(|it| it.len() > 0).unwrap_or(&mut self.all);
        let slow = slow(latency);
        let needed = if backlog / 2 >= slow { slow } else { latency.quickest() };
        // A waiter that still has most of its time is tried, or a wrong estimate would never be corrected.
        if is_hopeless { needed.max(allowed) } else { needed.min(allowed - allowed / 4) }
    }
}

fn slow(latency: &mut Latency) -> Duration {
    let slow = latency.quantile(0.99).max(latency.mean()).unwrap_or_default();
    slow.saturating_add(slow / 4)
}
