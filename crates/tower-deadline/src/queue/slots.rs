//! The count of slots in use, which needs no lock while nobody waits.

use std::sync::atomic::{
    AtomicUsize,
    Ordering::{AcqRel, Acquire},
};

/// A flag in the count: there may be waiters. Only the holder of the gate's lock sets or clears it.
/// While it is set, slots are taken and freed only under that lock, so no newcomer can jump the line.
const CONTENDED: usize = 1 << (usize::BITS - 1);

#[derive(Debug)]
pub(super) struct Slots {
    limit: AtomicUsize,
    in_use: AtomicUsize,
}

impl Slots {
    pub(super) fn new(limit: usize) -> Self {
        Self { limit: AtomicUsize::new(limit.min(CONTENDED - 1)), in_use: AtomicUsize::new(0) }
    }

    #[inline]
    pub(super) fn limit(&self) -> usize {
        self.limit.load(Acquire)
    }

    /// A lower limit takes no slot away. It is reached as requests end.
    #[cfg(feature = "serde")]
    pub(super) fn set_limit(&self, limit: usize) {
        self.limit.swap(limit.min(CONTENDED - 1), AcqRel);
    }

    #[inline]
    pub(super) fn in_use(&self) -> usize {
        self.in_use.load(Acquire) & !CONTENDED
    }

    /// Takes a slot, if one is free and nobody may be waiting for it.
    #[inline]
    pub(super) fn try_take(&self) -> bool {
        self.update(|in_use| (in_use < self.limit()).then(|| in_use + 1)).is_ok()
    }

    /// Frees a slot, unless someone may be waiting for it.
    #[inline]
    pub(super) fn try_free(&self) -> bool {
        self.update(|in_use| (in_use & CONTENDED == 0).then(|| in_use - 1)).is_ok()
    }

    /// Under the lock: takes a slot if one is free, and leaves the flag as it is. If none is, it sets
    /// the flag, so that the next slot to end looks at the line.
    pub(super) fn take_or_contend(&self) -> bool {
        let limit = self.limit();
        let is_free = |in_use: usize| in_use & !CONTENDED < limit;
        self.update(|in_use| Some(if is_free(in_use) { in_use + 1 } else { in_use | CONTENDED }))
            .is_ok_and(is_free)
    }

    /// Under the lock: whether none is free, and the next to end is going to look at the line.
    pub(super) fn are_all_awaited(&self) -> bool {
        self.in_use.load(Acquire) & CONTENDED != 0 && self.in_use() >= self.limit()
    }

    /// Under the lock: frees a slot.
    pub(super) fn free(&self) {
        let _ = self.update(|in_use| Some(in_use - 1));
    }

    /// Under the lock, with nobody in line.
    pub(super) fn clear_contention(&self) {
        let _ = self.update(|in_use| (in_use & CONTENDED != 0).then_some(in_use & !CONTENDED));
    }

    #[inline]
    fn update(&self, change: impl FnMut(usize) -> Option<usize>) -> Result<usize, usize> {
        #[cfg(test)]
        crate::util::sync::interleavings::switch();
        self.in_use.fetch_update(AcqRel, Acquire, change)
    }
}
