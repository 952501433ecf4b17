//! One user's time with a connection, and the state in which it leaves it.

use std::{
    ops::{Deref, DerefMut},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use sqlx::{AssertSqlSafe, Executor, PgConnection, Postgres};
use tower_deadline::outbound::OutboundCall;

use crate::{DeadlinePool, Transaction, backend::Backend, cleanup, expired};

/// How a statement is stopped on the server.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Stop {
    Cancel(Backend),
    Limit { own_limit: Option<Duration> },
}

/// A connection whose statements obey the task's deadline. `&mut connection` is an `Executor`.
#[derive(Debug)]
pub struct Connection {
    /// Gone once a statement has been cut short.
    inner: Option<sqlx::pool::PoolConnection<Postgres>>,
    pub(crate) stop: Stop,
    pub(crate) pool: DeadlinePool,
    /// How many transactions and savepoints of this crate's are open.
    pub(crate) depth: usize,
    /// What has to be sent before anything else, for a transaction or a stream that was dropped.
    pub(crate) owed: String,
    /// The rows of a stream were left unread.
    pub(crate) is_unread: bool,
    /// A statement that is no plain query or write has run, and may have begun a transaction.
    pub(crate) is_by_hand: bool,
}

/// A [`Connection`] that goes back to its pool when it is dropped, once it is clean.
/// `&mut *connection` is an `Executor`.
#[derive(Debug)]
pub struct PoolConnection(pub(crate) Connection);

impl Deref for PoolConnection {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        &self.0
    }
}

impl DerefMut for PoolConnection {
    fn deref_mut(&mut self) -> &mut Connection {
        &mut self.0
    }
}

impl Connection {
    pub(crate) fn new(
        inner: sqlx::pool::PoolConnection<Postgres>,
        stop: Stop,
        pool: DeadlinePool,
    ) -> Self {
        Self {
            inner: Some(inner),
            stop,
            pool,
            depth: 0,
            owed: String::new(),
            is_unread: false,
            is_by_hand: false,
        }
    }

    /// Begins a transaction, or inside one a savepoint.
    ///
    /// # Errors
    ///
    /// The server's, or the expiry.
    pub async fn begin(&mut self) -> sqlx::Result<Transaction<'_>> {
        Transaction::begin_borrowed(self).await
    }

    /// Starts a statement under the current deadline.
    pub(crate) fn call(&self) -> sqlx::Result<OutboundCall> {
        self.pool.outbound.begin().map_err(expired)
    }

    pub(crate) fn driver(&mut self) -> sqlx::Result<&mut PgConnection> {
        let interrupted = || {
            sqlx::Error::InvalidArgument(
                "an earlier statement on this connection was cut short: take another from the pool"
                    .into(),
            )
        };
        self.inner.as_deref_mut().ok_or_else(interrupted)
    }

    /// Runs `work` on the driver's connection, which is given up if that is cut short.
    pub(crate) async fn run<T>(
        &mut self,
        call: &mut OutboundCall,
        work: impl for<'c> FnOnce(
            &'c mut PgConnection,
        ) -> futures_util::future::BoxFuture<'c, sqlx::Result<T>>,
    ) -> sqlx::Result<T> {
        call.check().map_err(expired)?;
        let (owed, is_waiting) = (std::mem::take(&mut self.owed), AtomicBool::new(true));
        let running = Running(self, &is_waiting);
        let driver = running.0.driver()?;
        let both = async {
            if !owed.is_empty() {
                driver.execute(AssertSqlSafe(owed)).await?;
            }
            Ok::<_, sqlx::Error>(work(driver).await)
        };
        // If what was owed fails, as by the error of an unread stream, a transaction is left open.
        let result = call.run(both).await.map_err(expired)??;
        is_waiting.store(false, Relaxed);
        running.0.is_unread = false;
        result
    }

    /// Sends one of this crate's own statements.
    pub(crate) async fn command(
        &mut self,
        call: &mut OutboundCall,
        sql: String,
    ) -> sqlx::Result<()> {
        self.run(call, |driver| driver.execute(AssertSqlSafe(sql))).await.map(drop)
    }

    /// Hands the connection to a task, which returns it to the pool if it is soon clean.
    fn clean_up(&mut self, may_be_running: bool) {
        let Some(connection) = self.inner.take() else { return };
        // The `BEGIN` spares the server's log a warning when there is no transaction. In one that has
        // failed it is an error, and the connection is closed.
        let last = match std::mem::take(&mut self.owed) {
            owed if !may_be_running && !self.is_by_hand => owed,
            owed if owed == "COMMIT;" => owed,
            _ => "BEGIN; ROLLBACK".to_owned(),
        };
        let cancel = match self.stop {
            Stop::Cancel(backend) => Some((self.pool.clone(), backend)),
            Stop::Limit { .. } => None,
        };
        cleanup::start(connection, last, may_be_running, cancel);
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        if self.is_unread || !self.owed.is_empty() || self.is_by_hand {
            self.clean_up(self.is_unread);
        }
    }
}

/// Gives the connection up if it is dropped while the flag says that the server is being waited for.
pub(crate) struct Running<'a>(pub(crate) &'a mut Connection, pub(crate) &'a AtomicBool);

impl Drop for Running<'_> {
    fn drop(&mut self) {
        if self.1.load(Relaxed) {
            self.0.owed.clear();
            self.0.clean_up(true);
        }
    }
}
