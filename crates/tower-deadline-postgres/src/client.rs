//! The driver's client and transaction, with each statement under the deadline.

use std::fmt;

use deadpool_postgres::Object;
use tokio_postgres::{
    IsolationLevel, Row, SimpleQueryMessage, Statement,
    types::{ToSql, Type},
};

use crate::{
    Error, Sql,
    session::{Position, Session},
};

type Params<'a> = &'a [&'a (dyn ToSql + Sync)];

/// The methods that a client and a transaction both have, for a type with `inner()`, `POSITION` and
/// `session`. Each is marked with whether it prepares its text outside the cache.
macro_rules! statements {
    () => {
        statements! {
            true query(statement: &(impl Sql + ?Sized), params: Params<'_>) -> Vec<Row>;
            true query_one(statement: &(impl Sql + ?Sized), params: Params<'_>) -> Row;
            true query_opt(statement: &(impl Sql + ?Sized), params: Params<'_>) -> Option<Row>;
            false query_typed(query: &str, params: &[(&(dyn ToSql + Sync), Type)]) -> Vec<Row>;
            true execute(statement: &(impl Sql + ?Sized), params: Params<'_>) -> u64;
            true prepare(query: &str) -> Statement;
            true prepare_typed(query: &str, types: &[Type]) -> Statement;
            false prepare_cached(query: &str) -> Statement;
            false prepare_typed_cached(query: &str, types: &[Type]) -> Statement;
            false batch_execute(query: &str) -> ();
            false simple_query(query: &str) -> Vec<SimpleQueryMessage>;
        }
    };
    ($($is_loose:literal $name:ident($sql:ident: $sql_type:ty $(, $argument:ident: $type:ty)*) -> $output:ty;)+) => {$(
        #[doc = concat!("The driver's `", stringify!($name), "`, under the task's deadline.")]
        pub async fn $name(&self, $sql: $sql_type $(, $argument: $type)*) -> Result<$output, Error> {
            if let Some(text) = $sql.__text() {
                self.session.note(text);
                if $is_loose {
                    self.session.loosen();
                }
            }
            self.session.run(Self::POSITION, self.inner().$name($sql $(, $argument)*)).await
        }
    )+};
}

/// A pooled connection. Dropping it returns the connection to the pool, once that is clean.
///
/// Postgres cancels whatever a connection is running. So when one of several pipelined statements
/// expires, the others may fail too.
pub struct Client {
    /// Taken when the client is dropped.
    connection: Option<Object>,
    session: Session,
}

impl Client {
    pub(crate) fn new(connection: Object, session: Session) -> Self {
        Self { connection: Some(connection), session }
    }

    fn inner(&self) -> &Object {
        self.connection.as_ref().expect("present until the drop")
    }

    const POSITION: Position = Position::Alone;

    statements!();

    /// Runs any other use of the driver's client, such as `COPY` or a row stream, as if it were one
    /// statement. Finish with streams inside `work`, since nothing watches them afterwards.
    ///
    /// Since `work` could leave a transaction open, the connection is rolled back before it is reused.
    pub async fn run<'a, T, F>(&'a self, work: impl FnOnce(&'a Object) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<T, tokio_postgres::Error>>,
    {
        self.session.roll_back_at_end();
        let work = async { work(self.inner()).await };
        self.session.loosen();
        self.session.run(Position::Alone, work).await
    }

    /// Begins a transaction, which is rolled back if it is dropped.
    pub async fn transaction(&mut self) -> Result<Transaction<'_>, Error> {
        self.build_transaction().start().await
    }

    /// A transaction with settings.
    pub fn build_transaction(&mut self) -> TransactionBuilder<'_> {
        let connection = self.connection.as_mut().expect("present until the drop");
        TransactionBuilder {
            connection,
            session: &self.session,
            level: None,
            read_only: None,
            deferrable: None,
        }
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        if let Some(connection) = self.connection.take() {
            self.session.release(connection);
        }
    }
}

/// The settings of a transaction that has not begun.
#[must_use = "a transaction begins with `start`"]
pub struct TransactionBuilder<'a> {
    connection: &'a mut Object,
    session: &'a Session,
    level: Option<IsolationLevel>,
    read_only: Option<bool>,
    deferrable: Option<bool>,
}

impl<'a> TransactionBuilder<'a> {
    /// Sets the isolation level.
    pub fn isolation_level(self, level: IsolationLevel) -> Self {
        Self { level: Some(level), ..self }
    }

    /// Sets the access mode.
    pub fn read_only(self, read_only: bool) -> Self {
        Self { read_only: Some(read_only), ..self }
    }

    /// Sets whether a serializable, read-only transaction waits for a safe snapshot.
    pub fn deferrable(self, deferrable: bool) -> Self {
        Self { deferrable: Some(deferrable), ..self }
    }

    /// Begins the transaction.
    pub async fn start(self) -> Result<Transaction<'a>, Error> {
        let mut builder = self.connection.build_transaction();
        if let Some(level) = self.level {
            builder = builder.isolation_level(level);
        }
        if let Some(read_only) = self.read_only {
            builder = builder.read_only(read_only);
        }
        if let Some(deferrable) = self.deferrable {
            builder = builder.deferrable(deferrable);
        }
        let Session { pool, link, .. } = self.session;
        let inner = self.session.run(Position::Alone, builder.start()).await?;
        // Inside a transaction, a pooler cannot part the check from the statements.
        if let Some(sql) = (!link.is_direct).then(|| pool.shared.check.sql("LOCAL")).flatten() {
            self.session.run(Position::Within, inner.batch_execute(&sql)).await?;
        }
        Ok(Transaction { inner, session: self.session })
    }
}

/// A transaction. It is rolled back if it is dropped.
pub struct Transaction<'a> {
    inner: deadpool_postgres::Transaction<'a>,
    session: &'a Session,
}

impl<'a> Transaction<'a> {
    fn inner(&self) -> &deadpool_postgres::Transaction<'a> {
        &self.inner
    }

    const POSITION: Position = Position::Within;

    statements!();

    /// Like [`Client::run`], with the driver's transaction.
    pub async fn run<'b, T, F>(
        &'b self,
        work: impl FnOnce(&'b deadpool_postgres::Transaction<'a>) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<T, tokio_postgres::Error>>,
    {
        self.session.loosen();
        let work = async { work(&self.inner).await };
        self.session.run(Position::Within, work).await
    }

    /// Begins a nested transaction, by a savepoint.
    pub async fn transaction(&mut self) -> Result<Transaction<'_>, Error> {
        let inner = self.session.run(Position::Within, self.inner.transaction()).await?;
        Ok(Transaction { inner, session: self.session })
    }

    /// Commits, or rolls back if the deadline has expired already. If it expires while the commit
    /// is under way, the transaction may have been committed or not.
    pub async fn commit(self) -> Result<(), Error> {
        self.session.run(Position::Within, self.inner.commit()).await
    }

    /// Rolls back. That happens even if the deadline leaves no time to wait for it.
    pub async fn rollback(self) -> Result<(), Error> {
        self.session.run(Position::Within, self.inner.rollback()).await
    }
}

macro_rules! opaque_debug {
    ($($name:ident $(<$lifetime:lifetime>)?),*) => {$(
        impl fmt::Debug for $name$(<$lifetime>)? {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct(stringify!($name)).finish_non_exhaustive()
            }
        }
    )*};
}

opaque_debug!(Client, TransactionBuilder<'_>, Transaction<'_>);
