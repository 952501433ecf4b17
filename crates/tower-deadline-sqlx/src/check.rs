//! The *check* is `client_connection_check_interval`, with which a server ends a statement whose socket
//! has closed. It is the only setting that is changed.
//!
//! Both PostgreSQL crates compile this file.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

/// The check's interval, where this crate sets it.
pub(crate) const INTERVAL: Duration = Duration::from_millis(10);
/// The time that a server process needs to exit, once it has seen its socket close.
pub(crate) const EXIT: Duration = Duration::from_millis(30);

/// Whether a pool's servers have the check.
#[derive(Debug, Default)]
pub(crate) struct Check {
    is_refused: AtomicBool,
}

impl Check {
    pub(crate) fn is_refused(&self) -> bool {
        self.is_refused.load(Relaxed)
    }

    /// Turns the check on for `scope`, which is `LOCAL` or `SESSION`. `None` once it has been refused.
    pub(crate) fn sql(&self, scope: &str) -> Option<String> {
        let millis = INTERVAL.as_millis();
        (!self.is_refused())
            .then(|| format!("SET {scope} client_connection_check_interval = {millis}"))
    }

    /// Takes the SQLSTATE with which [`Self::sql`] failed, and says whether the server lacks the check.
    pub(crate) fn note_failure(&self, code: &str) -> bool {
        // An unknown setting (before version 14), a value that the platform rules out (Windows), an
        // unsupported feature, no privilege, and a setting that cannot be changed.
        let is_refusal = matches!(code, "42704" | "22023" | "0A000" | "42501" | "55P02");
        if is_refusal && !self.is_refused.swap(true, Relaxed) {
            tracing::warn!(
                code,
                "the server refuses client_connection_check_interval, so closing a connection does \
                 not stop its statement; set a statement_timeout on the role"
            );
        }
        is_refusal
    }
}
