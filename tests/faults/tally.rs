//! Counting the work that is under way.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

/// Counts the [`Inside`]s that exist.
#[derive(Clone, Default)]
pub struct Tally(Arc<AtomicUsize>);

/// Counts itself out when it is dropped.
pub struct Inside(Tally);

impl Tally {
    pub fn enter(&self) -> Inside {
        self.0.fetch_add(1, SeqCst);
        Inside(self.clone())
    }

    pub fn get(&self) -> usize {
        self.0.load(SeqCst)
    }
}

impl Drop for Inside {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, SeqCst);
    }
}
