use std::{sync::Arc, time::Duration};

use futures_util::{FutureExt, future::BoxFuture};
use sqlx::{PgPool, Postgres, postgres::PgPoolOptions};
use tokio::{
    runtime::Handle,
    sync::{OnceCell, Semaphore},
};
use tower_deadline::outbound::Outbound;

use crate::{
    Connection, PoolConnection, Transaction,
    backend::{Backend, Route},
    connection::Stop,
    expired,
};

/// A pool whose statements obey the task's deadline. `&pool` is an `Executor`. Clones share it.
#[derive(Clone, Debug)]
pub struct DeadlinePool {
    pub(crate) outbound: Outbound,
    shared: Arc<Shared>,
}

#[derive(Debug)]
struct Shared {
    pool: PgPool,
    route: OnceCell<Route>,
    /// For cancels, which must not wait for the pool.
    side: OnceCell<PgPool>,
    unattended: Arc<Semaphore>,
}

impl DeadlinePool {
    /// Wraps `pool`.
    pub fn new(pool: PgPool) -> Self {
        let unattended = Arc::new(Semaphore::new(pool.options().get_max_connections() as usize));
        let shared = Shared { pool, route: OnceCell::new(), side: OnceCell::new(), unattended };
        Self { outbound: Outbound::new("sqlx"), shared: Arc::new(shared) }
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
        let mut checkout = Checkout {
            future: Some(self.shared.clone().check_out().boxed()),
            unattended: &self.shared.unattended,
        };
        let result =
            call.run(checkout.future.as_mut().expect("just made")).await.map_err(expired)?;
        checkout.future = None;
        let (connection, stop) = result?;
        Ok(PoolConnection(Connection::new(connection, stop, self.clone())))
    }

    /// Takes a connection, and begins a transaction on it.
    ///
    /// # Errors
    ///
    /// As for [`acquire`](Self::acquire), or the server's.
    pub async fn begin(&self) -> sqlx::Result<Transaction<'static>> {
        Transaction::begin_owned(self.acquire().await?.0).await
    }

    pub(crate) async fn cancel(&self, backend: Backend) {
        let options = || (*self.shared.pool.connect_options()).clone();
        let side = self.shared.side.get_or_init(async || {
            PgPoolOptions::new()
                .max_connections(2)
                .idle_timeout(Duration::from_secs(60))
                .connect_lazy_with(options())
        });
        let side = side.await;
        // A password may have been renewed.
        side.set_connect_options(options());
        if let Err(error) = backend.cancel(side).await {
            tracing::warn!(%error, "a statement could not be cancelled");
        }
    }
}

type CheckedOut = sqlx::Result<(sqlx::pool::PoolConnection<Postgres>, Stop)>;

impl Shared {
    async fn check_out(self: Arc<Self>) -> CheckedOut {
        // With no room on the server for the probe, the next checkout tries again.
        let route = self.route.get_or_try_init(|| Route::find(&self.pool)).await.copied();
        let mut connection = self.pool.acquire().await?;
        let stop = match route {
            Ok(Route::Direct) => Stop::Cancel(Backend::of(&mut connection).await?),
            Ok(Route::Pooled { own_limit }) => Stop::Limit { own_limit },
            Err(_) => Stop::Limit { own_limit: None },
        };
        Ok((connection, stop))
    }
}

/// A checkout goes on after its caller has left, if few others do. Otherwise callers with less time than
/// it takes to connect could never fill the pool.
struct Checkout<'a> {
    future: Option<BoxFuture<'static, CheckedOut>>,
    unattended: &'a Arc<Semaphore>,
}

impl Drop for Checkout<'_> {
    fn drop(&mut self) {
        if let Some(future) = self.future.take()
            && let (Ok(permit), Ok(runtime)) =
                (self.unattended.clone().try_acquire_owned(), Handle::try_current())
        {
            runtime.spawn(tokio::time::timeout(
                Duration::from_secs(30),
                future.map(move |_| drop(permit)),
            ));
        }
    }
}
