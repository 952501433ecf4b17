//! When the next attempt starts, if at all.

use std::{mem, time::Duration};

use crate::{
    deadline::{Deadline, clock::Moment, scale},
    policy::classify::Again,
    telemetry::metric::Metric,
};

#[derive(Clone, Copy, Debug)]
pub(super) struct Backoff {
    pub(super) max_attempts: u32,
    pub(super) initial_interval: Duration,
    pub(super) multiplier: f64,
    pub(super) max_interval: Duration,
    pub(super) jitter: f64,
    /// Zero is no limit.
    pub(super) max_elapsed: Duration,
    pub(super) min_attempt_time: Duration,
    /// Zero is no limit.
    pub(super) later_attempt_timeout: Duration,
}

impl Default for Backoff {
    fn default() -> Self {
        Self {
            max_attempts: 3,
            initial_interval: Duration::from_millis(100),
            multiplier: 2.0,
            max_interval: Duration::from_secs(5),
            jitter: 0.2,
            max_elapsed: Duration::from_secs(60),
            min_attempt_time: Duration::from_millis(1),
            later_attempt_timeout: Duration::ZERO,
        }
    }
}

/// How far one request has got.
pub(super) struct Progress {
    pub(super) started: Moment,
    /// Attempts that have started.
    pub(super) attempts: u32,
    /// Intervals since the backoff last started anew.
    pub(super) step: u32,
    /// How many times in a row the server has asked for a wait that is to grow.
    pub(super) pushbacks: u32,
}

impl Backoff {
    /// The start of the next attempt, or the reason why there is none. `draw` is a random number
    /// from -1 to 1.
    pub(super) fn next(
        &self,
        progress: &mut Progress,
        again: Again,
        deadline: Option<Deadline>,
        now: Moment,
        draw: f64,
    ) -> Result<Deadline, Metric> {
        if progress.attempts >= self.max_attempts {
            return Err(Metric::GiveUpAttempts);
        }
        let (backoff, pushbacks) =
            (self.interval(progress.step, draw), mem::take(&mut progress.pushbacks));
        // Callers that were told the same wait must not all come back together, nor any of them early.
        let spread = |wait| scale(wait, 1.0 + self.jitter * draw.abs());
        let (least, wait) = match again {
            Again::Never | Again::Final | Again::Forbidden => return Err(Metric::GiveUpPushback),
            Again::Unprocessed(_) => (backoff, backoff),
            Again::AtLeast(asked) => (asked.max(backoff), spread(asked).max(backoff)),
            Again::Growing(asked) => {
                progress.pushbacks = pushbacks + 1;
                let grown = scale(asked, self.multiplier.powf(pushbacks.into()));
                (asked, spread(grown.min(self.max_interval).max(asked)))
            }
            Again::Exactly(asked) => (asked, asked),
        };
        progress.step = if matches!(again, Again::Exactly(_)) { 0 } else { progress.step + 1 };
        let start = |wait| self.start_after(wait, progress, deadline, now);
        start(wait).or_else(|_| start(least))
    }

    fn start_after(
        &self,
        wait: Duration,
        progress: &Progress,
        deadline: Option<Deadline>,
        now: Moment,
    ) -> Result<Deadline, Metric> {
        let start = Deadline::on(now).plus(wait);
        let left = deadline.map(|deadline| deadline.remaining_at(start.moment()));
        if left.is_some_and(|left| left.is_zero() || left < self.min_attempt_time) {
            return Err(Metric::GiveUpDeadline);
        }
        if !self.max_elapsed.is_zero() && start.remaining_at(progress.started) > self.max_elapsed {
            return Err(Metric::GiveUpElapsed);
        }
        Ok(start)
    }

    fn interval(&self, step: u32, draw: f64) -> Duration {
        let grown = scale(self.initial_interval, self.multiplier.powf(step.into()));
        scale(grown.min(self.max_interval), 1.0 + self.jitter * draw)
    }

    pub(super) fn worst_case(&self, first: Duration) -> Duration {
        let later = match self.later_attempt_timeout {
            Duration::ZERO => first,
            later => later.min(first),
        };
        let mut total = first;
        for step in 0..self.max_attempts - 1 {
            let interval = self.interval(step, 1.0);
            let round = interval.saturating_add(later);
            if interval == self.interval(u32::MAX, 1.0) {
                total = total.saturating_add(round.saturating_mul(self.max_attempts - 1 - step));
                break;
            }
            total = total.saturating_add(round);
        }
        match self.max_elapsed {
            Duration::ZERO => total,
            limit => total.min(limit.saturating_add(later).max(first)),
        }
    }
}
