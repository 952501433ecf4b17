//! PostgreSQL servers behind one address.

use crate::{Balancer, PgBouncer, Pooling, Postgres};

/// Servers behind a [`Balancer`], each with a [`PgBouncer`] of its own or none.
pub struct Cluster {
    /// The address that clients use.
    pub balancer: Balancer,
    /// One for each server, or none.
    pub poolers: Vec<PgBouncer>,
    /// They can also be reached directly.
    pub servers: Vec<Postgres>,
}

impl Cluster {
    /// Makes the role `app` and its table `numbers`. Tests run it on each server, with their own driver.
    pub const SET_UP: &str = "CREATE ROLE app LOGIN; CREATE TABLE numbers (number int); \
                              ALTER TABLE numbers OWNER TO app";
    /// Makes `claim(n)`, a write that looks like a query. It adds n numbers and returns them.
    pub const CLAIM: &str = "CREATE FUNCTION claim(n int) RETURNS SETOF int LANGUAGE sql \
                             AS 'INSERT INTO numbers SELECT generate_series(1, n) RETURNING number'";
    /// What the manual asks for behind a pooler in transaction or statement mode.
    pub const CHECK_ON_ROLE: &str = "ALTER ROLE app SET client_connection_check_interval = 10";

    /// Starts `count` servers.
    pub fn start(count: usize, pooling: Option<Pooling>) -> Self {
        let servers: Vec<_> = (0..count).map(|_| Postgres::start(false)).collect();
        let pooler = |server: &Postgres| Some(PgBouncer::start(server.port, pooling?));
        let poolers: Vec<_> = servers.iter().filter_map(pooler).collect();
        let ports = match pooling {
            Some(_) => poolers.iter().map(|it| it.port).collect(),
            None => servers.iter().map(|it| it.port).collect(),
        };
        Self { balancer: Balancer::start(ports), poolers, servers }
    }

    /// How `app` connects, through the balancer.
    pub fn url(&self) -> String {
        let has_tls = self.poolers.iter().any(|it| it.certificate().is_some());
        let mode = if has_tls { "require" } else { "disable" };
        format!("postgres://app@127.0.0.1:{}/postgres?sslmode={mode}", self.balancer.port)
    }

    /// How the superuser connects to each server, directly.
    pub fn admin_urls(&self) -> Vec<String> {
        self.servers.iter().map(|it| format!("postgres://postgres@127.0.0.1:{}", it.port)).collect()
    }

    /// SQL that counts a server's sessions of `app` that meet `condition`.
    pub fn count_sessions(condition: &str) -> String {
        format!("SELECT count(*) FROM pg_stat_activity WHERE usename = 'app' AND {condition}")
    }

    /// The logs of all its servers.
    pub fn log(&self) -> String {
        self.servers.iter().map(Postgres::log).collect()
    }
}
