//! Noticing that requests wait while none starts or ends.
//!
//! Those that run may be long polls, so they stop counting toward the limit. The service may also be
//! frozen, so the next stall with no end in between has to last longer.

use std::time::Duration;

use crate::deadline::clock::Moment;

/// A stall lasts this long, or for ten usual requests if that is more.
pub(crate) const STALL: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Stalls {
    /// How many there have been.
    pub(super) count: u32,
    /// The requests that have been running since before the latest.
    pub(super) stuck: usize,
    /// When a request last started or ended.
    quiet_since: Option<Moment>,
    /// How many times the usual length the next has to last.
    patience: f64,
}

impl Stalls {
    pub(super) fn new() -> Self {
        Self { count: 0, stuck: 0, quiet_since: None, patience: 1.0 }
    }

    pub(super) fn started(&mut self, now: Moment) {
        self.quiet_since = Some(now);
    }

    /// A request has ended that started when there had been `count` stalls.
    pub(super) fn ended(&mut self, count: u32, now: Moment) {
        self.stuck = self.stuck.saturating_sub(usize::from(count != self.count));
        (self.quiet_since, self.patience) = (Some(now), 1.0);
    }

    /// Says whether a new stall has been found, given that requests are waiting.
    pub(super) fn check(&mut self, running: usize, usual_seconds: f64, now: Moment) -> bool {
        let length = self.patience * STALL.as_secs_f64().max(10.0 * usual_seconds);
        let is_stall =
            self.quiet_since.is_some_and(|since| now.since(since).as_secs_f64() >= length);
        if is_stall {
            (self.stuck, self.count) = (running, self.count.wrapping_add(1));
            (self.quiet_since, self.patience) = (Some(now), 1.5 * self.patience);
        }
        is_stall
    }
}
