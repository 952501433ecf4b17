use std::{fmt, pin::pin, sync::Arc, time::Duration};

use deadpool_postgres::{Object, Pool, PoolError};
use futures_util::future::{Either, select};
use tokio::{
    sync::{Semaphore, oneshot},
    time::sleep,
};
use tokio_postgres::{
    Socket,
    tls::{MakeTlsConnect, TlsConnect},
};
use tower_deadline::outbound::Outbound;

use crate::{Client, Error, check::Check, cleanup::Cancel, link::Links, session::Session};

/// How long a connection is still tried for after its caller has left. It is short, since a server
/// that accepts and never answers keeps that place in the pool meanwhile.
const UNATTENDED: Duration = Duration::from_secs(1);

/// A pool whose clients obey the task's deadline. Clones share it.
#[derive(Clone)]
pub struct DeadlinePool {
    pub(crate) outbound: Outbound,
    pub(crate) shared: Arc<Shared>,
}

pub(crate) struct Shared {
    pool: Pool,
    pub(crate) cancel: Cancel,
    pub(crate) check: Check,
    pub(crate) links: Links,
    connecting: Arc<Semaphore>,
}

impl Shared {
    async fn check_out(&self) -> Result<Object, PoolError> {
        self.pool.get().await.inspect(|it| self.links.count(it))
    }
}

impl DeadlinePool {
    /// Wraps `pool`. A cancel request needs a connection of its own, which is made with `tls`, so
    /// pass what the pool was given.
    pub fn new<T>(pool: Pool, tls: T) -> Self
    where
        T: MakeTlsConnect<Socket, Stream: Send, TlsConnect: Send> + Clone + Send + Sync + 'static,
        <T::TlsConnect as TlsConnect<Socket>>::Future: Send,
    {
        let shared = Shared {
            connecting: Arc::new(Semaphore::new(pool.status().max_size)),
            pool,
            cancel: Arc::new(move |token| {
                let tls = tls.clone();
                // A failure is met by the next try, or by closing the connection.
                Box::pin(async move { drop(token.cancel_query(tls).await) })
            }),
            check: Check::default(),
            links: Links::default(),
        };
        Self { outbound: Outbound::new("postgres"), shared: Arc::new(shared) }
    }

    /// Names this pool in errors, logs and metrics. Default: `postgres`.
    #[must_use]
    pub fn name(mut self, name: &str) -> Self {
        self.outbound = Outbound::new(name);
        self
    }

    /// The pool inside. Clients taken from it directly have no deadline.
    pub fn get_ref(&self) -> &Pool {
        &self.shared.pool
    }

    /// Waits for a connection, until the deadline or the pool's own timeout.
    ///
    /// # Errors
    ///
    /// [`Error::Deadline`], [`Error::Pool`], or [`Error::Postgres`] if the connection fails as it is set up.
    pub async fn get(&self) -> Result<Client, Error> {
        let mut call = self.outbound.begin()?;
        loop {
            let connection = call.run(self.connection()).await??;
            // Done here, so that no statement has to wait for another, or is sent out of order.
            match call.run(self.shared.links.set_up(&connection, &self.shared.check)).await? {
                Ok(Some(link)) => {
                    let session = Session::new(self.clone(), &connection, link);
                    return Ok(Client::new(connection, session));
                }
                result => {
                    // After an error it could fail every checkout, as it does in a failed transaction.
                    drop(Object::take(connection));
                    result?;
                }
            }
        }
    }

    /// A new connection is made in a task of its own, and joins the pool even if this caller has
    /// left. Otherwise callers with less time than it takes to connect could never fill the pool.
    async fn connection(&self) -> Result<Object, PoolError> {
        let status = self.shared.pool.status();
        let must_connect = status.available == 0 && status.size < status.max_size;
        let Some(permit) =
            must_connect.then(|| self.shared.connecting.clone().try_acquire_owned().ok()).flatten()
        else {
            return self.shared.check_out().await;
        };
        let shared = self.shared.clone();
        let (mut sender, connection) = oneshot::channel();
        tokio::spawn(async move {
            let _permit = permit;
            let mut connecting = pin!(shared.check_out());
            let given_up = async {
                sender.closed().await;
                sleep(UNATTENDED).await;
            };
            let connected = match select(&mut connecting, pin!(given_up)).await {
                Either::Left((connected, _)) => connected,
                Either::Right(_) => return,
            };
            let _ = sender.send(connected);
        });
        connection.await.unwrap_or(Err(PoolError::Closed))
    }
}

impl fmt::Debug for DeadlinePool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DeadlinePool")
            .field("status", &self.shared.pool.status())
            .finish_non_exhaustive()
    }
}
