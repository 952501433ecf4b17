//! Stopping a statement that nobody waits for, and deciding whether its connection can be reused.

use std::{
    pin::{Pin, pin},
    sync::Arc,
    time::Duration,
};

use deadpool_postgres::Object;
use tokio::{runtime::Handle, sync::oneshot, time::timeout};
use tokio_postgres::CancelToken;

/// A statement that ends within this is cheaper to wait for than a cancel and a new connection.
const GRACE: Duration = Duration::from_millis(10);
/// The server ignores a cancel that arrives before its statement, so they are repeated. Each try is
/// given twice as long as the last, about 13 s in all.
const FIRST_TRY: Duration = Duration::from_millis(100);
const TRIES: u32 = 7;

pub(crate) type Cancel =
    Arc<dyn Fn(CancelToken) -> Pin<Box<dyn Future<Output = ()> + Send>> + Send + Sync>;

/// A task that waits to be given the connection, and holds its place in the pool until the server
/// has stopped. So the pool's size also limits how many such tasks there are.
pub(crate) struct Cleanup(oneshot::Sender<Suspect>);

impl Cleanup {
    /// With `cancel`, a statement is running.
    pub(crate) fn start(cancel: Option<(Cancel, CancelToken)>) -> Self {
        let (sender, connection) = oneshot::channel();
        if Handle::try_current().is_ok() {
            // A shutdown that waits for the request waits for this too.
            tower_deadline::spawn(clean(connection, cancel));
        }
        Self(sender)
    }

    pub(crate) fn take_over(self, connection: Object) {
        // If the task has given up, this closes the connection.
        let _ = self.0.send(Suspect(Some(connection)));
    }
}

/// A connection that is closed when dropped, and not returned to the pool.
struct Suspect(Option<Object>);

impl Drop for Suspect {
    fn drop(&mut self) {
        drop(self.0.take().map(Object::take));
    }
}

async fn clean(connection: oneshot::Receiver<Suspect>, cancel: Option<(Cancel, CancelToken)>) {
    // Statements run in order, so once this is answered, the interrupted one has ended. The
    // `BEGIN` spares the server's log a warning when there is no transaction. In one that has failed
    // it is an error, and the connection is closed.
    let mut idle = pin!(async {
        let suspect = connection.await.ok()?;
        suspect.0.as_ref()?.batch_execute("BEGIN; ROLLBACK").await.ok()?;
        Some(suspect)
    });
    let patience = if cancel.is_some() { GRACE } else { FIRST_TRY * 2u32.pow(TRIES) };
    if let Ok(suspect) = timeout(patience, &mut idle).await {
        // No cancel is under way, so the pool can have it back.
        return drop(suspect.and_then(|mut suspect| suspect.0.take()));
    }
    let Some((cancel, token)) = cancel else {
        return;
    };
    for attempt in 0..TRIES {
        cancel(token.clone()).await;
        // The server does not say when it has acted on a cancel, so the connection is not reused.
        if timeout(FIRST_TRY * 2u32.pow(attempt), &mut idle).await.is_ok() {
            return;
        }
    }
}
