//! Which waiter gets a slot that has come free.

use std::time::Duration;

use super::line::Line;
use crate::{
    deadline::{clock::Moment, scale},
    policy::latency::Latency,
};

/// How far a search looks when it may find nothing, which keeps a hand-over constant in time.
const SEARCH: usize = 64;

/// What is known when a slot comes free.
pub(super) struct Situation {
    pub(super) now: Moment,
    /// How long the line has been continuously occupied.
    pub(super) backlog: Duration,
    /// How long the slot's last call ran, if it did not succeed.
    pub(super) failed_after: Option<Duration>,
    pub(super) newest_first: bool,
}

#[derive(Debug, PartialEq)]
pub(super) struct Choice {
    pub(super) key: usize,
    /// If set, everyone ahead of `key` is refused for having no more than this left.
    pub(super) pass_over: Option<Duration>,
}

pub(super) fn choose(line: &Line, latency: &mut Latency, at: &Situation) -> Option<Choice> {
    let (oldest, newest) = (line.oldest?, line.newest?);
    let left = |key: usize| {
        let deadline = line.waiters[key].deadline;
        deadline.map_or(Duration::MAX, |deadline| deadline.remaining_at(at.now))
    };
    let only = |key| Some(Choice { key, pass_over: None });
    let mean = latency.mean().unwrap_or_default();
    let newest_first = at.newest_first && at.backlog >= mean;
    if left(oldest) == Duration::MAX && !newest_first {
        return only(oldest);
    }

    // While a backlog stands there is no lack of waiters, so a slot should go to one that will
    // finish even if its work is slow. In a passing burst, any waiter with a chance keeps its
    // place: it may be a cheap request among costly ones.
    let slow = scale(latency.quantile(0.99).unwrap_or_default().max(mean), 1.25);
    let is_standing = at.backlog >= slow.saturating_mul(2);
    let needed = if is_standing { slow } else { latency.quickest() };
    let can_finish = |key: &usize| left(*key) > needed;

    if let Some(key) = line.newest_queued().filter(|key| newest_first && can_finish(key)) {
        return only(key);
    }

    // If work has become slower than the estimate, every waiter that it picks runs out of time,
    // and no sample ever corrects it. So such a failure gives one slot to the freshest waiter.
    if let Some(ran) = at.failed_after.filter(|_| is_standing)
        && left(oldest) < ran.saturating_mul(2)
        && left(newest) > left(oldest).max(ran)
    {
        return only(newest);
    }

    // A search that is sure to end in a find removes all whom it passes, and so pays for itself.
    let reach = if can_finish(&newest) { usize::MAX } else { SEARCH };
    match line.oldest_first().take(reach).find(can_finish) {
        Some(key) => Some(Choice { key, pass_over: Some(needed) }),
        None => {
            let candidates = line.oldest_first().take(SEARCH).chain([newest]);
            only(candidates.min_by_key(|key| std::cmp::Reverse(left(*key)))?)
        }
    }
}
