//! A connection whose steps end at the deadline, and which is given up when one is cut short.

use std::ops::{Deref, DerefMut};

use futures_util::future::BoxFuture;
use sqlx::{PgConnection, SqlSafeStr};
use tower_deadline::{Deadline, outbound::OutboundCall};

use crate::{
    DeadlinePool, Transaction, cleanup, expired,
    kind::Kind,
    session::{Open, Session},
    transaction::Held,
};

/// A connection whose statements obey the task's deadline. `&mut connection` is an `Executor`.
#[derive(Debug)]
pub struct Connection {
    /// Gone once a statement has been cut short.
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
    ///
    /// # Errors
    ///
    /// That of `work`, or the expiry.
    pub async fn run<T, E: From<sqlx::Error>>(
        &mut self,
        work: impl AsyncFnOnce(&mut PgConnection) -> Result<T, E>,
    ) -> Result<T, E> {
        let (mut call, deadline) = self.start_statement()?;
        self.step(&mut call, |it| Box::pin(it.before(Kind::Control, deadline))).await?;
        let mut running = self.running()?;
        let driver = &mut *running.session.as_mut().expect(PRESENT).driver;
        let result = call.run(async { work(driver).await }).await.map_err(expired)?;
        running.is_waiting = false;
        unless_late(&mut call, result)
    }

    /// Starts a call under the current deadline.
    pub(crate) fn call(&self) -> sqlx::Result<OutboundCall> {
        self.pool.outbound.begin().map_err(expired)
    }

    /// Like [`Self::call`], for a call whose deadline is passed on to the server.
    pub(crate) fn start_statement(&self) -> sqlx::Result<(OutboundCall, Option<Deadline>)> {
        let mut call = self.call()?;
        call.propagate().map_err(expired)?;
        Ok((call, Deadline::current()))
    }

    pub(crate) fn running(&mut self) -> sqlx::Result<Running<'_>> {
        if self.session.is_none() {
            return Err(sqlx::Error::InvalidArgument(
                "an earlier statement on this connection was cut short: take another from the pool"
                    .into(),
            ));
        }
        Ok(Running { session: &mut self.session, is_waiting: true })
    }

    /// Runs `work` until the deadline, and gives the connection up if it is cut short.
    pub(crate) async fn step<T>(
        &mut self,
        call: &mut OutboundCall,
        work: impl for<'s> FnOnce(&'s mut Session) -> BoxFuture<'s, sqlx::Result<T>>,
    ) -> sqlx::Result<T> {
        let mut running = self.running()?;
        let session = running.session.as_mut().expect(PRESENT);
        let result = call.run(work(session)).await.map_err(expired)?;
        running.is_waiting = false;
        unless_late(call, result)
    }
}

/// Turns a failure after the deadline into the expiry, since the server's limit may have caused it.
pub(crate) fn unless_late<T, E: From<sqlx::Error>>(
    call: &mut OutboundCall,
    result: Result<T, E>,
) -> Result<T, E> {
    result.map_err(|error| call.check().map_or_else(|late| expired(late).into(), |()| error))
}

impl Drop for Connection {
    fn drop(&mut self) {
        let is_dirty = |it: &mut Session| it.is_unread || it.is_by_hand || it.open != Open::Nothing;
        if let Some(session) = self.session.take_if(is_dirty) {
            let was_cut_short = session.is_unread;
            cleanup::start(session, was_cut_short);
        }
    }
}

pub(crate) const PRESENT: &str = "a `Running` has its session until it is dropped";

/// Hands the session to the cleanup if it is dropped while the server is being waited for.
pub(crate) struct Running<'a> {
    pub(crate) session: &'a mut Option<Session>,
    pub(crate) is_waiting: bool,
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        if let Some(session) = self.session.take_if(|_| self.is_waiting) {
            cleanup::start(session, true);
        }
    }
}
