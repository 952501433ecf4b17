//! The server process behind a connection: whether it is ours alone, and stopping it if so.

use std::time::Duration;

use sqlx::{AssertSqlSafe, Connection, Executor, PgConnection, PgPool, Row};
use tokio::time::{Instant, sleep};

/// How the statements of one pool can be stopped.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Route {
    Direct,
    /// With the server's own `statement_timeout`, if it has one.
    Pooled {
        own_limit: Option<Duration>,
    },
}

/// A backend that is still there this long after its connection has closed belongs to a pooler. Taking
/// a slow server for one is safe.
const EXIT: Duration = Duration::from_secs(1);

impl Route {
    pub(crate) async fn find(pool: &PgPool) -> sqlx::Result<Self> {
        let options = pool.connect_options();
        let mut probe = PgConnection::connect_with(&options).await?;
        let backend = Backend::of(&mut probe).await?;
        probe.close().await?;

        let (mut watcher, until) = (pool.acquire().await?, Instant::now() + EXIT);
        let query = format!(
            "SELECT (SELECT pid = pg_backend_pid() FROM pg_stat_activity WHERE pid = {}), \
             (extract(epoch FROM current_setting('statement_timeout')::interval) * 1000)::int",
            backend.pid
        );
        loop {
            let row = watcher.fetch_one(AssertSqlSafe(query.clone())).await?;
            let own_limit = Some(row.try_get::<i32, _>(1)?)
                .filter(|it| *it > 0)
                .map(|it| Duration::from_millis(it as u64));
            match row.try_get(0)? {
                None => return Ok(Self::Direct),
                Some(false) if Instant::now() < until => sleep(Duration::from_millis(5)).await,
                Some(_) => return Ok(Self::Pooled { own_limit }),
            }
        }
    }
}

/// A pid, with what tells it from the same number on another server or at a later time.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Backend {
    pid: i32,
    /// In microseconds since 1970, as is `seen`.
    server_started: i64,
    seen: i64,
}

fn micros(time: &str) -> String {
    format!("(extract(epoch FROM {time}) * 1000000)::bigint")
}

impl Backend {
    pub(crate) async fn of(connection: &mut PgConnection) -> sqlx::Result<Self> {
        let query = format!(
            "SELECT pg_backend_pid(), {}, {}",
            micros("pg_postmaster_start_time()"),
            micros("now()")
        );
        let row = connection.fetch_one(AssertSqlSafe(query)).await?;
        Ok(Self { pid: row.try_get(0)?, server_started: row.try_get(1)?, seen: row.try_get(2)? })
    }

    pub(crate) async fn cancel(self, through: &PgPool) -> sqlx::Result<()> {
        let Self { pid, server_started, seen } = self;
        // A default role of the login may be unable to see or signal the login's own backends.
        let query = format!(
            "SET ROLE NONE; SELECT pg_cancel_backend(pid) FROM pg_stat_get_activity({pid}) \
             WHERE {} = {server_started} AND {} <= {seen}",
            micros("pg_postmaster_start_time()"),
            micros("backend_start"),
        );
        through.execute(AssertSqlSafe(query)).await.map(drop)
    }
}
