//! One checkout of a connection: turning the check on, and what its user has left unfinished.
//!
//! Nothing here watches the deadline, and any of these futures may be dropped midway.

use std::{
    fmt, mem,
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use async_stream::stream;
use futures_util::{TryStreamExt, stream::BoxStream};
use sqlx::{
    AssertSqlSafe, Connection as _, Either, Executor, PgConnection, Postgres, Row, SqlStr,
    pool::PoolConnection,
    postgres::{PgQueryResult, PgRow, PgTransactionManager},
};
use sqlx_core::transaction::TransactionManager;
use tokio::{sync::OwnedSemaphorePermit, task::coop::consume_budget};
use tower_deadline::Deadline;

use crate::{DeadlinePool, check::limit_sql, kind::Kind, limit, statement::Statement};

/// A row, or the end of a statement.
pub(crate) type Step = Either<PgQueryResult, PgRow>;

/// The interval that sessions start with. Unlike `SHOW`, it ignores what a pooler's other clients have set.
const ASK_PRESET: &str = "SELECT reset_val FROM pg_catalog.pg_settings \
                          WHERE name = 'client_connection_check_interval'";
/// A longer interval would stop statements too late, so it is overridden.
const LONGEST_PRESET: u64 = 100;

/// A statement that has begun to answer, and whose end has not been read. It is kept when its reader
/// leaves, since sqlx's own way of discarding rows does not yield, and so no timer could end it.
pub(crate) struct Unread {
    /// The mutex only makes this `Sync`.
    steps: Mutex<BoxStream<'static, sqlx::Result<Step>>>,
    pub(crate) deadline: Option<Deadline>,
    pub(crate) is_select: bool,
}

impl fmt::Debug for Unread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Unread").finish_non_exhaustive()
    }
}

#[derive(Debug)]
pub(crate) struct Session {
    /// Shared only with the stream of the running statement.
    driver: Arc<tokio::sync::Mutex<PoolConnection<Postgres>>>,
    place: OwnedSemaphorePermit,
    pub(crate) pool: DeadlinePool,
    pub(crate) unread: Option<Unread>,
    /// A step has not returned, so the server may be working on it.
    pub(crate) is_waiting: bool,
    /// The work of `run` was cut short. It may hold a session's lock, or be in a `COPY`, of which sqlx keeps
    /// no count. So the connection is not reused.
    pub(crate) is_spoiled: bool,
    /// Transactions that were dropped while a statement was under way. Their rollbacks wait for its end: if a
    /// close comes between two pipelined answers, PgBouncer 1.18 gives the second to another client.
    pub(crate) rollbacks: usize,
    /// The user's own SQL may have begun a transaction.
    is_by_hand: bool,
    /// The check has been turned on, for the session or for the open transaction.
    is_checked: bool,
    /// The open transaction has been given a limit.
    is_limited: bool,
}

impl Session {
    pub(crate) fn new(
        driver: PoolConnection<Postgres>,
        place: OwnedSemaphorePermit,
        pool: DeadlinePool,
    ) -> Self {
        Self {
            driver: Arc::new(driver.into()),
            place,
            pool,
            unread: None,
            is_waiting: false,
            is_spoiled: false,
            rollbacks: 0,
            is_by_hand: false,
            is_checked: false,
            is_limited: false,
        }
    }

    /// Only for use while there is nothing `unread`, as after [`Self::settle`].
    pub(crate) fn driver(&mut self) -> &mut PgConnection {
        Arc::get_mut(&mut self.driver).expect("no statement has the driver").get_mut()
    }

    /// Whether the pool can have the connection back as it is.
    pub(crate) fn is_clean(&self) -> bool {
        !self.is_busy() && !self.is_by_hand && !self.is_spoiled && self.rollbacks == 0
    }

    fn is_busy(&self) -> bool {
        self.is_waiting || self.unread.is_some()
    }

    /// Makes sure that the server will stop the next statement if the socket closes, or else, in a
    /// transaction, at `deadline`.
    pub(crate) async fn before(
        &mut self,
        kind: Kind,
        deadline: Option<Deadline>,
    ) -> sqlx::Result<()> {
        self.settle().await?;
        if !self.is_checked {
            self.send_check("SESSION").await?;
        }
        self.is_checked = !kind.may_reset;
        self.is_by_hand |= kind.may_begin;
        if self.pool.check().is_refused() && self.depth() > 0 {
            // Setting a limit takes the transaction's snapshot, so the first waits for a query, which
            // would take it anyway. `SET TRANSACTION` and `LOCK` need to come before that.
            self.is_limited |= kind.is_query && deadline.is_some();
            if self.is_limited {
                self.set(limit_sql(deadline)).await?;
            }
        }
        Ok(())
    }

    /// Sends `statement`, and reads its first step. Until then it is not kept, so that a statement that is
    /// dropped while it is being prepared never runs.
    pub(crate) async fn start(
        &mut self,
        statement: Statement,
        kind: Kind,
        deadline: Option<Deadline>,
    ) -> sqlx::Result<Option<Step>> {
        let needs_transaction = self.pool.check().allows_transactions.get() == Some(&true)
            && kind.is_query
            && !self.is_by_hand
            && self.depth() == 0;
        let mut driver = self.driver.clone().try_lock_owned().expect("no statement has the driver");
        let unread = |steps, is_select| Unread { steps: Mutex::new(steps), deadline, is_select };
        if let Some(deadline) = deadline.filter(|_| needs_transaction) {
            // Its task has the connection, so not even a flood of rows can be stopped by a close.
            self.unread = Some(unread(limit::run(driver, statement, deadline), false));
            return self.next().await;
        }
        let mut steps: BoxStream<'static, _> = Box::pin(stream! {
            for await step in driver.fetch_many(statement) {
                yield step;
            }
        });
        let first = steps.try_next().await?;
        self.unread = first.is_some().then(|| unread(steps, kind.is_select));
        Ok(first)
    }

    /// Reads a further step of the statement.
    pub(crate) async fn next(&mut self) -> sqlx::Result<Option<Step>> {
        let Some(Unread { steps, .. }) = &mut self.unread else { return Ok(None) };
        let next = steps.get_mut().unwrap_or_else(PoisonError::into_inner).try_next().await;
        if !matches!(next, Ok(Some(_))) {
            self.unread = None;
        }
        next
    }

    /// Waits for what was dropped. As in sqlx, its error is returned to the next statement.
    pub(crate) async fn settle(&mut self) -> sqlx::Result<()> {
        while self.next().await?.is_some() {
            consume_budget().await;
        }
        self.driver().flush().await?;
        (0..mem::take(&mut self.rollbacks)).for_each(|_| self.start_rollback());
        self.driver().flush().await
    }

    /// Begins a transaction or a savepoint. sqlx counts them, so that its own nest inside.
    pub(crate) async fn begin(&mut self, sql: Option<SqlStr>) -> sqlx::Result<()> {
        self.settle().await?;
        self.is_limited &= self.depth() > 0;
        // If this is dropped or fails, sqlx rolls back.
        PgTransactionManager::begin(self.driver(), sql).await
    }

    /// Turns the check on inside a new transaction, where a pooler cannot part it from the statements.
    /// `false` if the server refuses, which fails the transaction.
    pub(crate) async fn check_transaction(&mut self) -> sqlx::Result<bool> {
        if self.depth() > 1 {
            return Ok(true);
        }
        self.is_checked = self.send_check("LOCAL").await?;
        Ok(self.is_checked)
    }

    /// Ends the innermost transaction or savepoint. After a failure, the caller queues a rollback.
    pub(crate) async fn end(&mut self, commits: bool) -> sqlx::Result<()> {
        self.settle().await?;
        let is_outermost = self.depth() == 1;
        self.is_checked &= !is_outermost;
        let result = match commits {
            true => PgTransactionManager::commit(self.driver()).await,
            false => PgTransactionManager::rollback(self.driver()).await,
        };
        // A failed `COMMIT` has ended the transaction, but sqlx still counts it, and only a rollback
        // corrects that. With nothing to roll back, the server would log a warning.
        if result.is_err() && is_outermost {
            let _ = self.driver().execute("BEGIN").await;
        }
        result
    }

    /// Rolls the innermost transaction or savepoint back, when the connection is next used.
    pub(crate) fn queue_rollback(&mut self) {
        if self.is_busy() { self.rollbacks += 1 } else { self.start_rollback() }
    }

    fn start_rollback(&mut self) {
        PgTransactionManager::start_rollback(self.driver());
        self.is_checked &= self.depth() > 0;
    }

    /// Leaves a settled session in no transaction.
    pub(crate) async fn reset(&mut self) -> sqlx::Result<()> {
        while self.depth() > 0 {
            PgTransactionManager::rollback(self.driver()).await?;
        }
        if self.is_by_hand {
            // The `BEGIN` spares the server's log a warning when there is nothing to roll back.
            self.driver().execute("BEGIN; ROLLBACK").await?;
        }
        Ok(())
    }

    /// Closes the connection, and returns its place in the pool.
    pub(crate) fn close(self) -> OwnedSemaphorePermit {
        drop(self.unread);
        // No goodbye is sent. A pooler that holds a statement back sees that its client has gone only
        // if the close is the next thing that it reads.
        drop(Arc::into_inner(self.driver).map(|it| it.into_inner().detach()));
        self.place
    }

    fn depth(&mut self) -> usize {
        PgTransactionManager::get_transaction_depth(self.driver())
    }

    /// Finds out, once for the pool, what its servers allow. `false` if that has cost the connection.
    pub(crate) async fn explore(&mut self) -> sqlx::Result<bool> {
        if self.pool.preset().get().is_none() {
            let millis = match self.driver().fetch_optional(ASK_PRESET).await {
                Ok(row) => row.and_then(|it| it.try_get::<&str, _>(0).ok()?.parse().ok()),
                Err(sqlx::Error::Database(_)) => None,
                Err(error) => return Err(error),
            };
            let millis = millis.filter(|it| (1..=LONGEST_PRESET).contains(it));
            if millis.is_none() {
                self.send_check("SESSION").await?;
                self.is_checked = true;
            }
            let _ = self.pool.preset().set(millis.map(Duration::from_millis));
        }
        if self.pool.check().is_refused() && self.pool.check().allows_transactions.get().is_none() {
            let tried = async { self.driver().begin().await?.rollback().await };
            let is_allowed = match tried.await {
                Err(sqlx::Error::Database(_)) => false,
                result => result.map(|()| true)?,
            };
            let _ = self.pool.check().allows_transactions.set(is_allowed);
            return Ok(is_allowed);
        }
        Ok(true)
    }

    /// Turns the check on for `scope`, unless it is preset. `false` if the server refuses.
    async fn send_check(&mut self, scope: &str) -> sqlx::Result<bool> {
        if let Some(Some(_)) = self.pool.preset().get() {
            return Ok(true);
        }
        let Some(sql) = self.pool.check().sql(scope) else { return Ok(true) };
        let Err(error) = self.set(sql).await else { return Ok(true) };
        match error.as_database_error().and_then(|it| it.code()).as_deref() {
            Some(code) if self.pool.check().note_failure(code) => Ok(false),
            _ => Err(error),
        }
    }

    /// Changes a setting, unless the transaction has failed. The user's statement may be the rollback.
    async fn set(&mut self, sql: String) -> sqlx::Result<()> {
        match self.driver().execute(AssertSqlSafe(sql)).await {
            Err(sqlx::Error::Database(error)) if error.code().as_deref() == Some("25P02") => Ok(()),
            result => result.map(drop),
        }
    }
}
