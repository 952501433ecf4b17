//! PostgreSQL servers behind one address, and a watch on what they are running.

use std::{
    env,
    time::{Duration, SystemTime},
};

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

    /// The `sslmode` that its address takes.
    pub fn ssl_mode(&self) -> &'static str {
        if self.poolers.iter().any(|it| it.certificate().is_some()) { "require" } else { "disable" }
    }

    /// The logs of all its servers.
    pub fn log(&self) -> String {
        self.servers.iter().map(Postgres::log).collect()
    }
}

/// A run of statements with random deadlines, whose text says when each is due.
#[derive(Clone, Copy, Debug)]
pub struct Traffic {
    /// How many are sent.
    pub statements: usize,
    /// The seconds for which one in ten would run.
    pub slow: f64,
    /// How long after its deadline a statement may be seen running.
    pub overrun: Duration,
}

impl Traffic {
    /// Gives one row of two `bigint`s for a server: the milliseconds by which its latest running statement
    /// is overdue, and how many such statements are running, overdue or not.
    pub const WATCH: &str = "SELECT coalesce(max(extract(epoch FROM now()) * 1000 \
        - substring(query FROM 'due (\\d+)')::bigint), 0)::bigint, count(*) \
        FROM pg_stat_activity WHERE state = 'active' AND query ~ 'due \\d+'";

    /// A short run with a wide margin, or with `FULL_TRAFFIC` set, the one that the manual reports.
    pub fn from_env() -> Self {
        match env::var_os("FULL_TRAFFIC") {
            Some(_) => Self { statements: 10_000, slow: 30.0, overrun: Duration::from_millis(250) },
            None => Self { statements: 400, slow: 30.0, overrun: Duration::from_secs(5) },
        }
    }

    /// A statement that takes `seconds`, and whose deadline is `allowed` from now.
    pub fn statement(seconds: f64, allowed: Duration) -> String {
        let due = SystemTime::UNIX_EPOCH.elapsed().unwrap() + allowed;
        format!("SELECT pg_sleep({seconds}) /* due {} */", due.as_millis())
    }
}
