//! One checkout of a connection: what is sent around the user's statements, and what is left open.
//!
//! Nothing here watches the deadline. Any of these futures may be dropped midway, after which only
//! [`Session::reset`] is called.

use futures_util::TryStreamExt;
use sqlx::{
    AssertSqlSafe, Connection as _, Executor, Postgres, Row, SqlStr, pool::PoolConnection,
    postgres::PgTransactionManager,
};
use sqlx_core::transaction::TransactionManager;
use tokio::sync::OwnedSemaphorePermit;
use tower_deadline::Deadline;

use crate::{
    DeadlinePool,
    kind::Kind,
    settings::{Check, Limit},
};

/// The transaction that the server is in, once it has read all that was sent.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Open {
    Nothing,
    /// A transaction of this crate's around one statement. It keeps the settings and the statement on
    /// one server process, which a pooler does not otherwise do.
    Wrapper,
    /// A [`Transaction`](crate::Transaction).
    Transaction,
}

#[derive(Debug)]
pub(crate) struct Session {
    pub(crate) driver: PoolConnection<Postgres>,
    pub(crate) place: OwnedSemaphorePermit,
    pub(crate) pool: DeadlinePool,
    pub(crate) open: Open,
    /// The user's own SQL may have begun a transaction.
    pub(crate) is_by_hand: bool,
    /// A statement has begun to send rows, and its end has not been read.
    pub(crate) is_unread: bool,
    /// The error of a stream that was dropped before it. As in sqlx, the next statement returns it.
    pub(crate) unseen: Option<sqlx::Error>,
    /// The check has been turned on for the whole session.
    is_checked: bool,
    /// That of the open transaction.
    limit: Option<Limit>,
}

impl Session {
    pub(crate) fn new(
        driver: PoolConnection<Postgres>,
        place: OwnedSemaphorePermit,
        pool: DeadlinePool,
    ) -> Self {
        Self {
            driver,
            place,
            pool,
            open: Open::Nothing,
            is_by_hand: false,
            is_unread: false,
            unseen: None,
            is_checked: false,
            limit: None,
        }
    }

    /// Makes sure that the server will stop the next statement if the socket closes.
    pub(crate) async fn before(
        &mut self,
        kind: Kind,
        deadline: Option<Deadline>,
    ) -> sqlx::Result<()> {
        self.settle().await?;
        if self.open == Open::Transaction {
            return self.extend_limit(deadline).await;
        }
        if !self.is_preset().await? {
            if matches!(kind, Kind::Query | Kind::Write) && !self.is_by_hand {
                self.open = Open::Wrapper;
                while !self.send_settings("BEGIN;", deadline).await? {
                    self.send("ROLLBACK").await?;
                }
            } else if !self.is_checked {
                self.send_check(self.pool.check().sql("SESSION")).await?;
                self.is_checked = true;
            }
        }
        self.is_by_hand |= kind == Kind::Control;
        Ok(())
    }

    /// Ends the wrapper, if there is one, as befits the `result` of its statement.
    pub(crate) async fn after<T>(&mut self, result: sqlx::Result<T>) -> sqlx::Result<T> {
        self.is_unread = false;
        if self.open != Open::Wrapper {
            return result;
        }
        // After an error sqlx has yet to read the statement's end, and sends nothing until then.
        let ended = self.driver.flush().await;
        let result = result.and_then(|value| ended.map(|()| value));
        self.open = Open::Nothing;
        let ended = self.send(if result.is_ok() { "COMMIT" } else { "ROLLBACK" }).await;
        result.and_then(|value| ended.map(|_| value))
    }

    /// Finishes what a dropped stream or transaction has left.
    async fn settle(&mut self) -> sqlx::Result<()> {
        let read = self.driver.flush().await;
        let result = self.unseen.take().map_or(read, Err);
        self.after(result).await
    }

    /// Begins a transaction or a savepoint. sqlx counts them, so that its own nest inside.
    pub(crate) async fn begin(
        &mut self,
        sql: Option<SqlStr>,
        deadline: Option<Deadline>,
    ) -> sqlx::Result<()> {
        self.settle().await?;
        if self.open == Open::Transaction {
            return PgTransactionManager::begin(&mut self.driver, sql).await;
        }
        let is_preset = self.is_preset().await?;
        self.limit = None;
        loop {
            // If this is dropped or fails, sqlx rolls back.
            PgTransactionManager::begin(&mut self.driver, sql.clone()).await?;
            self.open = Open::Transaction;
            let is_set = if is_preset { Ok(true) } else { self.send_settings("", deadline).await };
            if let Ok(true) = is_set {
                return Ok(());
            }
            self.queue_rollback();
            is_set?;
        }
    }

    /// Ends the innermost transaction or savepoint, also when it fails.
    pub(crate) async fn end(&mut self, commits: bool) -> sqlx::Result<()> {
        self.settle().await.inspect_err(|_| self.queue_rollback())?;
        let is_outermost = self.depth() == 1;
        if is_outermost {
            self.open = Open::Nothing;
        }
        let result = match commits {
            true => PgTransactionManager::commit(&mut self.driver).await,
            false => PgTransactionManager::rollback(&mut self.driver).await,
        };
        if result.is_err() {
            // A failed `COMMIT` has ended the transaction, but sqlx still counts it, and only a rollback
            // corrects that. With nothing to roll back, the server would log a warning.
            if is_outermost {
                let _ = self.send("BEGIN").await;
            }
            self.queue_rollback();
        }
        result
    }

    /// Rolls the innermost transaction or savepoint back, when the connection is next used.
    pub(crate) fn queue_rollback(&mut self) {
        PgTransactionManager::start_rollback(&mut self.driver);
        if self.depth() == 0 {
            self.open = Open::Nothing;
        }
    }

    /// Leaves the server in no transaction.
    pub(crate) async fn reset(&mut self) -> sqlx::Result<()> {
        // This spares the server's log a warning when there is nothing to roll back.
        let begin = if self.open == Open::Nothing { "BEGIN;" } else { "" };
        let rollback = if self.depth() == 0 { "ROLLBACK" } else { "" };
        self.send([begin, rollback].concat()).await?;
        while self.depth() > 0 {
            PgTransactionManager::rollback(&mut self.driver).await?;
        }
        Ok(())
    }

    fn depth(&self) -> usize {
        PgTransactionManager::get_transaction_depth(&self.driver)
    }

    /// Whether the user relies on the server's own check, and a server has confirmed that it is on.
    async fn is_preset(&mut self) -> sqlx::Result<bool> {
        if self.pool.relies_on_server && self.pool.check().is_preset().is_none() {
            let shown = self.send(Check::ASK_PRESET).await?;
            self.pool.check().note_preset(&shown);
        }
        Ok(self.pool.relies_on_server && self.pool.check().is_preset() == Some(true))
    }

    /// Sends `prefix` with the transaction's check and limit. `false` if the server refused the check,
    /// which fails the transaction.
    async fn send_settings(
        &mut self,
        prefix: &str,
        deadline: Option<Deadline>,
    ) -> sqlx::Result<bool> {
        let mut limit = deadline.map(Limit::until);
        let check = self.pool.check().sql("LOCAL");
        let sql = [prefix, &check, &limit.map(|it| it.sql()).unwrap_or_default()].concat();
        let shown = match check.is_empty() {
            true => Some(self.send(sql).await?),
            false => self.send_check(sql).await?,
        };
        let Some(shown) = shown else { return Ok(false) };
        if let Some(sql) = limit.as_mut().and_then(|it| it.correction(&shown)) {
            self.send(sql).await?;
        }
        self.limit = limit;
        Ok(true)
    }

    /// Sends `sql`, which turns the check on. `None` if the server refuses that.
    async fn send_check(&mut self, sql: String) -> sqlx::Result<Option<String>> {
        match self.send(sql).await {
            Err(sqlx::Error::Database(error))
                if error.code().is_some_and(|code| self.pool.check().note_failure(&code)) =>
            {
                Ok(None)
            }
            result => result.map(Some),
        }
    }

    async fn extend_limit(&mut self, deadline: Option<Deadline>) -> sqlx::Result<()> {
        let Some(sql) = self.limit.and_then(|it| it.extension(deadline)) else { return Ok(()) };
        match self.send(sql).await {
            // The transaction has failed, and the user's statement may be the rollback.
            Ok(_) | Err(sqlx::Error::Database(_)) => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// Runs SQL of this crate's own, and returns the text of its row if it has one.
    async fn send(&mut self, sql: impl Into<String>) -> sqlx::Result<String> {
        let (sql, mut text) = (sql.into(), String::new());
        if !sql.is_empty() {
            let mut rows = self.driver.fetch(AssertSqlSafe(sql));
            while let Some(row) = rows.try_next().await? {
                text = row.try_get(0)?;
            }
        }
        Ok(text)
    }
}
