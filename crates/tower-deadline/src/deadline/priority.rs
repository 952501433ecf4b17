//! How much a request matters.

use std::hash::Hash;

/// How much a request matters when there is not room for all. `Low` is the least.
///
/// It travels wherever the deadline does: through layers, [`spawn`](crate::spawn), and in the header
/// `x-request-priority`. It also stays with work whose deadline is ignored or erased. A queue serves
/// higher first, and when it is full it drops its lowest to admit a higher. A batch has the highest of
/// its members'.
///
/// ```
/// use tower_deadline::Priority;
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() {
/// assert_eq!(Priority::current(), Priority::Normal);
/// assert_eq!(Priority::Low.scope(async { Priority::current() }).await, Priority::Low);
/// # }
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Priority {
    /// Work that can be done later, such as a prefetch or a batch job.
    Low,
    /// Any request that has not been given another.
    #[default]
    Normal,
    /// Work that goes ahead of the usual, such as a checkout.
    High,
    /// Work that keeps the service running, such as a health check.
    Critical,
}

impl Priority {
    pub(crate) const ALL: [Self; 4] = [Self::Low, Self::Normal, Self::High, Self::Critical];

    /// As it is written in a header or a config file.
    pub(crate) fn name(self) -> &'static str {
        ["low", "normal", "high", "critical"][self as usize]
    }

    pub(crate) fn from_name(name: &[u8]) -> Option<Self> {
        let name = name.trim_ascii();
        Self::ALL.into_iter().find(|it| it.name().as_bytes().eq_ignore_ascii_case(name))
    }
}
