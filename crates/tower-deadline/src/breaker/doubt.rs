//! An opening for a few failures, which may be a blip that all of a balancer's endpoints share.
//!
//! With every endpoint out, the blip would become an outage. So the circuit stays open only for as long as the
//! trouble has lasted, which doubles with each probe that fails. Nor does it wait for a slow probe to end.

use std::time::Duration;

use crate::deadline::clock::Moment;

const BRIEFLY: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Debug)]
pub(super) struct Doubt {
    /// When the first of the failures came, and the latest.
    pub(super) since: Moment,
    latest: Moment,
    patience: Duration,
}

impl Doubt {
    /// After a call that was made at `started` has failed `now`.
    pub(super) fn new(since: Moment, started: Moment, now: Moment) -> Self {
        let patience = now.since(since.min(started)).max(BRIEFLY).saturating_mul(2);
        Self { since, latest: now, patience }
    }

    /// When the trouble began, if a circuit has closed with no success and calls have failed again `since` then.
    /// Streams can go on for hours with no result. So after twice the time that closing takes, it is new trouble.
    pub(super) fn joined(self, since: Moment, open_for: Duration) -> Moment {
        let lull = self.patience.min(open_for).saturating_mul(4);
        if since.since(self.latest) < lull { self.since } else { since }
    }

    /// How long a circuit stays open from `opened`.
    pub(super) fn lasted(self, opened: Moment) -> Duration {
        opened.since(self.since).max(BRIEFLY)
    }

    /// A probe that has lasted this long is not failing as those calls did.
    pub(super) fn patience(self) -> Duration {
        self.patience
    }
}
