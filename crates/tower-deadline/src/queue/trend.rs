//! Whether a backlog is one that cannot be served whole.
//!
//! Serving the newest first is for such a backlog. In one that can, such as a burst with time to spare or
//! a fixed set of callers who each wait for their answer, it would keep the oldest waiting for no gain.

use std::time::Duration;

use super::line::Backlog;
use crate::deadline::clock::Moment;

/// For how many usual requests a loss is remembered.
const MEMORY: u32 = 20;

#[derive(Debug, Default)]
pub(super) struct Trend {
    lost: Sign,
    starved: Sign,
}

/// A count, and until when its latest rise is remembered.
#[derive(Debug, Default)]
struct Sign(u64, Option<Moment>);

impl Sign {
    fn is_recent(&mut self, count: u64, usual: Duration, now: Moment) -> bool {
        if count != self.0 {
            *self = Self(count, Some(now.plus(usual.saturating_mul(MEMORY))));
        }
        self.1 > Some(now)
    }
}

impl Trend {
    /// Whether a waiter has lately left without a slot.
    pub(super) fn loses_waiters(
        &mut self,
        backlog: &Backlog,
        usual: Duration,
        now: Moment,
    ) -> bool {
        self.lost.is_recent(backlog.lost, usual, now)
    }

    /// Whether a key has lately lost its last waiter, as when there are too many keys to take turns.
    pub(super) fn starves_keys(&mut self, backlog: &Backlog, usual: Duration, now: Moment) -> bool {
        self.starved.is_recent(backlog.starved, usual, now)
    }

    /// The backlog has ended, and what it lost says nothing of the next.
    pub(super) fn forget(&mut self, backlog: &Backlog) {
        *self = Self { lost: Sign(backlog.lost, None), starved: Sign(backlog.starved, None) };
    }
}
