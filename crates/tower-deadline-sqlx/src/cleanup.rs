//! Stopping a statement that nobody waits for, and deciding whether its connection can be reused.

use std::time::Duration;

use futures_util::future::{Either, select};
use sqlx::{AssertSqlSafe, Executor, Postgres, pool::PoolConnection};
use tokio::{runtime::Handle, sync::oneshot, time::timeout};

use crate::{DeadlinePool, backend::Backend};

/// A statement that ends within this is cheaper to wait for than a cancel and a new connection.
const GRACE: Duration = Duration::from_millis(10);
/// The server ignores a cancel that arrives before its statement, so they are repeated. Each try is
/// given twice as long as the last, about 13 s in all.
const FIRST_TRY: Duration = Duration::from_millis(100);
const TRIES: u32 = 7;
/// The wait for a cancel, or for an answer that no statement should be holding up.
const PATIENCE: Duration = Duration::from_secs(5);

/// Sends `last`, and returns the connection to its pool if that soon succeeds. Otherwise it is closed, after
/// a `cancel` if there can be one. It keeps its place in the pool until then, which limits these tasks.
pub(crate) fn start(
    connection: PoolConnection<Postgres>,
    last: String,
    may_be_running: bool,
    cancel: Option<(DeadlinePool, Backend)>,
) {
    let mut suspect = Suspect(Some(connection));
    let Ok(runtime) = Handle::try_current() else { return };
    let patience = if may_be_running && last != "COMMIT;" { GRACE } else { PATIENCE };
    let (waiting, given_up) = oneshot::channel::<()>();
    // Statements run in order, so once this is answered, an interrupted one has ended.
    let send = async move {
        let driver = &mut **suspect.0.as_mut()?;
        let answer = driver.execute(AssertSqlSafe(last));
        let is_clean = matches!(select(answer, given_up).await, Either::Left((Ok(_), _)));
        is_clean.then_some(suspect)
    };
    // sqlx discards unread rows without yielding, for as long as they arrive faster than it reads them.
    let mut idle = match may_be_running {
        true => runtime.clone().spawn_blocking(move || runtime.block_on(send)),
        false => runtime.spawn(send),
    };
    // A shutdown that waits for the request waits for this too.
    tower_deadline::spawn(async move {
        let _waiting = waiting;
        if let Ok(clean) = timeout(patience, &mut idle).await {
            // No cancel is under way, so the pool can have it back.
            return drop(clean.ok().flatten().and_then(|mut it| it.0.take()));
        }
        let Some((pool, backend)) = cancel else { return };
        for attempt in 0..TRIES {
            let _ = timeout(PATIENCE, pool.cancel(backend)).await;
            // A cancel may still be on its way, so the connection is not used again.
            if timeout(FIRST_TRY * 2u32.pow(attempt), &mut idle).await.is_ok() {
                return;
            }
        }
    });
}

/// A connection that is closed when dropped, and not returned to the pool.
struct Suspect(Option<PoolConnection<Postgres>>);

impl Drop for Suspect {
    fn drop(&mut self) {
        drop(self.0.take().map(PoolConnection::detach));
    }
}
