//! The limit on extra attempts, which keeps retries and hedges from feeding an outage.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::classify::{Again, Health};
use crate::{deadline::clock::Moment, util::sync::Mutex};

/// The balance is in millionths of an attempt.
const ATTEMPT: u64 = 1_000_000;

/// A token bucket that requests and time both fill.
///
/// It holds the earnings of 10 s and 100 requests, no more. tower's `TpsBudget` saves up the
/// earnings of all the requests in its window, and a chain of services that each spend those
/// savings at the start of an outage multiplies the load on the last.
#[derive(Debug)]
pub(crate) struct Budget {
    per_request: u64,
    per_second: u64,
    capacity: u64,
    balance: AtomicU64,
    refilled: Mutex<Option<Moment>>,
    /// Set for gRPC's `retryThrottling`, where results move the balance and attempts do not.
    per_success: Option<u64>,
}

impl Budget {
    pub(crate) const RATIO: f64 = 0.2;
    pub(crate) const PER_SECOND: u32 = 10;

    #[track_caller]
    pub(crate) fn new(ratio: f64, per_second: u32) -> Self {
        assert!(
            (0.0..=1000.0).contains(&ratio),
            "the budget's ratio must be from 0 to 1000, not {ratio}"
        );
        let per_request = (ratio * ATTEMPT as f64).round() as u64;
        let per_second = u64::from(per_second) * ATTEMPT;
        Self {
            per_request,
            per_second,
            capacity: (10 * per_second + 100 * per_request).max(ATTEMPT),
            balance: AtomicU64::new(10 * per_second),
            refilled: Mutex::new(None),
            per_success: None,
        }
    }

    /// By gRFC A6: a failure costs one of `max_tokens`, a success earns `ratio`, and there are no extra
    /// attempts with half or less.
    #[cfg(feature = "serde")]
    pub(crate) fn throttle(max_tokens: f64, ratio: f64) -> Self {
        let [capacity, per_success] =
            [max_tokens, ratio].map(|it| (it * ATTEMPT as f64).round() as u64);
        Self {
            capacity,
            balance: capacity.into(),
            per_success: Some(per_success),
            ..Self::new(0.0, 0)
        }
    }

    /// Has `new` go on from `old`: as the same budget if its terms are the same, and else with its balance.
    #[cfg(feature = "serde")]
    pub(crate) fn succeed(
        new: &mut Option<std::sync::Arc<Self>>,
        old: &Option<std::sync::Arc<Self>>,
    ) {
        let (Some(new), Some(old)) = (new, old) else { return };
        let terms = |it: &Self| (it.per_request, it.per_second, it.capacity, it.per_success);
        if terms(new) == terms(old) {
            *new = old.clone();
        } else if new.per_success.is_none() && old.per_success.is_none() {
            new.balance.store(old.balance.load(Relaxed).min(new.capacity), Relaxed);
        }
    }

    /// Takes note of an attempt's result.
    #[inline]
    pub(crate) fn observe(&self, again: Again, health: Health) {
        match (self.per_success, again) {
            (Some(earned), Again::Never) if health == Health::Good => self.add(earned),
            (None, _) | (_, Again::Never | Again::Final | Again::Unprocessed(_)) => {}
            _ => drop(
                self.balance.fetch_update(Relaxed, Relaxed, |it| Some(it.saturating_sub(ATTEMPT))),
            ),
        }
    }

    /// Credits one request. While nothing is being spent, this writes no shared memory.
    #[inline]
    pub(crate) fn deposit(&self) {
        self.add(self.per_request);
    }

    /// Pays for one extra attempt, if the balance allows it.
    pub(crate) fn withdraw(&self, now: Moment) -> bool {
        if self.per_success.is_some() {
            return self.balance.load(Relaxed) > self.capacity / 2;
        }
        let elapsed = {
            let mut refilled = self.refilled.lock();
            let last = refilled.get_or_insert(now);
            now.since(std::mem::replace(last, now.max(*last)))
        };
        self.add((elapsed.as_secs_f64() * self.per_second as f64).round() as u64);
        let spend = |balance: u64| balance.checked_sub(ATTEMPT);
        self.balance.fetch_update(Relaxed, Relaxed, spend).is_ok()
    }

    #[inline]
    fn add(&self, amount: u64) {
        let _ = self.balance.fetch_update(Relaxed, Relaxed, |balance| {
            (balance < self.capacity).then(|| balance.saturating_add(amount).min(self.capacity))
        });
    }
}

impl Default for Budget {
    fn default() -> Self {
        Self::new(Self::RATIO, Self::PER_SECOND)
    }
}

/// `budget`, `no_budget` and `replay_limit`, for a layer with those two fields.
macro_rules! repeat_methods {
    () => {
        /// Limits extra attempts to a share `ratio` of requests, plus `per_second`. What goes
        /// unused is saved, up to the earnings of 100 requests and 10 s. All services made from
        /// this layer and its later clones share the budget. Default: 0.2 and 10.
        ///
        /// # Panics
        ///
        /// If `ratio` is not from 0 to 1000.
        #[must_use]
        #[track_caller]
        pub fn budget(mut self, ratio: f64, per_second: u32) -> Self {
            self.budget =
                Some(std::sync::Arc::new($crate::policy::budget::Budget::new(ratio, per_second)));
            self
        }

        /// Removes the budget.
        #[must_use]
        pub fn no_budget(mut self) -> Self {
            self.budget = None;
            self
        }

        /// The most bytes of a request body that are kept for another attempt. A longer body is
        /// sent once, whole. Default: 4 MiB.
        #[must_use]
        pub fn replay_limit(mut self, bytes: usize) -> Self {
            self.replay_limit = bytes;
            self
        }
    };
}

pub(crate) use repeat_methods;

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn spend_all(budget: &Budget, now: Moment) -> usize {
        std::iter::from_fn(|| budget.withdraw(now).then_some(())).count()
    }

    #[test]
    fn earns_a_share_of_requests_plus_a_rate_and_saves_little() {
        let (budget, now) = (Budget::default(), Moment::now());
        assert_eq!(spend_all(&budget, now), 100);
        (0..50).for_each(|_| budget.deposit());
        assert_eq!(spend_all(&budget, now), 10);
        let later = now.plus(Duration::from_secs(3));
        assert_eq!(spend_all(&budget, later), 30);
        (0..1_000_000).for_each(|_| budget.deposit());
        assert_eq!(spend_all(&budget, later), 120);
    }
}
