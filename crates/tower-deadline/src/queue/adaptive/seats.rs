//! The requests of one flow that run, and the slots that stay empty for a while.

use std::{collections::VecDeque, time::Duration};

use crate::deadline::clock::Moment;

/// How many requests of a flow had arrived and had ended by some moment, timed or not.
#[derive(Clone, Copy, Debug)]
pub(super) struct Count {
    pub(super) at: Moment,
    arrived: u64,
    ended: u64,
}

/// The difference of two counts.
#[derive(Clone, Copy, Debug)]
pub(super) struct Traffic {
    pub(super) seconds: f64,
    pub(super) arrived: f64,
    pub(super) ended: f64,
}

impl Count {
    pub(super) fn since(self, earlier: Self) -> Traffic {
        Traffic {
            seconds: self.at.since(earlier.at).as_secs_f64().max(1e-3),
            arrived: (self.arrived - earlier.arrived) as f64,
            ended: (self.ended - earlier.ended) as f64,
        }
    }
}

impl Traffic {
    /// The requests that ended in a second.
    pub(super) fn rate(&self) -> f64 {
        self.ended / self.seconds
    }
}

#[derive(Debug)]
pub(super) struct Seats {
    /// The requests that count against the limit: those that started in this `epoch`.
    pub(super) running: usize,
    epoch: u32,
    pub(super) arrived: u64,
    ended: u64,
    last_start: Moment,
    /// When each slot that rests comes back.
    pub(super) resting: VecDeque<Moment>,
}

impl Seats {
    pub(super) fn new(now: Moment) -> Self {
        let (running, epoch, arrived, ended, resting) = Default::default();
        Self { running, epoch, arrived, ended, last_start: now, resting }
    }

    pub(super) fn count(&self, at: Moment) -> Count {
        Count { at, arrived: self.arrived, ended: self.ended }
    }

    /// Whether a request may start under `limit`, which the user wants to be at least `min`. If none has
    /// started within `patience`, those that run are written off. So no request can stop a flow for good.
    pub(super) fn has_room(
        &mut self,
        limit: usize,
        min: usize,
        patience: Duration,
        now: Moment,
    ) -> bool {
        while self.resting.front().is_some_and(|until| *until <= now) {
            self.resting.pop_front();
        }
        if self.running < min || self.running + self.resting.len() < limit {
            return true;
        }
        let is_stalled = now.since(self.last_start) >= patience;
        if is_stalled {
            self.write_off();
        }
        is_stalled
    }

    /// Those that still run have hung or are long polls. They hold up nothing, and count no more.
    pub(super) fn write_off(&mut self) {
        (self.running, self.epoch) = (0, self.epoch.wrapping_add(1));
    }

    /// Counts a request in, and gives what [`end`](Self::end) needs.
    #[inline]
    pub(super) fn start(&mut self, now: Moment) -> u32 {
        (self.running, self.last_start) = (self.running + 1, now);
        self.epoch
    }

    #[inline]
    pub(super) fn end(&mut self, epoch: u32) {
        self.running -= usize::from(epoch == self.epoch);
        self.ended += 1;
    }
}
