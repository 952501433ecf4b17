//! The count of free slots, which needs no lock while nobody waits.

use std::sync::atomic::{
    AtomicIsize,
    Ordering::{AcqRel, Acquire},
};

/// No slot is free, and there may be a line. Only the holder of the gate's lock enters or leaves
/// this state, so a slot that ends in it is handed over under that lock and no newcomer can take it.
const CONTENDED: isize = -1;

#[derive(Debug)]
pub(super) struct Slots {
    pub(super) total: isize,
    free: AtomicIsize,
}

impl Slots {
    pub(super) fn new(total: usize) -> Self {
        let total = total.try_into().unwrap_or(isize::MAX);
        Self { total, free: AtomicIsize::new(total) }
    }

    pub(super) fn in_use(&self) -> usize {
        self.total.abs_diff(self.free.load(Acquire).max(0))
    }

    #[inline]
    pub(super) fn try_take(&self) -> bool {
        self.update(|free| (free > 0).then(|| free - 1)).is_ok()
    }

    /// Frees a slot, unless someone may be waiting for it.
    #[inline]
    pub(super) fn try_free(&self) -> bool {
        self.update(|free| (free != CONTENDED).then(|| free + 1)).is_ok()
    }

    /// Under the lock: takes a slot, or else makes the next one that ends look at the line.
    pub(super) fn take_or_contend(&self) -> bool {
        self.update(|free| (free != CONTENDED).then(|| free - 1)).is_ok_and(|free| free > 0)
    }

    /// Under the lock, with nobody in line: frees a slot.
    pub(super) fn free(&self) {
        let _ = self.update(|free| Some(free.max(0) + 1));
    }

    #[inline]
    fn update(&self, change: impl FnMut(isize) -> Option<isize>) -> Result<isize, isize> {
        #[cfg(test)]
        crate::util::sync::interleavings::switch();
        self.free.fetch_update(AcqRel, Acquire, change)
    }
}
