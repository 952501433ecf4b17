//! Whether a line is one that cannot be served whole.
//!
//! Serving the newest first is for such a line. A fixed set of callers who each wait for their answer
//! also keeps a line standing, and there it would starve most of them for no gain.

use std::time::Duration;

use super::line::Line;
use crate::deadline::clock::Moment;

/// For how many usual requests a sign is remembered.
const MEMORY: u32 = 20;

/// What has been seen since the line was last empty.
#[derive(Debug, Default)]
pub(super) struct Trend {
    since: Option<Moment>,
    longest: usize,
    lost: u64,
    until: Option<Moment>,
}

impl Trend {
    /// Whether `line` has lately grown, or lost a waiter.
    pub(super) fn is_falling_behind(&mut self, line: &Line, usual: Duration, now: Moment) -> bool {
        let (age, mut memory) = (now.since(*self.since.get_or_insert(now)), Duration::ZERO);
        if std::mem::replace(&mut self.lost, line.lost) != line.lost {
            memory = usual.saturating_mul(MEMORY);
        }
        // With steady growth, this happens each time the line gets a tenth older.
        if line.len > self.longest + self.longest / 10 {
            (self.longest, memory) = (line.len, usual.saturating_mul(MEMORY).max(age / 4));
        }
        self.until = self.until.max(Some(now.plus(memory)));
        self.until > Some(now)
    }
}
