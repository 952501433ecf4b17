use std::ops::{Deref, DerefMut};

use crate::{Connection, expired};

/// A transaction or a savepoint, which is rolled back if it is dropped. `&mut *transaction` is an
/// `Executor`.
#[derive(Debug)]
pub struct Transaction<'c> {
    connection: Held<'c>,
    is_open: bool,
}

#[derive(Debug)]
enum Held<'c> {
    Owned(Box<Connection>),
    Borrowed(&'c mut Connection),
}

impl<'c> Transaction<'c> {
    pub(crate) async fn begin_owned(connection: Connection) -> sqlx::Result<Self> {
        Self::start(Held::Owned(Box::new(connection))).await
    }

    pub(crate) async fn begin_borrowed(connection: &'c mut Connection) -> sqlx::Result<Self> {
        Self::start(Held::Borrowed(connection)).await
    }

    async fn start(connection: Held<'c>) -> sqlx::Result<Self> {
        let mut this = Self { connection, is_open: false };
        let mut call = this.call()?;
        let sql = match this.depth {
            0 => this.begin_sql(call.propagate().map_err(expired)?),
            depth => format!("SAVEPOINT tower_deadline_{depth}"),
        };
        this.command(&mut call, sql).await?;
        this.depth += 1;
        this.is_open = true;
        Ok(this)
    }

    /// Commits, or rolls back if the deadline has expired already.
    ///
    /// # Errors
    ///
    /// The server's, or the expiry. If that comes while the commit is under way, the transaction may have
    /// been committed or not.
    pub async fn commit(mut self) -> sqlx::Result<()> {
        let sql = match self.depth - 1 {
            0 => "COMMIT".to_owned(),
            depth => format!("RELEASE SAVEPOINT tower_deadline_{depth}"),
        };
        self.end(sql).await
    }

    /// Rolls back. That happens even if the deadline leaves no time to wait for it.
    ///
    /// # Errors
    ///
    /// The server's, or the expiry.
    pub async fn rollback(mut self) -> sqlx::Result<()> {
        self.end(self.rollback_sql()).await
    }

    async fn end(&mut self, sql: String) -> sqlx::Result<()> {
        let mut call = self.call()?;
        self.command(&mut call, sql).await?;
        self.depth -= 1;
        self.is_open = false;
        Ok(())
    }

    fn rollback_sql(&self) -> String {
        match self.depth - 1 {
            0 => "ROLLBACK;".to_owned(),
            depth => format!("ROLLBACK TO SAVEPOINT tower_deadline_{depth};"),
        }
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        if self.is_open {
            let sql = self.rollback_sql();
            self.owed.push_str(&sql);
            self.depth -= 1;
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
