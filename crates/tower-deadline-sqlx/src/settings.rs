//! The two settings that make the server stop a statement, as SQL.
//!
//! The *check* is `client_connection_check_interval`: the server ends a statement whose socket has
//! closed. The *limit* is `statement_timeout`. Only `SET` and `SHOW` are used, since a `SELECT` would fix
//! a transaction's snapshot and forbid a later `SET TRANSACTION`.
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
const INTERVAL: Duration = Duration::from_millis(10);
/// The time that a server process needs to exit, once it has seen its socket close.
const EXIT: Duration = Duration::from_millis(30);
/// The longest wait for a server that was given a long interval by its owner.
const LONGEST_STOP: Duration = Duration::from_millis(250);
/// A limit that would run out later than this after the deadline is sent again.
const LATE: Duration = Duration::from_millis(50);

/// What a pool has learned about the check from its servers' answers.
#[derive(Debug, Default)]
pub(crate) struct Check {
    is_refused: AtomicBool,
    /// The interval that sessions start with. It is asked for only if the user relies on it.
    preset: OnceLock<Option<Duration>>,
}

impl Check {
    /// Gives one row of text for [`Self::note_preset`], on any version of the server.
    pub(crate) const ASK_PRESET: &str =
        "SELECT coalesce(current_setting('client_connection_check_interval', true), '0')";

    /// Whether sessions start with the check on. `None` until a server has been asked.
    pub(crate) fn is_preset(&self) -> Option<bool> {
        self.preset.get().map(Option::is_some)
    }

    pub(crate) fn note_preset(&self, shown: &str) {
        let interval = parse(shown);
        if self.preset.set(interval).is_ok() && interval.is_none() {
            tracing::warn!(
                "`rely_on_server_check` is ignored, since the server's \
                 client_connection_check_interval is off"
            );
        }
    }

    /// Turns the check on for `scope`, which is `LOCAL` or `SESSION`. Empty once it has been refused.
    pub(crate) fn sql(&self, scope: &str) -> String {
        if self.is_refused.load(Relaxed) {
            return String::new();
        }
        format!("SET {scope} client_connection_check_interval = {};", INTERVAL.as_millis())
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
                 not stop its statement; the crate's README says which limits remain"
            );
        }
        is_refusal
    }

    /// How long a statement may go on after its socket has closed.
    pub(crate) fn time_to_stop(&self) -> Duration {
        (self.preset.get().copied().flatten().unwrap_or(INTERVAL) + EXIT).min(LONGEST_STOP)
    }
}

/// The limit of one transaction. It never raises the session's own.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limit {
    deadline: Deadline,
    sent: Duration,
    own: Option<Duration>,
}

impl Limit {
    pub(crate) fn until(deadline: Deadline) -> Self {
        Self { deadline, sent: deadline.remaining(), own: None }
    }

    /// Sets the limit, and gives one row of text for [`Self::correction`].
    pub(crate) fn sql(&self) -> String {
        format!("SHOW statement_timeout; {}", self.set(Some(self.sent)))
    }

    /// What to send next if the session's own limit was stricter, or if the answer was slow, as after a
    /// wait inside a pooler.
    pub(crate) fn correction(&mut self, shown: &str) -> Option<String> {
        self.own = parse(shown);
        let left = self.deadline.remaining();
        (self.own.is_some_and(|own| own <= self.sent) || left + LATE < self.sent)
            .then(|| self.set(Some(left)))
    }

    /// What to send before a statement that has more time than the transaction began with. It is sent
    /// for each such statement, since a rollback to a savepoint undoes it.
    pub(crate) fn extension(&self, deadline: Option<Deadline>) -> Option<String> {
        deadline
            .is_none_or(|deadline| deadline > self.deadline)
            .then(|| self.set(deadline.map(Deadline::remaining)))
    }

    fn set(&self, left: Option<Duration>) -> String {
        // Rounded up, so that the deadline has passed here when the server gives up.
        let left = left.map(|it| it.as_millis() + 1).filter(|it| *it <= i32::MAX as u128);
        let least = left.into_iter().chain(self.own.map(|it| it.as_millis())).min();
        format!("SET LOCAL statement_timeout = {};", least.unwrap_or(0))
    }
}

/// Reads a time as `SHOW` writes it. Zero means that the setting is off.
fn parse(shown: &str) -> Option<Duration> {
    let number = shown.trim_end_matches(char::is_alphabetic);
    let unit = match &shown[number.len()..] {
        "s" => 1000,
        "min" => 60_000,
        "h" => 3_600_000,
        "d" => 86_400_000,
        _ => 1,
    };
    let count = number.parse::<u32>().ok().filter(|it| *it > 0)?;
    Some(Duration::from_millis(u64::from(count) * unit))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn set(millis: u32) -> Option<String> {
        Some(format!("SET LOCAL statement_timeout = {millis};"))
    }

    #[tokio::test(start_paused = true)]
    async fn a_limit_follows_the_deadline_and_never_raises_the_sessions_own() {
        let after = |seconds| Deadline::after(Duration::from_secs(seconds));
        let mut limit = Limit::until(after(90));
        assert_eq!(limit.correction("250ms"), set(250));
        assert_eq!(limit.correction("1min"), set(60_000));
        assert_eq!(limit.correction("2h"), None);
        assert_eq!(limit.extension(Some(after(90))), None);
        assert_eq!(limit.extension(Some(after(91))), set(91_001));
        assert_eq!(limit.extension(None), set(7_200_000));

        tokio::time::advance(Duration::from_secs(4)).await;
        assert_eq!(limit.correction("0"), set(86_001));
        assert_eq!(limit.extension(Some(after(100 * 86_400))), set(0));
    }
}
