//! How long work takes, as learned by the queue, the batcher and the hedge.

use std::time::Duration;

use crate::deadline::clock::nanos;

/// After this many short-deadline successes in a row, they are taken as samples.
const TRUSTED_STREAK: u32 = 32;

/// The durations of the latest successful calls.
#[derive(Debug)]
pub(crate) struct Latency {
    /// Nanoseconds, overwritten in a ring once there are `window` of them.
    samples: Vec<u64>,
    window: usize,
    next: usize,
    sorted: Vec<u64>,
    /// Samples taken since `sorted` was made.
    unsorted: usize,
    mean: u64,
    quickest: Option<u64>,
    streak: u32,
}

impl Latency {
    pub(crate) fn new(window: usize) -> Self {
        Self {
            samples: Vec::with_capacity(window),
            window,
            next: 0,
            sorted: Vec::with_capacity(window),
            unsorted: 0,
            mean: 0,
            quickest: None,
            streak: 0,
        }
    }

    /// Takes note of a success that `took` this long, out of the time that it `had`.
    ///
    /// A call with less than the usual time succeeds only when it is unusually quick, so it is no
    /// fair sample. That changes when all such calls succeed: then the service has become faster.
    #[inline]
    pub(crate) fn record(&mut self, took: Duration, had: Option<Duration>) {
        let took = nanos(took);
        let faded = self.quickest.map(|it| it.saturating_add(it / 128 + took / 1024));
        self.quickest = Some(faded.map_or(took, |faded| faded.min(took)));
        if had.is_none_or(|had| nanos(had) >= self.mean) {
            self.streak = 0;
        } else if self.streak < TRUSTED_STREAK {
            self.streak += 1;
            return;
        }
        self.mean = match self.samples.len() {
            0 => took,
            _ => self.mean - self.mean / 8 + took / 8,
        };
        match self.samples.get_mut(self.next) {
            Some(oldest) => *oldest = took,
            None => self.samples.push(took),
        }
        self.next = if self.next + 1 == self.window { 0 } else { self.next + 1 };
        // A new extreme shows at once. Other samples can wait for the next sort.
        let is_extreme = self.sorted.last().is_none_or(|longest| took > *longest);
        self.unsorted = if is_extreme { usize::MAX } else { self.unsorted.saturating_add(1) };
    }

    /// Takes note of a call that did not get to its end. Its duration says nothing.
    pub(crate) fn cancelled(&mut self) {
        self.streak = 0;
    }

    pub(crate) fn len(&self) -> usize {
        self.samples.len()
    }

    /// A mean that favours the last eight or so samples.
    pub(crate) fn mean(&self) -> Option<Duration> {
        (!self.samples.is_empty()).then(|| Duration::from_nanos(self.mean))
    }

    /// About the least time in which a recent call succeeded, however short its deadline. With less
    /// than this, a call has no chance.
    pub(crate) fn quickest(&self) -> Duration {
        Duration::from_nanos(self.quickest.unwrap_or_default())
    }

    /// The duration that a share `quantile` of the samples does not exceed.
    pub(crate) fn quantile(&mut self, quantile: f64) -> Option<Duration> {
        if self.unsorted > self.samples.len() / 16 {
            self.sorted.clone_from(&self.samples);
            self.sorted.sort_unstable();
            self.unsorted = 0;
        }
        let rank = (self.sorted.len() as f64 * quantile).ceil() as usize;
        self.sorted.get(rank.saturating_sub(1)).copied().map(Duration::from_nanos)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    fn taught(took: Duration) -> Latency {
        let mut latency = Latency::new(128);
        (0..128).for_each(|_| latency.record(took, None));
        latency
    }

    #[test]
    fn quantiles_are_of_the_window_alone() {
        let mut latency = Latency::new(100);
        assert_eq!(latency.quantile(0.5), None);
        (1..=200).for_each(|n| latency.record(n * MS, None));
        assert_eq!(latency.quantile(0.01), Some(101 * MS));
        assert_eq!(latency.quantile(0.99), Some(199 * MS));
    }

    #[test]
    fn the_lucky_few_among_impatient_callers_are_no_samples() {
        let mut latency = taught(100 * MS);
        for _ in 0..1000 {
            latency.record(MS, Some(2 * MS));
            latency.cancelled();
        }
        assert_eq!(latency.mean(), Some(100 * MS));
        assert_eq!(latency.quantile(0.01), Some(100 * MS));
    }

    #[test]
    fn recovers_even_when_every_deadline_is_below_the_old_estimate() {
        let mut latency = taught(5000 * MS);
        (0..200).for_each(|_| latency.record(10 * MS, Some(100 * MS)));
        assert_eq!(latency.quantile(0.99), Some(10 * MS));
    }
}
