//! The mutex behind all shared state.

use std::sync::{MutexGuard, PoisonError};

/// A mutex that ignores poisoning, so that one request's panic strands no other.
#[derive(Debug, Default)]
pub(crate) struct Mutex<T>(std::sync::Mutex<T>);

impl<T> Mutex<T> {
    pub(crate) const fn new(value: T) -> Self {
        Self(std::sync::Mutex::new(value))
    }

    #[inline]
    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Keeps `waker` in `slot`, with no clone if it is there already.
pub(crate) fn register(slot: &mut Option<std::task::Waker>, waker: &std::task::Waker) {
    match slot {
        Some(old) => old.clone_from(waker),
        None => *slot = Some(waker.clone()),
    }
}
