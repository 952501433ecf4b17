//! One user's time with a connection, and the state in which it leaves it.

use std::sync::{
    Mutex, PoisonError,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use deadpool_postgres::Object;
use tokio_postgres::CancelToken;
use tower_deadline::outbound::Outbound;

use crate::{
    Error,
    cleanup::{Cancel, Cleanup},
};

pub(crate) struct Session {
    outbound: Outbound,
    cancel: Cancel,
    token: CancelToken,
    /// A transaction may be open that no guard of the driver's will roll back.
    needs_rollback: AtomicBool,
    /// Set by the first statement that is cut short.
    cleanup: Mutex<Option<Cleanup>>,
}

impl Session {
    pub(crate) fn new(outbound: Outbound, cancel: Cancel, token: CancelToken) -> Self {
        Self {
            outbound,
            cancel,
            token,
            needs_rollback: AtomicBool::new(false),
            cleanup: Mutex::new(None),
        }
    }

    /// Runs `statement` under the deadline. If it is cut short, for any reason, the cleanup starts.
    pub(crate) async fn run<T, E>(
        &self,
        statement: impl Future<Output = Result<T, E>>,
    ) -> Result<T, Error>
    where
        Error: From<E>,
    {
        // The refused statement may be the one that would have ended a transaction.
        let refused = |_: &_| self.roll_back_at_end();
        let mut call = self.outbound.begin().inspect_err(refused).map_err(Error::Deadline)?;
        if self.cleanup.lock().unwrap_or_else(PoisonError::into_inner).is_some() {
            return Err(Error::Interrupted);
        }
        call.propagate().inspect_err(refused).map_err(Error::Deadline)?;
        let running = Running(self);
        let result = call.run(statement).await.map_err(Error::Deadline)?;
        std::mem::forget(running);
        Ok(result?)
    }

    pub(crate) fn roll_back_at_end(&self) {
        self.needs_rollback.store(true, Relaxed);
    }

    /// Returns `connection` to the pool, by way of the cleanup if it needs one.
    pub(crate) fn release(&mut self, connection: Object) {
        let cleanup = self.cleanup.get_mut().unwrap_or_else(PoisonError::into_inner).take();
        let cleanup =
            cleanup.or_else(|| self.needs_rollback.load(Relaxed).then(|| Cleanup::start(None)));
        if let Some(cleanup) = cleanup {
            cleanup.take_over(connection);
        }
    }
}

/// A statement that the server may be working on.
struct Running<'a>(&'a Session);

impl Drop for Running<'_> {
    fn drop(&mut self) {
        let Session { cancel, token, cleanup, .. } = self.0;
        let start = || Cleanup::start(Some((cancel.clone(), token.clone())));
        cleanup.lock().unwrap_or_else(PoisonError::into_inner).get_or_insert_with(start);
    }
}
