//! Transactions and savepoints.

use std::ops::{Deref, DerefMut};

use sqlx::SqlStr;

use crate::Connection;

/// A transaction or a savepoint, which is rolled back if it is dropped. `&mut *transaction` is an
/// `Executor`.
#[derive(Debug)]
pub struct Transaction<'c> {
    connection: Held<'c>,
    is_open: bool,
}

#[derive(Debug)]
pub(crate) enum Held<'c> {
    Owned(Box<Connection>),
    Borrowed(&'c mut Connection),
}

impl<'c> Transaction<'c> {
    pub(crate) async fn start(connection: Held<'c>, sql: Option<SqlStr>) -> sqlx::Result<Self> {
        let mut this = Self { connection, is_open: false };
        let mut call = this.start_statement()?;
        loop {
            let sql = sql.clone();
            this.step(&mut call, |it| Box::pin(it.begin(sql))).await?;
            this.is_open = true;
            if this.step(&mut call, |it| Box::pin(it.check_transaction())).await? {
                return Ok(this);
            }
            // The pool remembers the refusal, so this happens once.
            this.session()?.queue_rollback();
            this.is_open = false;
        }
    }

    /// Commits, or rolls back if the deadline has expired already.
    ///
    /// # Errors
    ///
    /// The server's, or the expiry. If that comes while the commit is under way, the transaction may have
    /// been committed or not.
    pub async fn commit(self) -> sqlx::Result<()> {
        self.end(true).await
    }

    /// Rolls back. That happens even if the deadline leaves no time to wait for it.
    ///
    /// # Errors
    ///
    /// The server's, or the expiry.
    pub async fn rollback(self) -> sqlx::Result<()> {
        self.end(false).await
    }

    async fn end(mut self, commits: bool) -> sqlx::Result<()> {
        let mut call = self.call()?;
        self.step(&mut call, |it| Box::pin(it.end(commits))).await?;
        self.is_open = false;
        Ok(())
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        if self.is_open
            && let Some(session) = &mut self.session
        {
            session.queue_rollback();
        }
    }
}

impl Deref for Transaction<'_> {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        match &self.connection {
            Held::Owned(connection) => connection,
            Held::Borrowed(connection) => connection,
        }
    }
}

impl DerefMut for Transaction<'_> {
    fn deref_mut(&mut self) -> &mut Connection {
        match &mut self.connection {
            Held::Owned(connection) => connection,
            Held::Borrowed(connection) => connection,
        }
    }
}
