//! A PostgreSQL server of the test's own.

use std::time::Duration;

use deadpool_postgres::{Manager, Pool};
use support::Postgres;
use tokio_postgres::{Client, Config, NoTls};
use tower_deadline::Deadline;
use tower_deadline_postgres::DeadlinePool;

pub struct Server {
    postgres: Postgres,
    config: Config,
    /// A connection outside the pool, for looking at the server.
    pub admin: Client,
}

impl Server {
    pub async fn start() -> Self {
        let (postgres, mut config) = (Postgres::start(true), Config::new());
        config.host("127.0.0.1").port(postgres.port).user("postgres");
        let (admin, connection) = config.connect(NoTls).await.unwrap();
        tokio::spawn(connection);
        Self { postgres, config, admin }
    }

    /// `options` are the server's, such as `-c statement_timeout=100`.
    pub fn pool(&self, size: usize, options: &str) -> DeadlinePool {
        let mut config = self.config.clone();
        config.application_name("pool").options(options);
        DeadlinePool::new(
            Pool::builder(Manager::new(config, NoTls)).max_size(size).build().unwrap(),
            NoTls,
        )
    }

    /// It has every statement that was run.
    pub fn log(&self) -> String {
        self.postgres.log()
    }

    /// Waits until so many of the pool's connections have `state` as their state or wait event, for far
    /// less than 30 s.
    pub async fn await_state(&self, state: &str, count: i64) {
        let query = "SELECT count(*) FROM pg_stat_activity \
                     WHERE application_name = 'pool' AND $1 IN (state, wait_event)";
        let patience = Deadline::after(Duration::from_secs(10));
        while self.admin.query_one(query, &[&state]).await.unwrap().get::<_, i64>(0) != count {
            assert!(!patience.is_expired(), "there never were {count} connections {state}");
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }
}
