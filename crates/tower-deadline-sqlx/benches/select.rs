//! The time of `SELECT 1` through the pool, beside plain sqlx, on a local server.

use std::time::Duration;

use sqlx::{PgExecutor, PgPool, query};
use tokio::time::{Instant, sleep};
use tower_deadline::Deadline;
use tower_deadline_sqlx::DeadlinePool;

const ROUNDS: usize = 3000;

async fn time(executor: impl PgExecutor<'_>) -> Duration {
    let start = Instant::now();
    Deadline::after(Duration::from_secs(5))
        .scope(query("SELECT 1").fetch_one(executor))
        .await
        .unwrap();
    let taken = start.elapsed();
    // sqlx pings a connection as it takes it back, which must not count toward the next pool's time.
    sleep(Duration::from_micros(1)).await;
    taken
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let server = support::Postgres::start(false);
    let url = format!("postgres://postgres@127.0.0.1:{}", server.port);
    let connect = |options| PgPool::connect_lazy(&format!("{url}{options}")).unwrap();
    let (plain, default) = (connect(""), DeadlinePool::new(connect("")));
    let checked = connect("?options[client_connection_check_interval]=10");
    let preset = DeadlinePool::new(checked);
    let mut times = [Vec::new(), Vec::new(), Vec::new()];
    for _ in 0..ROUNDS {
        // A server process is quicker just after another has run, so the order varies.
        let mut order = [0, 1, 2];
        fastrand::shuffle(&mut order);
        for index in order {
            times[index].push(match index {
                0 => time(&plain).await,
                1 => time(&default).await,
                _ => time(&preset).await,
            });
        }
    }
    let [plain, default, preset] = times.map(|mut it| *it.select_nth_unstable(ROUNDS / 2).1);
    println!("median {plain:.0?} for plain sqlx, {default:.0?} by default, {preset:.0?} preset");
    println!("ratio select-1 {:.2}", preset.div_duration_f64(plain));
    println!("ratio select-1-default {:.2}", default.div_duration_f64(plain));
}
