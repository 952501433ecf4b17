//! Against PostgreSQL 18.

mod server;

use std::{net::SocketAddr, pin::pin, time::Duration};

use axum::{Router, extract::State, routing::get};
use futures_util::{FutureExt, TryStreamExt, future::join_all};
use support::Telemetry;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    time::{Instant, sleep},
};
use tokio_postgres::{IsolationLevel, error::SqlState};
use tower_deadline::{Deadline, ErrorKind, HandlerError, ReceiverDeadlineLayer};
use tower_deadline_postgres::{DeadlinePool, Error};

use crate::server::Server;

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn after(millis: u64) -> Deadline {
    Deadline::after(ms(millis))
}

#[track_caller]
fn assert_expired<T: std::fmt::Debug>(result: Result<T, Error>) {
    let error = result.unwrap_err();
    assert_eq!(
        tower_deadline::Error::find(&error).map(|it| it.kind()),
        Some(ErrorKind::DeadlineExceeded),
        "{error:?}"
    );
}

fn code(error: Error) -> SqlState {
    let Error::Postgres(error) = error else { panic!("{error:?} is not the driver's") };
    error.code().unwrap().clone()
}

async fn is_in_transaction(pool: &DeadlinePool) -> bool {
    // Only a transaction block allows a savepoint.
    match pool.get().await.unwrap().batch_execute("SAVEPOINT probe").await {
        Ok(()) => true,
        Err(error) => code(error) != SqlState::NO_ACTIVE_SQL_TRANSACTION,
    }
}

#[tokio::test]
async fn with_an_expired_deadline_the_server_receives_nothing() {
    let server = Server::start().await;
    let pool = server.pool(1, "");
    assert_expired(after(0).scope(pool.get()).await);
    assert_eq!(pool.get_ref().status().size, 0);
    let mut client = pool.get().await.unwrap();
    assert_expired(after(0).scope(client.query("SELECT 'unsent'", &[])).await);
    assert_expired(after(0).scope(client.run(|it| it.batch_execute("SELECT 'unsent'"))).await);
    assert_expired(after(0).scope(client.transaction()).await);
    client.batch_execute("SELECT 'later'").await.unwrap();
    let log = server.log();
    assert!(
        log.contains("later") && !log.contains("unsent") && !log.contains("START TRANSACTION"),
        "{log}"
    );
}

#[tokio::test]
async fn with_no_deadline_or_enough_time_it_is_the_driver() {
    let server = Server::start().await;
    let pool = server.pool(1, "");
    let work = async || {
        let mut client = pool.get().await?;
        client.batch_execute("DROP TABLE IF EXISTS t; CREATE TABLE t (n int)").await?;
        let mut transaction = client
            .build_transaction()
            .isolation_level(IsolationLevel::Serializable)
            .start()
            .await?;
        let insert = transaction.prepare_cached("INSERT INTO t VALUES ($1)").await?;
        assert_eq!(transaction.execute(&insert, &[&1]).await?, 1);
        let nested = transaction.transaction().await?;
        nested.execute(&insert, &[&2]).await?;
        nested.rollback().await?;
        transaction.commit().await?;
        let copied = client
            .run(async |it| it.copy_out("COPY t TO STDOUT").await?.try_collect::<Vec<_>>().await)
            .await?;
        assert_eq!(copied.concat(), b"1\n");
        assert_eq!(
            code(client.query("SELECT 1 / 0", &[]).await.unwrap_err()),
            SqlState::DIVISION_BY_ZERO
        );
        Ok::<i32, Error>(client.query_one("SELECT pg_backend_pid()", &[]).await?.get(0))
    };
    assert_eq!(
        work().await.unwrap(),
        after(20_000).scope(work()).await.unwrap(),
        "one connection serves both"
    );
    drop(pool.get().await.unwrap());
    let statements = server
        .log()
        .lines()
        .filter(|it| it.contains("LOG:  statement") || it.contains("LOG:  execute"))
        .count();
    assert_eq!(
        statements,
        2 + 2 * 10,
        "two for the new connection, then twice nine of the user's (the division is not logged) \
         and a rollback for `run`:\n{}",
        server.log()
    );
}

#[tokio::test]
async fn a_stricter_statement_timeout_stays() {
    let server = Server::start().await;
    let client = server.pool(1, "-c statement_timeout=300").get().await.unwrap();
    let error = after(20_000).scope(client.batch_execute("SELECT pg_sleep(30)")).await.unwrap_err();
    assert_eq!(code(error), SqlState::QUERY_CANCELED);
}

#[tokio::test]
async fn less_than_a_millisecond_is_still_a_limit() {
    let server = Server::start().await;
    let pool = server.pool(1, "");
    for _ in 0..5 {
        let client = after(10_000).scope(pool.get()).await.unwrap();
        assert_expired(
            Deadline::after(Duration::from_micros(700))
                .scope(client.batch_execute("SELECT pg_sleep(30)"))
                .await,
        );
    }
    after(10_000).scope(pool.get()).await.unwrap();
    server.await_state("active", 0).await;
}

/// It only has to compile.
fn _every_call_can_be_spawned(pool: DeadlinePool) {
    tokio::spawn(async move {
        let mut client = pool.get().await?;
        client.query(&client.prepare("").await?, &[&1]).await?;
        client.run(|it| it.batch_execute("")).await?;
        let mut transaction = client.transaction().await?;
        transaction.query_one(&transaction.prepare_typed_cached("", &[]).await?, &[]).await?;
        transaction.query_typed("", &[]).await?;
        transaction.run(|it| it.batch_execute("")).await?;
        transaction.transaction().await?.rollback().await?;
        transaction.commit().await
    });
}

async fn serve_sleeper(pool: DeadlinePool) -> SocketAddr {
    async fn handler(State(pool): State<DeadlinePool>) -> Result<(), HandlerError> {
        pool.get().await?.execute("SELECT pg_sleep(30)", &[]).await?;
        Ok(())
    }
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let app =
        Router::new().route("/", get(handler)).with_state(pool).layer(ReceiverDeadlineLayer::new());
    tokio::spawn(axum::serve(listener, app).into_future());
    address
}

async fn call(address: SocketAddr, header: &str) -> TcpStream {
    let mut socket = TcpStream::connect(address).await.unwrap();
    socket
        .write_all(
            format!("GET / HTTP/1.1\r\nhost: test\r\nconnection: close\r\n{header}\r\n").as_bytes(),
        )
        .await
        .unwrap();
    socket
}

#[tokio::test]
async fn the_statement_stops_when_the_caller_runs_out_of_time_or_disconnects() {
    let server = Server::start().await;
    let pool = server.pool(1, "");
    drop(pool.get().await.unwrap());
    let address = serve_sleeper(pool).await;

    let (telemetry, mut response) = (Telemetry::capture(), String::new());
    call(address, "x-request-timeout-ms: 200\r\n")
        .await
        .read_to_string(&mut response)
        .await
        .unwrap();
    assert!(
        response.starts_with("HTTP/1.1 504") && response.contains("x-deadline-expired: 1"),
        "{response}"
    );
    server.await_state("active", 0).await;
    telemetry.assert_reported_like_a_sender("postgres", 1);

    for header in ["x-request-timeout-ms: 25000\r\n", ""] {
        let caller = call(address, header).await;
        // A connection is also active while it is set up, or prepares.
        server.await_state("PgSleep", 1).await;
        drop(caller);
        server.await_state("active", 0).await;
    }
}

#[tokio::test]
async fn an_interrupted_client_is_stopped_while_it_is_still_held_and_then_refuses() {
    let server = Server::start().await;
    let client = server.pool(1, "").get().await.unwrap();
    assert_expired(after(300).scope(client.batch_execute("SELECT pg_sleep(30)")).await);
    server.await_state("active", 0).await;
    assert!(matches!(client.batch_execute("SELECT 1").await, Err(Error::Interrupted)));
}

#[tokio::test]
async fn the_wait_on_an_exhausted_pool_ends_at_the_deadline() {
    let server = Server::start().await;
    let pool = server.pool(1, "");
    let (held, start) = (pool.get().await.unwrap(), Instant::now());
    assert_expired(after(200).scope(pool.get()).await);
    assert!((ms(200)..ms(3000)).contains(&start.elapsed()));
    drop(held);
    pool.get().await.unwrap();
}

#[tokio::test]
async fn callers_too_impatient_to_connect_still_fill_the_pool() {
    let server = Server::start().await;
    let pool = server.pool(1, "");
    assert!(pool.get().now_or_never().is_none());
    server.await_state("idle", 1).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_thousand_races_harm_no_other_query() {
    let server = Server::start().await;
    let pool = server.pool(2, "");
    let racer = async |seed| {
        let (mut random, mut expired) = (fastrand::Rng::with_seed(seed), 0);
        for _ in 0..250 {
            let client = pool.get().await.unwrap();
            let (takes, allowed) = (random.u64(0..30), random.u64(500..25_000));
            let sql = format!("SELECT pg_sleep({takes} / 1000.0)");
            let result = Deadline::after(Duration::from_micros(allowed))
                .scope(client.execute(&sql, &[]))
                .await;
            if result.is_err() {
                assert_expired(result);
                expired += 1;
            }
            drop(client);
            let bystander = pool.get().await.unwrap();
            let row = bystander
                .query_one("SELECT current_setting('statement_timeout'), pg_sleep(0.003)", &[])
                .await;
            assert_eq!(row.unwrap().get::<_, &str>(0), "0");
        }
        expired
    };
    let expired: u32 = join_all((0..4).map(racer)).await.into_iter().sum();
    let cancelled = server.log().matches("canceling statement").count();
    println!("{expired} of 1,000 expired, and {cancelled} were cancelled on the server");
    assert!((100..1000).contains(&expired) && cancelled > 0);

    let both =
        after(10_000).scope(async { tokio::try_join!(pool.get(), pool.get()) }).await.unwrap();
    tokio::try_join!(both.0.batch_execute("SELECT 1"), both.1.batch_execute("SELECT 1")).unwrap();
    server.await_state("idle", 2).await;
}

#[tokio::test]
async fn the_next_user_is_in_no_transaction() {
    let server = Server::start().await;
    let pool = server.pool(1, "");

    for pause in [0, 50] {
        let mut client = pool.get().await.unwrap();
        {
            let mut begin = pin!(client.transaction());
            assert!((&mut begin).now_or_never().is_none());
            sleep(ms(pause)).await;
        }
        drop(client);
        assert!(!is_in_transaction(&pool).await, "dropped during BEGIN");
    }

    let mut client = pool.get().await.unwrap();
    let transaction = client.transaction().await.unwrap();
    transaction.batch_execute("CREATE TABLE uncommitted ()").await.unwrap();
    assert_expired(after(0).scope(transaction.commit()).await);
    drop(client);
    assert!(!is_in_transaction(&pool).await, "too late to commit");
    assert!(server.admin.batch_execute("TABLE uncommitted").await.is_err());

    pool.get().await.unwrap().batch_execute("begin").await.unwrap();
    assert!(!is_in_transaction(&pool).await, "begun by hand");
    pool.get().await.unwrap().execute("START TRANSACTION", &[]).await.unwrap();
    assert!(!is_in_transaction(&pool).await, "begun by a statement with parameters");
    pool.get().await.unwrap().run(|it| it.batch_execute("BEGIN")).await.unwrap();
    assert!(!is_in_transaction(&pool).await, "begun out of sight");
}

#[tokio::test]
async fn a_connection_that_hangs_gives_its_place_in_the_pool_back() {
    let silent = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut config = tokio_postgres::Config::new();
    config.host("127.0.0.1").port(silent.local_addr().unwrap().port()).user("postgres");
    let manager = deadpool_postgres::Manager::new(config, tokio_postgres::NoTls);
    let pool = deadpool_postgres::Pool::builder(manager).max_size(1).build().unwrap();
    let pool = DeadlinePool::new(pool, tokio_postgres::NoTls);
    assert_expired(after(100).scope(pool.get()).await);
    let (mut socket, _) = silent.accept().await.unwrap();
    tokio::time::pause();
    sleep(ms(31_000)).await;
    tokio::time::resume();
    tokio::time::timeout(ms(10_000), socket.read_to_end(&mut Vec::new())).await.unwrap().unwrap();
}
