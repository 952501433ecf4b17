//! The instant by which a request has to be answered.

use std::time::Duration;

use tokio::time::Instant;

use crate::error::{Error, ErrorKind};

/// Where deadline arithmetic saturates. Every platform's clock can hold it.
const HORIZON: Duration = Duration::from_secs(30 * 365 * 24 * 60 * 60);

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
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Deadline(Instant);

impl Deadline {
    /// The deadline that is `duration` from now.
    pub fn after(duration: Duration) -> Self {
        Self::at(Instant::now()).plus(duration)
    }

    /// The deadline at `instant`.
    #[inline]
    pub const fn at(instant: Instant) -> Self {
        Self(instant)
    }

    /// The instant of expiry.
    #[inline]
    pub const fn instant(self) -> Instant {
        self.0
    }

    /// The time left, which is zero once the deadline has expired.
    pub fn remaining(self) -> Duration {
        self.remaining_at(Instant::now())
    }

    /// Whether no time is left.
    #[inline]
    pub fn is_expired(self) -> bool {
        self.0 <= Instant::now()
    }

    /// Fails if no time is left. Call it with `?` before costly work.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::DeadlineExceeded`] once the deadline has expired.
    pub fn check(self) -> Result<(), Error> {
        if self.is_expired() {
            return Err(Error::raised(ErrorKind::DeadlineExceeded, "check")
                .about(self)
                .with_time_left(Some(Duration::ZERO)));
        }
        Ok(())
    }

    /// Waits until the deadline expires.
    pub async fn expired(self) {
        // `at` takes any instant, and tokio's rounding would overflow on the very last one.
        tokio::time::sleep_until(self.min(Self::after(HORIZON)).0).await;
    }

    #[inline]
    pub(crate) fn remaining_at(self, now: Instant) -> Duration {
        self.0.saturating_duration_since(now)
    }

    #[inline]
    pub(crate) fn plus(self, duration: Duration) -> Self {
        self.0.checked_add(duration.min(HORIZON)).map_or(self, Self)
    }

    /// This deadline brought forward by `duration`, but not to before `floor`.
    pub(crate) fn minus(self, duration: Duration, floor: Instant) -> Self {
        Self(self.0 - duration.min(self.remaining_at(floor)))
    }
}

/// The earlier of two deadlines, where none is later than any.
#[inline]
pub(crate) fn earliest(a: Option<Deadline>, b: Option<Deadline>) -> Option<Deadline> {
    match (a, b) {
        (Some(a), Some(b)) => Some(a.min(b)),
        (one, None) | (None, one) => one,
    }
}

/// `duration × factor` for a factor that is not negative, saturating.
pub(crate) fn scale(duration: Duration, factor: f64) -> Duration {
    if duration.is_zero() {
        return duration;
    }
    Duration::try_from_secs_f64(duration.as_secs_f64() * factor).unwrap_or(Duration::MAX)
}
