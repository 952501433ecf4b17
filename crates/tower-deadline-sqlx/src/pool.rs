//! The pool, and the wait for one of its connections.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use futures_util::{FutureExt, future::BoxFuture};
use sqlx::{PgConnection, PgPool, SqlSafeStr, SqlStr};
use tokio::{
    runtime::Handle,
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};
use tower_deadline::outbound::Outbound;

use crate::{
    Connection, PoolConnection, Transaction, check::Check, expired, session::Session,
    transaction::Held,
};

/// How long a checkout goes on after its caller has left. It is short, since a server that accepts and
/// never answers keeps that place in the pool meanwhile.
const UNATTENDED: Duration = Duration::from_secs(1);

/// A pool whose statements obey the task's deadline. `&pool` is an `Executor`. Clones share it.
#[derive(Clone, Debug)]
pub struct DeadlinePool {
    pub(crate) outbound: Outbound,
    shared: Arc<Shared>,
}

#[derive(Debug)]
struct Shared {
    pool: PgPool,
    check: Check,
    /// The check's interval, if sessions start with a short one. The first checkout asks for it.
    preset: OnceLock<Option<Duration>>,
    /// One for each connection of the pool. sqlx replaces a closed connection at once, while its
    /// statement is still running. A place is free only after the server's next check.
    places: Arc<Semaphore>,
}

impl DeadlinePool {
    /// Wraps `pool`.
    pub fn new(pool: PgPool) -> Self {
        let places = Arc::new(Semaphore::new(pool.options().get_max_connections() as usize));
        let shared =
            Arc::new(Shared { pool, check: Check::default(), preset: OnceLock::new(), places });
        Self { outbound: Outbound::new("sqlx"), shared }
    }

    /// Names this pool in errors, logs and metrics. Default: `sqlx`.
    #[must_use]
    pub fn name(mut self, name: &str) -> Self {
        self.outbound = Outbound::new(name);
        self
    }

    /// The pool inside. What is run on it directly has no deadline.
    pub fn get_ref(&self) -> &PgPool {
        &self.shared.pool
    }

    /// Waits for a connection, until the deadline or the pool's own timeout.
    ///
    /// # Errors
    ///
    /// The pool's, or the expiry.
    pub async fn acquire(&self) -> sqlx::Result<PoolConnection> {
        let mut call = self.outbound.begin().map_err(expired)?;
        let session = call.run(self.check_out()).await.map_err(expired)??;
        Ok(PoolConnection(Connection { session: Some(session), pool: self.clone() }))
    }

    /// Takes a connection, and begins a transaction on it.
    ///
    /// # Errors
    ///
    /// As for [`acquire`](Self::acquire), or the server's.
    pub async fn begin(&self) -> sqlx::Result<Transaction<'static>> {
        self.start_transaction(None).await
    }

    /// Takes a connection, and calls [`Connection::begin_with`] on it.
    ///
    /// # Errors
    ///
    /// As for [`acquire`](Self::acquire) and [`Connection::begin_with`].
    pub async fn begin_with(
        &self,
        statement: impl SqlSafeStr,
    ) -> sqlx::Result<Transaction<'static>> {
        self.start_transaction(Some(statement.into_sql_str())).await
    }

    /// Takes a connection, and lends it to `work` as [`Connection::run`] does.
    ///
    /// # Errors
    ///
    /// As for [`acquire`](Self::acquire), or that of `work`.
    pub async fn run<T, E: From<sqlx::Error>>(
        &self,
        work: impl AsyncFnOnce(&mut PgConnection) -> Result<T, E>,
    ) -> Result<T, E> {
        self.acquire().await?.run(work).await
    }

    pub(crate) fn check(&self) -> &Check {
        &self.shared.check
    }

    pub(crate) fn preset(&self) -> &OnceLock<Option<Duration>> {
        &self.shared.preset
    }

    async fn start_transaction(&self, sql: Option<SqlStr>) -> sqlx::Result<Transaction<'static>> {
        Transaction::start(Held::Owned(Box::new(self.acquire().await?.0)), sql).await
    }

    async fn check_out(&self) -> sqlx::Result<Session> {
        let Shared { pool, places, .. } = &*self.shared;
        if let Ok(place) = places.clone().try_acquire_owned() {
            return self.fill(place).await;
        }
        let wait = async {
            let place = pool.close_event().do_until(places.clone().acquire_owned()).await?;
            self.fill(place.map_err(|_| sqlx::Error::PoolClosed)?).await
        };
        let limit = pool.options().get_acquire_timeout();
        timeout(limit, wait).await.unwrap_or(Err(sqlx::Error::PoolTimedOut))
    }

    /// Gets the connection for `place`.
    async fn fill(&self, mut place: OwnedSemaphorePermit) -> sqlx::Result<Session> {
        let pool = self.clone();
        let session = async move {
            loop {
                let mut session =
                    Session::new(pool.get_ref().acquire().await?, place, pool.clone());
                if session.explore().await? {
                    return Ok(session);
                }
                place = session.close();
            }
        };
        let mut checkout = Checkout(Some(session.boxed()));
        let session = checkout.0.as_mut().expect("just made").await;
        checkout.0 = None;
        session
    }
}

/// A checkout that has a place goes on after its caller has left. Otherwise callers with less time than
/// it takes to connect could never fill the pool.
struct Checkout(Option<BoxFuture<'static, sqlx::Result<Session>>>);

impl Drop for Checkout {
    fn drop(&mut self) {
        if let (Some(future), Ok(runtime)) = (self.0.take(), Handle::try_current()) {
            runtime.spawn(async { drop(timeout(UNATTENDED, future).await) });
        }
    }
}
