//! A stack's shutdown handles, and what must be true once one has drained.

use std::time::Duration;

use tower_deadline::Shutdown;

use crate::{faults::Faults, ms, tally::Tally};

#[derive(Clone, Default)]
pub struct Handle {
    pub shutdown: Shutdown,
    /// The backend's unfinished calls. Each has passed every layer, so this handle accepted it.
    pub accepted: Tally,
}

impl Handle {
    pub async fn drain(self, limit: Duration, faults: Faults) {
        let drained = self.shutdown.drain(limit).await;
        faults.check(
            drained.dropped() > 0 || self.accepted.get() == 0,
            "a shutdown did not wait for the backend",
        );
    }

    pub async fn check_nothing_is_unfinished(&self, faults: &Faults) {
        // One that has been drained before would repeat its old counts.
        if !self.shutdown.is_closing() {
            let drained = self.shutdown.drain(ms(0)).await;
            faults.check(
                drained.finished() + drained.dropped() == 0,
                "a request still counts as unfinished",
            );
        }
    }
}
