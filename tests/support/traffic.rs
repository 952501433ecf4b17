//! The runs of statements that both PostgreSQL crates send through each topology, and a watch on them.

use std::{
    env,
    time::{Duration, SystemTime},
};

use crate::Pooling;

/// A run of statements with random deadlines, whose text says when each is due.
#[derive(Clone, Debug)]
pub struct Traffic {
    name: String,
    /// How many servers are behind the address.
    pub servers: usize,
    /// The PgBouncer in front of each.
    pub pooling: Option<Pooling>,
    /// Whether the servers need [`Cluster::CHECK_ON_ROLE`](crate::Cluster::CHECK_ON_ROLE).
    pub has_check_on_role: bool,
    /// How many statements are sent.
    pub statements: usize,
    /// The seconds for which one in ten would run.
    pub slow: f64,
    /// How long after its deadline a statement may be seen running.
    overrun: Duration,
}

impl Traffic {
    /// The size of the pool, and the number of its callers.
    pub const POOL: usize = 8;

    /// Gives one row of two `bigint`s for a server: the milliseconds by which its latest running statement
    /// is overdue, and how many such statements are running, overdue or not.
    pub const WATCH: &str = "SELECT coalesce(max(extract(epoch FROM now()) * 1000 \
        - substring(query FROM 'due (\\d+)')::bigint), 0)::bigint, count(*) \
        FROM pg_stat_activity WHERE state = 'active' AND query ~ 'due \\d+'";

    /// To servers with no pooler.
    pub fn direct(name: &str, servers: usize) -> Self {
        Self::short(name, servers, None).full_if_asked()
    }

    /// Through two PgBouncers, in each way of [`Pooling::all`], set up as the manual says.
    pub fn pooled() -> [Self; 3] {
        Pooling::all(12).map(|pooling| Self {
            has_check_on_role: pooling.mode == "transaction",
            ..Self::short(&format!("{pooling:?}"), 2, Some(pooling)).full_if_asked()
        })
    }

    /// Through two PgBouncers in transaction mode. Some statements land on a server connection without the
    /// check, and run to their end.
    pub fn with_nothing_on_the_role() -> Self {
        let pooling = Pooling::new("transaction", 12);
        Self { slow: 1.0, ..Self::short("nothing on the role", 2, Some(pooling)) }
    }

    /// A short run with a wide margin.
    fn short(name: &str, servers: usize, pooling: Option<Pooling>) -> Self {
        Self {
            name: name.into(),
            servers,
            pooling,
            has_check_on_role: false,
            statements: 400,
            slow: 30.0,
            overrun: Duration::from_secs(5),
        }
    }

    /// With `FULL_TRAFFIC` set, the run that the manual reports.
    fn full_if_asked(self) -> Self {
        match env::var_os("FULL_TRAFFIC") {
            Some(_) => Self { statements: 10_000, overrun: Duration::from_millis(250), ..self },
            None => self,
        }
    }

    /// A statement that takes `seconds`, and whose deadline is `allowed` from now.
    pub fn statement(seconds: f64, allowed: Duration) -> String {
        let due = SystemTime::UNIX_EPOCH.elapsed().unwrap() + allowed;
        format!("SELECT pg_sleep({seconds}) /* due {} */", due.as_millis())
    }

    /// Prints the outcome, and asserts that statements were stopped in time. `expired` of them were cut short,
    /// while a plain client ran `others`.
    pub fn check(&self, expired: usize, others: usize, Sightings { overrun, running }: Sightings) {
        let (name, statements, size) = (&self.name, self.statements, Self::POOL);
        println!(
            "{name}: {expired} of {statements} cut short, longest overrun {overrun:?}, at most \
             {running} running for a pool of {size}, and {others} statements of a plain client succeeded",
        );
        assert!(expired > 0 && running > 0 && overrun < self.overrun);
    }
}

/// The worst that [`Traffic::WATCH`] has shown.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sightings {
    overrun: Duration,
    running: i64,
}

impl Sightings {
    /// Takes one row from each server.
    pub fn note(&mut self, rows: impl IntoIterator<Item = (i64, i64)>) {
        let mut running = 0;
        for (millis, count) in rows {
            self.overrun = self.overrun.max(Duration::from_millis(millis.max(0) as u64));
            running += count;
        }
        self.running = self.running.max(running);
    }
}
