//! Stopping a statement that nobody waits for, and deciding whether its connection can be reused.

use std::time::Duration;

use tokio::{
    runtime::Handle,
    task::coop::consume_budget,
    time::{sleep, timeout},
};

use crate::{check::INTERVAL, session::Session};

/// A statement that ends within this is cheaper to wait for than a new connection. A longer wait lowers
/// what a full pool serves, as `benches/goodput.rs` shows.
const GRACE: Duration = Duration::from_millis(10);
/// A `SELECT` is stopped once this many rows have been discarded. One that writes returns far fewer.
const FLOOD: usize = 100_000;
/// The wait for a rollback, which no statement is holding up.
const PATIENCE: Duration = Duration::from_secs(5);

/// Returns the connection to its pool if its statement ends in time, and otherwise closes it. It keeps its
/// place in the pool until the server has checked, which also limits the number of these tasks.
pub(crate) fn start(session: Session) {
    let mut suspect = Suspect(Some(session));
    if Handle::try_current().is_err() {
        return;
    }
    // A shutdown that waits for the request waits for this too.
    tower_deadline::spawn(async move {
        let Some(session) = &mut suspect.0 else { return };
        // The reset makes these, so that they do not count as the statement's time.
        session.rollbacks = 0;
        // A wait would send what the work of `run` has queued, such as a rollback behind its `COMMIT`.
        let closes_at_once = session.is_spoiled
            && session.is_waiting
            && session.unread.is_none()
            && !session.pool.check().is_refused();
        let is_clean = !closes_at_once
            && timeout(time_to_end(session), ends(session)).await.unwrap_or(false)
            && !session.is_spoiled
            && matches!(timeout(PATIENCE, session.reset()).await, Ok(Ok(())));
        if let Some(session) = suspect.0.take().filter(|_| !is_clean) {
            let interval = session.pool.preset().get().copied().flatten().unwrap_or(INTERVAL);
            let _place = session.close();
            sleep(interval).await;
        }
    });
}

/// How long the statement is waited for.
fn time_to_end(session: &Session) -> Duration {
    match &session.unread {
        // A close would not stop it, and would let the pool start another beside it.
        _ if session.pool.check().is_refused() => Duration::MAX,
        // Its reader may have acted on its rows, and any statement can be a write that has yet to commit.
        Some(unread) => unread.deadline.map_or(Duration::MAX, |it| it.remaining().max(GRACE)),
        None if session.is_waiting => GRACE,
        // Only a stream that the work of `run` has dropped can be left.
        None => Duration::MAX,
    }
}

/// Waits for the statement's end. `false` if the connection is broken, or flooded with rows.
async fn ends(session: &mut Session) -> bool {
    let mut discarded = 0;
    while session.unread.as_ref().is_some_and(|it| it.is_select) {
        if discarded == FLOOD {
            return false;
        }
        let _ = session.next().await;
        discarded += 1;
        consume_budget().await;
    }
    loop {
        match session.settle().await {
            Err(sqlx::Error::Database(_)) => {}
            result => return result.is_ok(),
        }
    }
}

/// Closes the connection if the task is dropped, so that the pool does not get it back.
struct Suspect(Option<Session>);

impl Drop for Suspect {
    fn drop(&mut self) {
        drop(self.0.take().map(Session::close));
    }
}
