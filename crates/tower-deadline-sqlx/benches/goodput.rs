//! The share of queries that succeed when some overrun their deadline, beside plain sqlx under a timeout.

use std::time::Duration;

use futures_util::future::join_all;
use sqlx::{PgExecutor, postgres::PgPoolOptions, query};
use tokio::time::{Instant, sleep_until, timeout};
use tower_deadline::Deadline;
use tower_deadline_sqlx::DeadlinePool;

const ALLOWED: Duration = Duration::from_millis(100);

/// 200 queries a second for 10 s. One in ten takes `slow` seconds, and the others 10 ms.
async fn percent_in_time(pool: impl PgExecutor<'_> + Copy, slow: f64) -> f64 {
    let (mut random, mut at) = (fastrand::Rng::with_seed(1), Instant::now());
    let calls = (0..2000).map(|_| {
        at += Duration::from_secs_f64(-(1.0 - random.f64()).ln() / 200.0);
        let seconds = if random.u8(..10) == 0 { slow } else { 0.01 };
        async move {
            sleep_until(at).await;
            let work = query("SELECT pg_sleep($1)").bind(seconds).execute(pool);
            matches!(timeout(ALLOWED, Deadline::after(ALLOWED).scope(work)).await, Ok(Ok(_)))
        }
    });
    join_all(calls).await.into_iter().filter(|it| *it).count() as f64 / 20.0
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let server = support::Postgres::start(false);
    let url = format!("postgres://postgres@127.0.0.1:{}", server.port);
    let connect = |options| {
        PgPoolOptions::new().max_connections(5).connect_lazy(&format!("{url}{options}")).unwrap()
    };
    for slow in [0.01, 0.105, 0.12, 0.15, 2.0] {
        let checked = connect("?options[client_connection_check_interval]=10");
        let plain = percent_in_time(&connect(""), slow).await;
        let default = percent_in_time(&DeadlinePool::new(connect("")), slow).await;
        let preset = percent_in_time(&DeadlinePool::new(checked), slow).await;
        println!("slow {slow} s: plain {plain:.1}%, default {default:.1}%, preset {preset:.1}%");
    }
}
