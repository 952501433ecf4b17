//! How much time a circuit's calls usually have and need.
//!
//! Behind a buffer, the first call to come when a probe is due is the one that has waited longest. It would
//! run out of its caller's time, which shows nothing of the server, and so would the next.

use std::time::Duration;

use crate::{deadline::clock::Moment, policy::resend::STRANDED};

/// If no call has had enough time for this long, callers allow less than they did.
const PATIENCE: Duration = Duration::from_millis(100);

#[derive(Debug, Default)]
pub(super) struct Pace {
    /// About the most time that recent calls have come with, and the mean time of a success.
    allowed: Duration,
    takes: Option<Duration>,
    /// What a probe has to have.
    least: Duration,
    /// Since when calls have had less, and the most that one of them had.
    short: Option<(Moment, Duration)>,
}

impl Pace {
    /// A closed circuit has let in a call that has so much `left`.
    pub(super) fn admitted(&mut self, left: Option<Duration>) {
        self.allowed = left.map_or(self.allowed, |left| left.max(self.allowed - self.allowed / 64));
    }

    pub(super) fn succeeded(&mut self, took: Duration) {
        self.takes = Some(self.takes.map_or(took, |mean| mean - mean / 8 + took / 8));
    }

    /// Whether it would be no surprise if a success took so long.
    pub(super) fn may_take(&self, time: Duration) -> bool {
        self.takes.is_none_or(|usual| usual > time)
    }

    pub(super) fn opened(&mut self) {
        // Twice the usual time, or else halfway from that to all that calls have.
        let twice = self.takes.map_or(Duration::MAX, |it| it.saturating_mul(2));
        let usual = self.takes.unwrap_or_default().min(self.allowed);
        self.least = twice.min(usual + (self.allowed - usual) / 2);
    }

    /// A call could have been a probe `since` then.
    pub(super) fn probe_due(&mut self, since: Moment) {
        self.short = Some((since, Duration::ZERO));
    }

    /// Whether a call that has so much `left` may be a probe.
    pub(super) fn suffices(&mut self, left: Option<Duration>, now: Moment) -> bool {
        let left = left.unwrap_or(Duration::MAX);
        let (since, most) = self.short.get_or_insert((now, left));
        *most = left.max(*most);
        if now.since(*since) >= PATIENCE {
            self.least = self.least.min(*most / 2);
        }
        self.short.take_if(|_| left >= self.least).is_some()
    }

    /// A probe has used up all that it `had`. The next needs more, up to all that calls have.
    pub(super) fn ran_out(&mut self, had: Duration) {
        let most =
            if had < self.allowed { self.allowed - (self.allowed - had) / 4 } else { had / 2 };
        self.least = self.least.max(had.saturating_mul(2).min(most));
    }

    /// Whether a call that has so much `left` seems to have waited for an endpoint. One with no deadline may have,
    /// and must not hide that others have.
    pub(super) fn is_stale(&self, left: Option<Duration>) -> bool {
        self.allowed.saturating_sub(left.unwrap_or_default()) >= STRANDED
    }
}
