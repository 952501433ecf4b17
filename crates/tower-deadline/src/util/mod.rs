//! Small helpers that know nothing of deadlines.

#[macro_use]
mod macros;

pub(crate) mod callback;
pub(crate) mod sync;

/// Keeps other crates from implementing the traits in [`bounds`](crate::bounds), so that their
/// hidden items can change.
pub trait Sealed {}

/// The type of a required item, for a trait that another crate could otherwise implement with a type of
/// its own as the parameter. No other crate can name it.
#[derive(Debug)]
pub struct Seal;

/// Runs `work` out of line, which keeps the usual path short.
#[cold]
#[inline(never)]
pub(crate) fn rarely<T>(work: impl FnOnce() -> T) -> T {
    work()
}

/// Puts `value` in a `place` that owns nothing. An assignment would look for something to drop, and
/// copy `value` aside meanwhile.
#[inline(always)]
pub(crate) fn fill<T>(place: &mut T, value: T) {
    std::mem::forget(std::mem::replace(place, value));
}
