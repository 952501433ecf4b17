//! The time of `SELECT 1` through the pool, beside plain sqlx, on a local server.

use std::time::Duration;

use sqlx::{PgExecutor, PgPool, query};
use tokio::time::Instant;
use tower_deadline::Deadline;
use tower_deadline_sqlx::DeadlinePool;

async fn time(executor: impl PgExecutor<'_>) -> Duration {
    let start = Instant::now();
    Deadline::after(Duration::from_secs(5))
        .scope(query("SELECT 1").fetch_one(executor))
        .await
        .unwrap();
    start.elapsed()
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let server = support::Postgres::start(false);
    let connect =
        || PgPool::connect_lazy(&format!("postgres://postgres@127.0.0.1:{}", server.port)).unwrap();
    let (plain, ours) = (connect(), DeadlinePool::new(connect()));
    let mut times = [Vec::new(), Vec::new()];
    for _ in 0..5000 {
        times[0].push(time(&ours).await);
        times[1].push(time(&plain).await);
    }
    let [ours, plain] = times.map(|mut times| *times.select_nth_unstable(2500).1);
    println!("median {ours:.0?}, and {plain:.0?} for plain sqlx");
    println!("ratio select-1 {:.2}", ours.div_duration_f64(plain));
}
