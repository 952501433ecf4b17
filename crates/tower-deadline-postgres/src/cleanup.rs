//! Stopping a statement that nobody waits for, and deciding whether its connection can be reused.

use std::{future::pending, pin::pin, sync::Arc, time::Duration};

use deadpool_postgres::Object;
use futures_util::future::{BoxFuture, Either, select};
use tokio::{
    runtime::Handle,
    sync::oneshot,
    time::{Instant, sleep, sleep_until, timeout, timeout_at},
};
use tokio_postgres::CancelToken;

use crate::check::INTERVAL;

/// A statement that ends within this of its expiry is cheaper to wait for than a new connection.
pub(crate) const AFTER_EXPIRY: Duration = Duration::from_millis(10);
/// The same for a statement that was only dropped, from the drop of its client.
pub(crate) const AFTER_DROP: Duration = Duration::from_millis(40);
/// A cancel is lost if it arrives before its statement, or at another server of the same address, so they
/// are repeated. Each try is given twice as long as the last, about 13 s in all.
const FIRST_TRY: Duration = Duration::from_millis(100);
const TRIES: u32 = 7;
/// The time that a server process needs to exit, once it has seen its socket close.
const EXIT: Duration = Duration::from_millis(30);
/// The wait for a rollback, which no statement is holding up.
const PATIENCE: Duration = Duration::from_secs(5);

pub(crate) type Cancel = Arc<dyn Fn(CancelToken) -> BoxFuture<'static, ()> + Send + Sync>;

/// What the cleanup does. Each way ends with closing the connection, unless a rollback is answered first.
pub(crate) enum Plan {
    /// No statement is running.
    RollBack,
    /// The statement cannot safely be stopped, or may still have a reader, so it keeps its place in the pool
    /// until it ends.
    Wait,
    /// The statement gets a moment to end, and is then cancelled.
    Cancel { grace: Duration, cancel: Cancel, token: CancelToken, has_check: bool },
    /// Nothing is sent behind the statement, since that would hide the close from a pooler that holds it back.
    Close,
}

/// A task that waits to be given the connection, and holds its place in the pool until it is done with
/// it. So the pool's size also limits how many such tasks there are.
pub(crate) struct Cleanup(oneshot::Sender<Suspect>);

impl Cleanup {
    pub(crate) fn start(plan: Plan) -> Self {
        let (sender, connection) = oneshot::channel();
        if Handle::try_current().is_ok() {
            // A shutdown that waits for the request waits for this too.
            tower_deadline::spawn(async move {
                if !clean(connection, plan).await {
                    sleep(INTERVAL + EXIT).await;
                }
            });
        }
        Self(sender)
    }

    pub(crate) fn take_over(self, connection: Object, is_reusable: bool) {
        // If the task has given up, this closes the connection.
        let _ = self.0.send(Suspect { connection: Some(connection), is_reusable });
    }
}

/// A connection that is closed when dropped, and not returned to the pool.
struct Suspect {
    connection: Option<Object>,
    /// The pool can have it back once a rollback has been answered.
    is_reusable: bool,
}

impl Drop for Suspect {
    fn drop(&mut self) {
        drop(self.connection.take().map(Object::take));
    }
}

/// Says whether the statement is known to have ended.
async fn clean(connection: oneshot::Receiver<Suspect>, plan: Plan) -> bool {
    let patience = match plan {
        Plan::Close => return false,
        Plan::Wait => Duration::MAX,
        Plan::RollBack => PATIENCE,
        Plan::Cancel { grace, .. } => grace,
    };
    let (on_release, released) = oneshot::channel();
    // Statements run in order, so once this is answered, the interrupted one has ended. The
    // `BEGIN` spares the server's log a warning when there is no transaction. In one that has failed
    // it is an error, and the connection is closed.
    let mut idle = pin!(async {
        let suspect = connection.await.ok()?;
        let _ = on_release.send(());
        suspect.connection.as_ref()?.batch_execute("BEGIN; ROLLBACK").await.ok()?;
        Some(suspect)
    });
    if let Ok(suspect) = timeout(patience, &mut idle).await {
        // No cancel is under way, so the pool can have it back.
        drop(suspect.filter(|it| it.is_reusable).and_then(|mut it| it.connection.take()));
        return true;
    }
    let Plan::Cancel { cancel, token, has_check, .. } = plan else { return false };
    let cancels = pin!(async {
        for attempt in 0..TRIES {
            let next = Instant::now() + FIRST_TRY * 2u32.pow(attempt);
            let _ = timeout_at(next, cancel(token.clone())).await;
            sleep_until(next).await;
        }
    });
    // A close reaches the right server for certain, but has to wait until the user drops the client.
    let time_to_close = pin!(async {
        let _ = released.await;
        if has_check { sleep(FIRST_TRY).await } else { pending().await }
    });
    // The server does not say when it has acted on a cancel, so the connection is not reused.
    matches!(select(idle, select(time_to_close, cancels)).await, Either::Left(_))
}
