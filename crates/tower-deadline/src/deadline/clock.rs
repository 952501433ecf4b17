//! tokio's clock, as one integer.

use std::{cell::Cell, hash::Hash, num::NonZeroU64, sync::LazyLock, time::Duration};

use tokio::time::Instant;

use crate::util::rarely;

/// Where arithmetic saturates. Every platform's clock can hold it.
const HORIZON: u64 = 30 * 365 * 24 * 60 * 60 * 1_000_000_000;
/// The value of [`EPOCH`], which leaves room for earlier instants and for later ones.
const ZERO: u64 = 1 << 62;

static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);

/// An instant on tokio's clock, in nanoseconds.
///
/// Every layer compares and copies several instants on every poll. As `Instant`s, which are two
/// words and have no inlined arithmetic, they were most of what a layer cost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Moment(NonZeroU64);

impl Moment {
    pub(crate) const FIRST: Self = Self(NonZeroU64::MIN);

    #[inline]
    pub(crate) fn now() -> Self {
        Self::of(Instant::now())
    }

    #[inline]
    pub(crate) fn of(instant: Instant) -> Self {
        match instant.checked_duration_since(*EPOCH) {
            Some(after) if after.as_secs() <= u32::MAX.into() => {
                Self::new(ZERO + after.as_nanos() as u64)
            }
            _ => Self::of_distant(instant),
        }
    }

    #[cold]
    fn of_distant(instant: Instant) -> Self {
        let epoch = *EPOCH;
        Self::new(match instant.checked_duration_since(epoch) {
            Some(after) => ZERO.saturating_add(nanos(after)),
            None => ZERO.saturating_sub(nanos(epoch - instant)),
        })
    }

    #[inline]
    fn new(nanos: u64) -> Self {
        Self(NonZeroU64::new(nanos.min(2 * ZERO)).unwrap_or(NonZeroU64::MIN))
    }

    /// A number that orders moments, and is never the largest.
    #[inline]
    pub(crate) fn rank(self) -> u64 {
        self.0.get() - 1
    }

    /// Whether the clock has reached it.
    #[inline]
    pub(crate) fn has_come(self) -> bool {
        thread_local! {
            /// Some moment in both forms. A later one has not come while this has not, and needs no converting.
            static KNOWN: Cell<Option<(Moment, Instant)>> = const { Cell::new(None) };
        }
        let now = Instant::now();
        if KNOWN.get().is_some_and(|(moment, instant)| moment <= self && now < instant) {
            return false;
        }
        rarely(|| {
            let instant = self.instant();
            KNOWN.set(Some((self, instant)));
            instant <= now
        })
    }

    #[inline]
    pub(crate) fn instant(self) -> Instant {
        match self.0.get().checked_sub(ZERO) {
            Some(after) => *EPOCH + Duration::from_nanos(after),
            None => *EPOCH - Duration::from_nanos(ZERO - self.0.get()),
        }
    }

    #[inline]
    pub(crate) fn plus(self, duration: Duration) -> Self {
        self.plus_nanos(nanos(duration))
    }

    #[inline]
    pub(crate) fn plus_nanos(self, nanos: u64) -> Self {
        Self::new(self.0.get() + nanos.min(HORIZON))
    }

    pub(crate) fn minus(self, duration: Duration) -> Self {
        Self::new(self.0.get().saturating_sub(nanos(duration)))
    }

    /// The time from `earlier` to this, or zero.
    #[inline]
    pub(crate) fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.nanos_since(earlier))
    }

    #[inline]
    pub(crate) fn nanos_since(self, earlier: Self) -> u64 {
        self.0.get().saturating_sub(earlier.0.get())
    }
}

/// Saturating.
#[inline]
pub(crate) fn nanos(duration: Duration) -> u64 {
    match duration.as_secs() {
        seconds if seconds < u64::MAX / 1_000_000_000 => {
            seconds * 1_000_000_000 + u64::from(duration.subsec_nanos())
        }
        _ => u64::MAX,
    }
}
