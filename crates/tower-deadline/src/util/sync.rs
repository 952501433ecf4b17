//! The mutex behind all shared state.

use std::sync::{MutexGuard, PoisonError};

/// A mutex that ignores poisoning, so that one request's panic strands no other.
#[derive(Debug, Default)]
pub(crate) struct Mutex<T>(std::sync::Mutex<T>);

impl<T> Mutex<T> {
    pub(crate) const fn new(value: T) -> Self {
        Self(std::sync::Mutex::new(value))
    }

    pub(crate) fn get_mut(&mut self) -> &mut T {
        self.0.get_mut().unwrap_or_else(PoisonError::into_inner)
    }

    #[inline]
    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        #[cfg(test)]
        interleavings::switch_until_free(&self.0);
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

/// Runs tests under shuttle, which picks the thread to go on with before every lock, and every
/// change to a queue's count of slots.
#[cfg(test)]
pub(crate) mod interleavings {
    use std::{
        cell::Cell,
        sync::{Mutex, TryLockError},
        time::Duration,
    };

    thread_local! {
        // shuttle's threads all run on the test's one real thread.
        static IS_EXPLORING: Cell<bool> = const { Cell::new(false) };
    }

    pub(crate) fn switch() {
        if IS_EXPLORING.get() && !std::thread::panicking() {
            shuttle::thread::sleep(Duration::ZERO);
        }
    }

    /// Blocking on a lock that a suspended thread holds would stop them all.
    pub(super) fn switch_until_free<T>(mutex: &Mutex<T>) {
        switch();
        while IS_EXPLORING.get() && matches!(mutex.try_lock(), Err(TryLockError::WouldBlock)) {
            assert!(!std::thread::panicking(), "a suspended thread holds the lock");
            shuttle::thread::yield_now();
        }
    }

    /// Runs `test` under many schedules. A lost wake-up shows as a deadlock.
    pub(crate) fn explore(test: fn()) {
        IS_EXPLORING.set(true);
        shuttle::Runner::new(
            shuttle::scheduler::RandomScheduler::new_from_seed(1, 20_000),
            Default::default(),
        )
        .run(test);
        IS_EXPLORING.set(false);
    }
}
