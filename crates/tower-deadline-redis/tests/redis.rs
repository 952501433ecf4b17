//! Against Valkey.

use std::{process::Command, time::Duration};

use redis::{AsyncCommands, AsyncConnectionConfig, RedisResult, aio::MultiplexedConnection};
use support::{Process, Telemetry, conda_package, free_port, wait_for_port};
use tempfile::TempDir;
use tokio::time::Instant;
use tower_deadline::{Deadline, Error, ErrorKind};
use tower_deadline_redis::DeadlineConnection;

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

struct Server {
    process: Process,
    client: redis::Client,
    _data: TempDir,
}

impl Server {
    fn start() -> Self {
        let (port, data) = (free_port(), TempDir::new().unwrap());
        let mut command = Command::new(conda_package("valkey-server", 9).join("bin/valkey-server"));
        command.args([
            "--bind",
            "127.0.0.1",
            "--port",
            &port.to_string(),
            "--save",
            "",
            "--logfile",
            "log",
        ]);
        let mut process = Process::start(command.current_dir(&data));
        wait_for_port(&mut process, port);
        Self { process, client: redis::Client::open(("127.0.0.1", port)).unwrap(), _data: data }
    }

    async fn connect(
        &self,
        response_timeout: Option<Duration>,
    ) -> DeadlineConnection<MultiplexedConnection> {
        let config = AsyncConnectionConfig::new()
            .set_response_timeout(response_timeout)
            .set_connection_timeout(None);
        DeadlineConnection::new(
            self.client.get_multiplexed_async_connection_with_config(&config).await.unwrap(),
        )
    }
}

#[track_caller]
fn assert_expired<T: std::fmt::Debug>(result: RedisResult<T>) {
    let error = result.unwrap_err();
    assert!(error.is_timeout());
    assert_eq!(Error::find(&error).map(Error::kind), Some(ErrorKind::DeadlineExceeded));
}

#[tokio::test]
async fn with_an_expired_deadline_the_server_receives_nothing() {
    let server = Server::start();
    let mut redis = server.connect(None).await;
    let expired = Deadline::after(ms(0));
    assert_expired(expired.scope(redis.incr::<_, _, u64>("n", 1)).await);
    assert_expired(expired.scope(redis::pipe().incr("n", 1).exec_async(&mut redis)).await);
    let stats: String =
        redis::cmd("INFO").arg("commandstats").query_async(&mut redis).await.unwrap();
    assert!(stats.contains("cmdstat_") && !stats.contains("cmdstat_incr"), "{stats}");
}

#[tokio::test]
async fn with_no_deadline_or_enough_time_it_is_the_driver() {
    let server = Server::start();
    let mut redis = server.connect(None).await;
    let () = redis.set("key", "text").await.unwrap();
    let mut pipeline = redis::pipe();
    pipeline.atomic().incr("n", 2).get("key");
    let replies: (u64, String) =
        Deadline::after(ms(20_000)).scope(pipeline.query_async(&mut redis)).await.unwrap();
    assert_eq!(replies, (2, "text".to_owned()));
    let ours = redis.incr::<_, _, u64>("key", 1).await.unwrap_err();
    let drivers = redis.get_mut().incr::<_, _, u64>("key", 1).await.unwrap_err();
    assert_eq!(ours, drivers);
}

#[tokio::test]
async fn a_stalled_command_ends_at_the_deadline_and_later_ones_get_their_own_replies() {
    let server = Server::start();
    let mut redis = server.connect(None).await;
    let () = redis.mset(&[("first", "1"), ("second", "2")]).await.unwrap();
    server.process.signal("STOP");

    let (telemetry, start) = (Telemetry::capture(), Instant::now());
    assert_expired(Deadline::after(ms(200)).scope(redis.get::<_, String>("first")).await);
    assert!((ms(200)..ms(3000)).contains(&start.elapsed()));
    telemetry.assert_reported_like_a_sender("redis", 1);
    assert_expired(
        Deadline::after(ms(50))
            .scope(redis::pipe().get("first").get("first").exec_async(&mut redis))
            .await,
    );
    assert_expired(
        Deadline::after(Duration::from_micros(700)).scope(redis.get::<_, String>("first")).await,
    );

    server.process.signal("CONT");
    assert_eq!(redis.get::<_, String>("second").await.unwrap(), "2");
}

#[tokio::test]
async fn the_drivers_stricter_response_timeout_stays() {
    let server = Server::start();
    let mut redis = server.connect(Some(ms(1000))).await;
    server.process.signal("STOP");
    let deadline = Deadline::after(ms(30_000));
    let error = deadline.scope(redis.get::<_, String>("key")).await.unwrap_err();
    assert!(error.is_timeout() && Error::find(&error).is_none(), "{error:?}");
    assert!(!deadline.is_expired());
}

#[tokio::test]
async fn an_abandoned_blocking_command_holds_up_its_connection() {
    let server = Server::start();
    let (mut shared, mut other) = (server.connect(None).await, server.connect(None).await);
    assert_expired(Deadline::after(ms(300)).scope(shared.blpop::<_, ()>("jobs", 0.0)).await);
    assert_expired(Deadline::after(ms(300)).scope(shared.get::<_, ()>("key")).await);
    let () = other.rpush("jobs", "lost").await.unwrap();
    assert_eq!(shared.llen::<_, u64>("jobs").await.unwrap(), 0);
}

#[tokio::test]
async fn a_transaction_that_expires_after_watch_can_leave_the_connection_clean() {
    let server = Server::start();
    let (mut redis, mut other) = (server.connect(None).await, server.connect(None).await);
    redis::cmd("WATCH").arg("n").exec_async(&mut redis).await.unwrap();
    Deadline::after(ms(0)).scope(redis::cmd("UNWATCH").exec_async(&mut redis)).await.unwrap();
    let () = other.set("n", 1).await.unwrap();
    let next: RedisResult<Option<(u64,)>> =
        redis::pipe().atomic().incr("n", 1).query_async(&mut redis).await;
    assert_eq!(next.unwrap(), Some((2,)));
}
