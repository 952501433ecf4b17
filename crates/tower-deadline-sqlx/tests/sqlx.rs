//! Against PostgreSQL 18.

use std::time::Duration;

use futures_util::{TryStreamExt, future::join_all};
use sqlx::{Executor, PgPool, postgres::PgPoolOptions, query, query_as, query_scalar};
use support::Postgres;
use tokio::time::{sleep, timeout};
use tower::{Layer, ServiceExt, service_fn};
use tower_deadline::{
    Deadline, Error, ErrorKind, ReceiverDeadlineLayer, Shutdown, WithDeadline, kit::Entry,
};
use tower_deadline_sqlx::DeadlinePool;

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn after(millis: u64) -> Deadline {
    Deadline::after(ms(millis))
}

fn connect(port: u16, name: &str, size: u32) -> PgPool {
    let url = format!(
        "postgres://postgres@127.0.0.1:{port}/postgres?application_name={name}&sslmode=disable"
    );
    PgPoolOptions::new().max_connections(size).connect_lazy(&url).unwrap()
}

async fn start(size: u32) -> (Postgres, PgPool, DeadlinePool) {
    let server = Postgres::start(false);
    let (admin, pool) = (connect(server.port, "admin", 1), connect(server.port, "pool", size));
    admin.execute("CREATE TABLE numbers (number int)").await.unwrap();
    (server, admin, DeadlinePool::new(pool))
}

/// Waits until none of the pool's connections runs a statement or is in a transaction.
async fn await_idle(admin: &PgPool) {
    let busy =
        "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'pool' AND state <> 'idle'";
    let patience = after(10_000);
    while query_scalar::<_, i64>(busy).fetch_one(admin).await.unwrap() > 0 {
        assert!(!patience.is_expired(), "a statement runs on");
        sleep(ms(5)).await;
    }
}

async fn numbers(admin: &PgPool) -> Vec<i32> {
    query_scalar("SELECT number FROM numbers ORDER BY 1").fetch_all(admin).await.unwrap()
}

#[track_caller]
fn assert_expired<T: std::fmt::Debug>(result: sqlx::Result<T>) {
    assert_eq!(
        Error::find(&result.unwrap_err()).map(Error::kind),
        Some(ErrorKind::DeadlineExceeded)
    );
}

#[tokio::test]
async fn statements_that_expire_or_are_dropped_stop_even_when_they_fill_the_pool() {
    let (_server, admin, pool) = start(5).await;
    let slow = || query("SELECT pg_sleep(30)").execute(&pool);
    after(700).scope(join_all([(); 6].map(|()| slow()))).await.into_iter().for_each(assert_expired);
    after(10_000).scope(pool.execute("SELECT 1")).await.unwrap();
    await_idle(&admin).await;
    timeout(ms(700), query("SELECT pg_sleep(30)").fetch_optional(&pool)).await.unwrap_err();
    await_idle(&admin).await;
    assert_expired(after(0).scope(pool.execute("INSERT INTO numbers VALUES (1)")).await);
    assert_eq!(numbers(&admin).await.len(), 0);
}

#[tokio::test]
async fn a_statement_is_stopped_when_the_login_has_a_default_role() {
    let (_server, admin, pool) = start(1).await;
    admin.execute("CREATE ROLE owner; ALTER ROLE postgres SET role owner").await.unwrap();
    let role: String = query_scalar("SELECT current_user::text").fetch_one(&pool).await.unwrap();
    assert_eq!(role, "owner");
    assert_expired(after(700).scope(pool.execute("SELECT pg_sleep(30)")).await);
    await_idle(&admin).await;
}

#[tokio::test]
async fn a_flood_of_unread_rows_is_stopped() {
    let (_server, admin, pool) = start(1).await;
    let flood = || query("SELECT generate_series(1, 500000000)");
    let patience = after(60_000);
    flood().fetch(&pool).try_next().await.unwrap();
    await_idle(&admin).await;

    // A write is read to its end, however many rows it returns.
    let write = query("INSERT INTO numbers SELECT generate_series(1, 1000000) RETURNING number");
    write.fetch(&pool).try_next().await.unwrap();
    let count: i64 = query_scalar("SELECT count(*) FROM numbers").fetch_one(&pool).await.unwrap();
    assert_eq!(count, 1_000_000);

    // The next statement waits for the flood's end, as in sqlx, but only until its own deadline.
    let mut transaction = pool.begin().await.unwrap();
    after(2000).scope(flood().fetch(&mut *transaction).try_next()).await.unwrap();
    assert_expired(after(100).scope(transaction.execute("SELECT 1")).await);
    await_idle(&admin).await;
    assert!(!patience.is_expired(), "the thread was blocked");
}

#[tokio::test]
async fn a_shutdown_that_gives_a_request_up_waits_until_its_statement_has_stopped() {
    let ((_server, admin, pool), shutdown) = (start(1).await, Shutdown::new());
    pool.execute("SELECT 1").await.unwrap();
    let request = Entry::new("test").shutdown(&shutdown).admit(&mut WithDeadline::new(()));
    tokio::spawn(request.unwrap().run(async move || pool.execute("SELECT pg_sleep(30)").await));
    assert_eq!(shutdown.drain(ms(700)).await.dropped(), 1);
    // The runtime stands still, as in a process that exits, so no cleanup is done after the drain.
    std::thread::sleep(ms(1000));
    let sleeping = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
    assert_eq!(query_scalar::<_, i64>(sleeping).fetch_one(&admin).await.unwrap(), 0);
}

#[tokio::test]
async fn handlers_that_a_receiver_drops_leave_the_pool_free_for_the_next() {
    let (_server, admin, pool) = start(5).await;
    let handler = service_fn(move |request: http::Request<f64>| {
        let pool = pool.clone();
        async move {
            query("SELECT pg_sleep($1)").bind(request.body()).execute(&pool).await?;
            Ok::<_, sqlx::Error>(http::Response::new(String::new()))
        }
    });
    let sleep_for = async |seconds: f64, limit| {
        let server = ReceiverDeadlineLayer::new().timeout(ms(limit)).layer(handler.clone());
        server.oneshot(http::Request::new(seconds)).await.unwrap().status()
    };
    assert_eq!(join_all([(); 5].map(|()| sleep_for(30.0, 700))).await, [504; 5]);
    assert_eq!(sleep_for(0.0, 10_000).await, 200);
    await_idle(&admin).await;
}

#[tokio::test]
async fn queries_streams_and_transactions_work_as_before() {
    let (_server, admin, pool) = start(1).await;
    let insert = |number: i32| query("INSERT INTO numbers VALUES ($1)").bind(number);
    let mut transaction = pool.begin().await.unwrap();
    insert(1).execute(&mut *transaction).await.unwrap();
    let mut savepoint = transaction.begin().await.unwrap();
    insert(2).execute(&mut *savepoint).await.unwrap();
    drop(savepoint);
    let first =
        query_as("SELECT generate_series(7, 10000)").fetch(&mut *transaction).try_next().await;
    assert_eq!(first.unwrap(), Some((7,)));
    transaction.commit().await.unwrap();

    let mut transaction = pool.begin().await.unwrap();
    insert(3).execute(&mut *transaction).await.unwrap();
    assert_expired(after(0).scope(transaction.commit()).await);
    let mut connection = pool.acquire().await.unwrap();
    connection.execute("BEGIN; INSERT INTO numbers VALUES (4)").await.unwrap();
    drop(connection);
    assert!(matches!(pool.execute("SELECT 1/0").await, Err(sqlx::Error::Database(_))));
    insert(5).execute(&pool).await.unwrap();
    assert_eq!(numbers(&admin).await, [1, 5]);
}

#[tokio::test]
async fn a_statement_with_no_deadline_is_never_cancelled() {
    let (server, admin, pool) = start(4).await;
    let caller = async |seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        for _ in 0..250 {
            let seconds = if random.u8(..30) == 0 { 0.05 } else { 0.001 * random.f64() };
            let statement = query("SELECT pg_sleep($1)").bind(seconds).execute(&pool);
            if random.bool() {
                statement.await.unwrap();
            } else if let failed @ Err(_) = after(random.u64(..20)).scope(statement).await {
                assert_expired(failed);
            }
        }
    };
    join_all((0..8).map(caller)).await;
    await_idle(&admin).await;
    assert!(!server.log().contains("canceling statement"));
}

#[tokio::test]
async fn an_error_in_an_unread_stream_leaves_no_transaction_behind() {
    let (_server, _, pool) = start(1).await;
    let mut connection = pool.acquire().await.unwrap();
    let mut transaction = connection.begin().await.unwrap();
    transaction.fetch("SELECT 1 / (3 - n) FROM generate_series(1, 5) n").try_next().await.unwrap();
    drop(transaction);
    connection.execute("SELECT 1").await.unwrap_err();
    drop(connection);
    pool.execute("SELECT 1").await.unwrap();
}
