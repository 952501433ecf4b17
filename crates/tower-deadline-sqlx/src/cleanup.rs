//! Stopping a statement that nobody waits for, and deciding whether its connection can be reused.

use std::time::Duration;

use sqlx::Connection as _;
use tokio::{
    runtime::Handle,
    time::{sleep, timeout},
};

use crate::session::Session;

/// A close keeps a place in the pool for about this long, so a statement that ends sooner is cheaper to
/// wait for.
const GRACE: Duration = Duration::from_millis(40);
/// The wait for a rollback, which no statement is holding up.
const PATIENCE: Duration = Duration::from_secs(5);

/// Returns the connection to its pool if its statement soon ends, and otherwise closes it. It keeps its
/// place in the pool until the server has stopped, which also limits the number of these tasks.
pub(crate) fn start(session: Session, was_cut_short: bool) {
    let mut suspect = Suspect(Some(session));
    if Handle::try_current().is_err() {
        return;
    }
    // A shutdown that waits for the request waits for this too.
    tower_deadline::spawn(async move {
        let Some(session) = &mut suspect.0 else { return };
        let is_clean = (!was_cut_short || ends_soon(session).await)
            && matches!(timeout(PATIENCE, session.reset()).await, Ok(Ok(())));
        if let Some(session) = suspect.0.take().filter(|_| !is_clean) {
            let Session { driver, place: _place, pool, .. } = session;
            // No goodbye is sent. A pooler that holds a statement back sees that its client has gone
            // only if the close is the next thing that it reads.
            drop(driver.detach());
            sleep(pool.check().time_to_stop()).await;
        }
    });
}

/// Waits for the statement's end, without sending anything behind it.
async fn ends_soon(session: &mut Session) -> bool {
    // sqlx discards rows without yielding, so no timer could end a wait for many of them.
    if session.is_unread {
        return false;
    }
    let end = async {
        loop {
            match session.driver.flush().await {
                Err(sqlx::Error::Database(_)) => {}
                result => break result.is_ok(),
            }
        }
    };
    timeout(GRACE, end).await.unwrap_or(false)
}

/// Closes the connection if the task is dropped, so that the pool does not get it back.
struct Suspect(Option<Session>);

impl Drop for Suspect {
    fn drop(&mut self) {
        drop(self.0.take().map(|session| session.driver.detach()));
    }
}
