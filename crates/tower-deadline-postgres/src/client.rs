//! The driver's client and transaction, with each statement under the deadline.

use std::fmt;

use deadpool_postgres::Object;
use tokio_postgres::{
    IsolationLevel, Row, SimpleQueryMessage, Statement,
    types::{ToSql, Type},
};

use crate::{
    Error, Sql,
    kind::Kind,
    session::{Answer, Position, Session},
};

type Params<'a> = &'a [&'a (dyn ToSql + Sync)];

/// The methods that a client and a transaction both have, for a type with `inner()`, `driver()`, `POSITION`
/// and `session`.
macro_rules! statements {
    () => {
        statements!(@either query, query_typed -> Vec<Row>);
        statements!(@either query_one, query_typed_one -> Row);
        statements!(@either query_opt, query_typed_opt -> Option<Row>);
        statements!(@either execute, execute_typed -> u64);
        statements!(@text query_typed(params: &[(&(dyn ToSql + Sync), Type)]) -> Vec<Row>);
        statements!(@text batch_execute() -> ());
        statements!(@text simple_query() -> Vec<SimpleQueryMessage>);
        statements!(@prepare prepare(), false);
        statements!(@prepare prepare_typed(types), false);
        statements!(@prepare prepare_cached(), true);
        statements!(@prepare prepare_typed_cached(types), true);

        async fn send<T>(&self, kind: Kind, work: impl Future<Output = Answer<T>>) -> Answer<T> {
            let work = self.session.limit(self.driver(), Self::POSITION, kind.is_query, work);
            let output = self.session.request(Self::POSITION, work).await?;
            if kind.may_reset {
                Box::pin(self.session.restore_check(self.driver(), Self::POSITION)).await;
            }
            Ok(output)
        }

        async fn send_prepare(&self, work: impl Future<Output = Answer<Statement>>, was_cached: impl FnOnce() -> bool) -> Answer<Statement> {
            let work = self.session.limit(self.driver(), Self::POSITION, false, work);
            self.session.prepare(Self::POSITION, work, was_cached).await
        }
    };
    (@either $name:ident, $typed:ident -> $output:ty) => {
        #[doc = concat!("The driver's `", stringify!($name), "`, under the task's deadline.")]
        pub async fn $name(&self, statement: &(impl Sql + ?Sized), params: Params<'_>) -> Result<$output, Error> {
            let (session, driver, text) = (&self.session, self.driver(), statement.__text());
            let kind = session.note(text);
            let Some(text) = text.filter(|_| !session.link.is_direct) else {
                return session.call(self.send(kind, driver.$name(statement, params))).await;
            };
            // The driver's rows would keep a named statement, and send its close whenever they are dropped.
            // So that one only finds the types, and is closed first.
            session.call(Box::pin(async {
                let named = self.send_prepare(driver.prepare(text), || false).await?;
                if named.params().len() != params.len() {
                    // The driver has the error for this.
                    return self.send(Kind::default(), driver.$name(&named, params)).await;
                }
                let typed: Vec<_> = params.iter().copied().zip(named.params().to_vec()).collect();
                drop(named);
                session.barrier(driver, Self::POSITION).await?;
                self.send(kind, driver.$typed(text, &typed)).await
            })).await
        }
    };
    (@text $name:ident($($params:ident: $type:ty)?) -> $output:ty) => {
        #[doc = concat!("The driver's `", stringify!($name), "`, under the task's deadline.")]
        pub async fn $name(&self, query: &str $(, $params: $type)?) -> Result<$output, Error> {
            let work = self.driver().$name(query $(, $params)?);
            self.session.call(self.send(self.session.note(Some(query)), work)).await
        }
    };
    (@prepare $name:ident($($types:ident)?), $is_cached:literal) => {
        #[doc = concat!("The driver's `", stringify!($name), "`, under the task's deadline.")]
        pub async fn $name(&self, query: &str $(, $types: &[Type])?) -> Result<Statement, Error> {
            let (session, cache) = (&self.session, &self.inner().statement_cache);
            session.link.note_prepared(session.note(Some(query)));
            session.call(async {
                let size = cache.size();
                let was_cached = || $is_cached && cache.size() == size;
                let statement = self.send_prepare(self.inner().$name(query $(, $types)?), was_cached).await?;
                if !$is_cached {
                    session.link.keep(&statement);
                }
                if !was_cached() {
                    session.barrier(self.driver(), Self::POSITION).await?;
                }
                Ok(statement)
            }).await
        }
    };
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

    fn driver(&self) -> &tokio_postgres::Client {
        self.inner()
    }

    const POSITION: Position = Position::Alone;

    statements!();

    /// Runs any other use of the driver's client, such as `COPY` or a row stream, as if it were one
    /// statement. Finish with streams inside `work`, since nothing watches them afterwards.
    ///
    /// Since `work` could leave a transaction open, the connection is rolled back before it is reused. If
    /// `work` expires or is dropped midway, a direct connection is closed and not returned to the pool.
    pub async fn run<'a, T, F>(&'a self, work: impl FnOnce(&'a Object) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<T, tokio_postgres::Error>>,
    {
        self.session.lend_client();
        let work = self.session.watch_run(async { work(self.inner()).await });
        self.session.link.loosen();
        self.session.call(self.send(Kind::default(), work)).await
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
        let session @ Session { pool, link, .. } = self.session;
        let inner = session.call(session.request(Position::Alone, builder.start())).await?;
        session.enter();
        // Inside a transaction, a pooler cannot part the check from the statements.
        if let Some(sql) = (!link.is_direct).then(|| pool.shared.check.sql("LOCAL")).flatten() {
            session.call(session.request(Position::Within, inner.batch_execute(&sql))).await?;
        }
        Ok(Transaction { inner, session, end: Position::Last })
    }
}

/// A transaction. It is rolled back if it is dropped.
pub struct Transaction<'a> {
    inner: deadpool_postgres::Transaction<'a>,
    session: &'a Session,
    /// Where its commit or rollback stands.
    end: Position,
}

impl<'a> Transaction<'a> {
    fn inner(&self) -> &deadpool_postgres::Transaction<'a> {
        &self.inner
    }

    fn driver(&self) -> &tokio_postgres::Client {
        self.inner.client()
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
        self.session.link.loosen();
        let work = self.session.watch_run(async { work(&self.inner).await });
        self.session.call(self.send(Kind::default(), work)).await
    }

    /// Begins a nested transaction, by a savepoint.
    pub async fn transaction(&mut self) -> Result<Transaction<'_>, Error> {
        let session = self.session;
        let inner =
            session.call(session.request(Position::Within, self.inner.transaction())).await?;
        Ok(Transaction { inner, session, end: Position::Within })
    }

    /// Commits, or rolls back if the deadline has expired already. If it expires while the commit
    /// is under way, the transaction may have been committed or not.
    pub async fn commit(self) -> Result<(), Error> {
        if self.session.may_have_failed_unseen() {
            // In a failed transaction this is an error, whereas `COMMIT` rolls back and reports success.
            self.batch_execute("SELECT").await?;
        }
        self.session.call(self.session.request(self.end, self.inner.commit())).await
    }

    /// Rolls back. That happens even if the deadline leaves no time to wait for it.
    pub async fn rollback(self) -> Result<(), Error> {
        self.session.call(self.session.request(self.end, self.inner.rollback())).await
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
