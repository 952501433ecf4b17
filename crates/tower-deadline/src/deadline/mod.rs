//! The values: a deadline, the clock that it is on, the error, and how a request carries them.

pub(crate) mod account;
pub(crate) mod clock;
pub(crate) mod error;
pub(crate) mod kind;
pub(crate) mod priority;
pub(crate) mod request;
pub(crate) mod sources;

use std::{fmt, hash::Hash, time::Duration};

use tokio::time::Instant;

use self::clock::Moment;

/// The instant after which nobody is waiting for the answer.
///
/// A deadline is on tokio's clock, so tests can pause and advance it. It travels in two places:
/// on the request ([`HasDeadline`](crate::HasDeadline)) and in the task
/// ([`Deadline::current`]). Layers obey the earlier of the two.
///
/// Arithmetic saturates at 30 years, so [`Duration::MAX`] is always a legal argument.
///
/// ```
/// use std::time::Duration;
/// use tower_deadline::Deadline;
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
/// let deadline = Deadline::after(Duration::from_secs(2));
/// assert!(deadline.check().is_ok());
///
/// deadline.expired().await;
/// assert_eq!(deadline.remaining(), Duration::ZERO);
/// assert!(deadline.check().is_err());
/// # }
/// ```
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Deadline(Moment);

impl Deadline {
    /// The deadline that is `duration` from now.
    #[inline]
    pub fn after(duration: Duration) -> Self {
        Self(Moment::now().plus(duration))
    }

    /// The deadline at `instant`.
    #[inline]
    pub fn at(instant: Instant) -> Self {
        Self(Moment::of(instant))
    }

    /// The instant of expiry.
    #[inline]
    pub fn instant(self) -> Instant {
        self.0.instant()
    }

    /// The time left, which is zero once the deadline has expired.
    pub fn remaining(self) -> Duration {
        self.remaining_at(Moment::now())
    }

    /// Whether no time is left.
    #[inline]
    pub fn is_expired(self) -> bool {
        self.0.has_come()
    }

    /// Waits until the deadline expires.
    pub async fn expired(self) {
        tokio::time::sleep_until(self.instant()).await;
    }

    #[inline]
    pub(crate) fn on(moment: Moment) -> Self {
        Self(moment)
    }

    #[inline]
    pub(crate) fn moment(self) -> Moment {
        self.0
    }

    #[inline]
    pub(crate) fn remaining_at(self, now: Moment) -> Duration {
        self.0.since(now)
    }

    #[inline]
    pub(crate) fn plus(self, duration: Duration) -> Self {
        Self(self.0.plus(duration))
    }

    /// This deadline brought forward by `duration`, but not to before `floor`.
    pub(crate) fn minus(self, duration: Duration, floor: Moment) -> Self {
        Self(self.0.minus(duration.min(self.remaining_at(floor))))
    }
}

impl fmt::Debug for Deadline {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Deadline").field(&self.instant()).finish()
    }
}

/// The earlier of two deadlines, where none is later than any.
#[inline]
pub(crate) fn earliest(a: Option<Deadline>, b: Option<Deadline>) -> Option<Deadline> {
    let rank = |deadline: Option<Deadline>| deadline.map_or(u64::MAX, |it| it.0.rank());
    if rank(b) < rank(a) { b } else { a }
}

/// `duration × factor` for a factor that is not negative, saturating.
pub(crate) fn scale(duration: Duration, factor: f64) -> Duration {
    if duration.is_zero() {
        return duration;
    }
    Duration::try_from_secs_f64(duration.as_secs_f64() * factor).unwrap_or(Duration::MAX)
}
