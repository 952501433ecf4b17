//! A connection whose steps end at the deadline, and which is given up when one expires.

use std::{
    mem,
    ops::{Deref, DerefMut},
};

use futures_util::future::BoxFuture;
use sqlx::{PgConnection, SqlSafeStr};
use tower_deadline::{Deadline, outbound::OutboundCall};

use crate::{
    DeadlinePool, Transaction, cleanup, expired, kind::Kind, session::Session, transaction::Held,
};

/// A connection whose statements obey the task's deadline. `&mut connection` is an `Executor`.
#[derive(Debug)]
pub struct Connection {
    /// Gone once a statement has expired.
    pub(crate) session: Option<Session>,
    pub(crate) pool: DeadlinePool,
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
    /// Begins a transaction, or inside one a savepoint.
    ///
    /// # Errors
    ///
    /// The server's, or the expiry.
    pub async fn begin(&mut self) -> sqlx::Result<Transaction<'_>> {
        Transaction::start(Held::Borrowed(self), None).await
    }

    /// Begins a transaction with `statement`, such as `BEGIN ISOLATION LEVEL SERIALIZABLE`.
    ///
    /// # Errors
    ///
    /// The server's, or the expiry. As in sqlx, it is an error if a transaction is open already, or if
    /// `statement` begins none.
    pub async fn begin_with(
        &mut self,
        statement: impl SqlSafeStr,
    ) -> sqlx::Result<Transaction<'_>> {
        Transaction::start(Held::Borrowed(self), Some(statement.into_sql_str())).await
    }

    /// Lends sqlx's own connection to `work`, and holds all of `work` to the deadline as if it were one
    /// statement. This serves functions that take `&mut PgConnection` or `impl Acquire`, and `COPY`.
    ///
    /// Inside a [`Transaction`], `work` is part of it, and a transaction that `work` begins is a savepoint.
    /// If `work` expires or is dropped midway, the connection is closed and not returned to the pool.
    ///
    /// # Errors
    ///
    /// That of `work`, or the expiry.
    pub async fn run<T, E: From<sqlx::Error>>(
        &mut self,
        work: impl AsyncFnOnce(&mut PgConnection) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut call = self.start_statement()?;
        let kind = Kind { may_begin: true, ..Kind::default() };
        self.step(&mut call, |it| Box::pin(it.before(kind, Deadline::current()))).await?;
        let session = self.session()?;
        session.is_waiting = true;
        let lent = async {
            let was_spoiled = mem::replace(&mut session.is_spoiled, true);
            let result = work(session.driver()).await;
            session.is_spoiled = was_spoiled;
            result
        };
        let result = call.run(lent).await;
        self.finish(result)?
    }

    /// Starts a call under the current deadline.
    pub(crate) fn call(&self) -> sqlx::Result<OutboundCall> {
        self.pool.outbound.begin().map_err(expired)
    }

    /// Like [`Self::call`], for a statement, whose time left is reported.
    pub(crate) fn start_statement(&self) -> sqlx::Result<OutboundCall> {
        let mut call = self.call()?;
        call.propagate().map_err(expired)?;
        Ok(call)
    }

    pub(crate) fn session(&mut self) -> sqlx::Result<&mut Session> {
        self.session.as_mut().ok_or_else(|| {
            sqlx::Error::InvalidArgument(
                "an earlier statement on this connection was cut short: take another from the pool"
                    .into(),
            )
        })
    }

    /// Runs `work` until the deadline. If this is dropped, the connection stays usable, as sqlx's does.
    pub(crate) async fn step<T>(
        &mut self,
        call: &mut OutboundCall,
        work: impl for<'s> FnOnce(&'s mut Session) -> BoxFuture<'s, sqlx::Result<T>>,
    ) -> sqlx::Result<T> {
        let session = self.session()?;
        session.is_waiting = true;
        let result = call.run(work(session)).await;
        self.finish(result.and_then(|it| blame(call, it)))?
    }

    /// Notes the end of a step, and gives the connection up if that was an expiry.
    pub(crate) fn finish<T>(
        &mut self,
        result: Result<T, tower_deadline::Error>,
    ) -> sqlx::Result<T> {
        self.session()?.is_waiting = result.is_err();
        if let Some(session) = self.session.take_if(|it| it.is_waiting) {
            cleanup::start(session);
        }
        result.map_err(expired)
    }
}

/// Reports a timeout as the expiry if the deadline has passed, since the server's limit may have caused it.
pub(crate) fn blame<T>(
    call: &mut OutboundCall,
    result: sqlx::Result<T>,
) -> Result<sqlx::Result<T>, tower_deadline::Error> {
    let is_timeout = match &result {
        Err(sqlx::Error::Database(it)) => it.code().as_deref() == Some("57014"),
        Err(sqlx::Error::Io(it)) => it.kind() == std::io::ErrorKind::TimedOut,
        _ => false,
    };
    if is_timeout {
        call.check()?;
    }
    Ok(result)
}

impl Drop for Connection {
    fn drop(&mut self) {
        if let Some(session) = self.session.take_if(|it| !it.is_clean()) {
            cleanup::start(session);
        }
    }
}
