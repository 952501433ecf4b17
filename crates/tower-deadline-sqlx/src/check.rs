//! The *check* is `client_connection_check_interval`, with which a server ends a statement whose socket
//! has closed. Where a server refuses it, a *limit* stands in: `statement_timeout`, set for one transaction.
//!
//! Both PostgreSQL crates compile this file.

use std::{
    sync::{
        OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use tower_deadline::Deadline;

/// The check's interval, where this crate sets it.
pub(crate) const INTERVAL: Duration = Duration::from_millis(10);
/// A limit is this much later than its deadline, so that the next statement has time to replace it.
const SLACK: Duration = Duration::from_millis(100);

/// Whether a pool's servers have the check.
#[derive(Debug, Default)]
pub(crate) struct Check {
    is_refused: AtomicBool,
    /// A pooler in statement mode allows none. This is tried once the check has been refused.
    pub(crate) allows_transactions: OnceLock<bool>,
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
                 not stop its statement; falling back to cancels or statement_timeout"
            );
        }
        is_refusal
    }
}

/// Limits the open transaction's next statement to `deadline`, or with none, lifts an earlier limit.
///
/// The user's own timeout stays if it is stricter. It is the current one, unless that is still what was
/// applied here. Both are noted in settings, so that they roll back with a savepoint as the timeout does.
pub(crate) fn limit_sql(deadline: Option<Deadline>) -> String {
    let millis = deadline.map(|it| it.remaining().saturating_add(SLACK).as_millis());
    let limit = match millis.and_then(|it| i32::try_from(it).ok()) {
        Some(it) => {
            format!("CASE WHEN own::interval BETWEEN '1ms' AND '{it}ms' THEN own ELSE '{it}' END")
        }
        None => "own".into(),
    };
    format!(
        "SELECT set_config('tower_deadline.own', own, true), \
         set_config('tower_deadline.applied', set_config('statement_timeout', {limit}, true), true) \
         FROM (SELECT CASE current_setting('statement_timeout') \
         WHEN current_setting('tower_deadline.applied', true) \
         THEN current_setting('tower_deadline.own', true) \
         ELSE current_setting('statement_timeout') END AS own OFFSET 0) AS setting"
    )
}
