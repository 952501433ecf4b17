//! Which requests a queue times, except on a route that is overloaded.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::deadline::clock::Moment;

/// The nanoseconds between samples once a burst is spent: of requests that have company, and that are alone.
const INTERVALS: [u64; 2] = [1_000_000, 20_000_000];
const BURST: u64 = 128;

/// Picks up to 1,000 requests a second, which is plenty for an estimate. One that finds no other running says
/// nothing of load, so 50 a second of those will do. The rest end with no reading of the clock. The pick is made
/// before the work, so it favours no kind of work.
#[derive(Debug, Default)]
pub(super) struct Sampler {
    next: [AtomicU64; 2],
}

impl Sampler {
    #[inline]
    pub(super) fn picks(&self, is_alone: bool, now: Moment) -> bool {
        let (due, interval) = (&self.next[usize::from(is_alone)], INTERVALS[usize::from(is_alone)]);
        // Threads that race here take a sample too many, which does no harm.
        let (now, next) = (now.rank(), due.load(Relaxed));
        if now >= next {
            due.store(next.max(now.saturating_sub(BURST * interval)) + interval, Relaxed);
        }
        now >= next
    }
}
