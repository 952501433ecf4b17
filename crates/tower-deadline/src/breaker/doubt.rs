//! An opening for a few failures, which may be a blip that all of a balancer's endpoints share.
//!
//! With every endpoint out, the blip would become an outage. So the circuit stays open only for as long as the
//! trouble has lasted, which doubles with each probe that fails. Nor does it wait for a slow probe to end.

use std::time::Duration;

use crate::deadline::clock::Moment;

const BRIEFLY: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Debug)]
pub(super) struct Doubt {
    /// When the first of the failures came.
    pub(super) since: Moment,
    patience: Duration,
}

impl Doubt {
    /// After a call that was made at `started` has failed `now`.
    pub(super) fn new(since: Moment, started: Moment, now: Moment) -> Self {
        Self { since, patience: now.since(since.min(started)).max(BRIEFLY).saturating_mul(2) }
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
