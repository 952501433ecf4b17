//! Which requests a queue times, except on a route that is overloaded.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::deadline::clock::Moment;

/// The nanoseconds between samples, once a burst is spent.
const INTERVAL: u64 = 1_000_000;
const BURST: u64 = 128;

/// Picks up to 1,000 requests a second, which is plenty for an estimate. The rest end with no
/// reading of the clock and no lock. The pick is made before the work, so it favours no kind of work.
#[derive(Debug, Default)]
pub(super) struct Sampler {
    next: AtomicU64,
}

impl Sampler {
    #[inline]
    pub(super) fn picks(&self, now: Moment) -> bool {
        // Threads that race here take a sample too many, which does no harm.
        let (now, next) = (now.rank(), self.next.load(Relaxed));
        if now >= next {
            self.next.store(next.max(now.saturating_sub(BURST * INTERVAL)) + INTERVAL, Relaxed);
        }
        now >= next
    }
}
