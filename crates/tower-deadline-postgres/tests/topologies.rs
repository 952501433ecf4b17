//! Behind a balancer, and behind PgBouncer, beside the plain driver.

use std::{cell::Cell, fmt::Debug, time::Duration};

use deadpool_postgres::{Manager, Object, Pool};
use futures_util::{
    FutureExt, TryStreamExt,
    future::{join, join_all},
};
use rustls::{
    ClientConfig, RootCertStore,
    pki_types::{CertificateDer, pem::PemObject},
};
use support::{Cluster, Pooling, Sightings, Traffic, capture_logs, logs};
use tokio::{
    net::TcpStream,
    time::{sleep, timeout},
};
use tokio_postgres::{
    Config, IsolationLevel, NoTls, SimpleQueryMessage, error::SqlState, types::ToSql,
};
use tokio_postgres_rustls::MakeRustlsConnect;
use tower_deadline::{Deadline, Shutdown, WithDeadline, kit::Entry};
use tower_deadline_postgres::{DeadlinePool, Error};

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn after(millis: u64) -> Deadline {
    Deadline::after(ms(millis))
}

#[track_caller]
fn assert_expired<T: Debug>(result: Result<T, Error>) {
    assert!(matches!(result, Err(Error::Deadline(_))), "{result:?}");
}

fn code<T: Debug>(result: Result<T, Error>) -> SqlState {
    let Err(Error::Postgres(error)) = result else { panic!("{result:?} is not the driver's") };
    error.code().unwrap().clone()
}

fn text(messages: Result<Vec<SimpleQueryMessage>, Error>) -> String {
    let SimpleQueryMessage::Row(row) = &messages.unwrap()[1] else { panic!("no row") };
    row.get(0).unwrap().to_owned()
}

/// A cluster with the role `app` and the table `numbers`, and a direct way to each server.
struct World {
    admins: Vec<Object>,
    tls: MakeRustlsConnect,
    cluster: Cluster,
}

impl World {
    async fn start(servers: usize, pooling: Option<Pooling>) -> Self {
        let (cluster, mut admins) = (Cluster::start(servers, pooling), Vec::new());
        for url in cluster.admin_urls() {
            let pool = Pool::builder(Manager::new(url.parse().unwrap(), NoTls)).build();
            admins.push(pool.unwrap().get().await.unwrap());
        }
        let mut roots = RootCertStore::empty();
        for file in cluster.poolers.iter().filter_map(|it| it.certificate()) {
            roots.add(CertificateDer::from_pem_file(file).unwrap()).unwrap();
        }
        #[allow(deprecated, reason = "rustls deprecates its ring provider, which suits a test")]
        let tls = ClientConfig::builder().with_root_certificates(roots).with_no_client_auth();
        let world = Self { admins, tls: MakeRustlsConnect::new(tls), cluster };
        world.on_each(Cluster::SET_UP).await;
        world
    }

    /// One server, behind what the crate has to treat as a pooler.
    async fn with_own_keys() -> Self {
        let world = Self::start(1, None).await;
        world.cluster.balancer.use_own_keys();
        world
    }

    async fn on_each(&self, sql: &str) {
        for admin in &self.admins {
            admin.batch_execute(sql).await.unwrap();
        }
    }

    fn plain(&self, size: usize) -> Pool {
        let manager = Manager::new(self.cluster.url().parse().unwrap(), self.tls.clone());
        Pool::builder(manager).max_size(size).build().unwrap()
    }

    fn ours(&self, size: usize) -> DeadlinePool {
        DeadlinePool::new(self.plain(size), self.tls.clone())
    }

    async fn sessions(&self, condition: &str) -> i64 {
        let sql = Cluster::count_sessions(condition);
        let rows = join_all(self.admins.iter().map(|it| it.query_one(&sql, &[]))).await;
        rows.into_iter().map(|it| it.unwrap().get::<_, i64>(0)).sum()
    }

    /// Waits, for far less than 30 s, until so many sessions of `app` meet `condition`.
    async fn await_sessions(&self, condition: &str, wanted: i64) {
        let patience = after(10_000);
        while self.sessions(condition).await != wanted {
            assert!(!patience.is_expired(), "there never were {wanted} sessions with {condition}");
            sleep(ms(5)).await;
        }
    }

    async fn await_idle(&self) {
        self.await_sessions("state <> 'idle'", 0).await;
    }

    async fn numbers(&self) -> Vec<i32> {
        let rows = self.admins[0].query("SELECT number FROM numbers ORDER BY 1", &[]).await;
        rows.unwrap().iter().map(|it| it.get(0)).collect()
    }
}

/// Sends statements with random deadlines beside a plain client, and watches the servers.
async fn check_traffic(traffic: Traffic) {
    let world = World::start(traffic.servers, traffic.pooling).await;
    if traffic.has_check_on_role {
        world.on_each(Cluster::CHECK_ON_ROLE).await;
    }
    let (pool, plain) = (world.ours(Traffic::POOL), world.plain(2));
    let (is_done, expired) = (Cell::new(false), Cell::new(0));
    // PgBouncer before 1.21 loses a named statement between transactions.
    let keeps_statements = traffic.pooling.is_none_or(|it| it.mode == "session");
    let caller = async |seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        for _ in 0..traffic.statements / Traffic::POOL {
            let mut client = pool.get().await.unwrap();
            let seconds = if random.u8(..10) == 0 { traffic.slow } else { 0.005 * random.f64() };
            let allowed = Duration::from_micros(random.u64(..40_000));
            let sql = Traffic::statement(seconds, allowed);
            let form = random.u8(..5);
            let work = async {
                match form {
                    0 => client.batch_execute(&sql).await,
                    1 => client.query(&sql, &[]).await.map(drop),
                    2 => client.execute(&sql, &[]).await.map(drop),
                    3 if keeps_statements => {
                        client.query_one(&client.prepare(&sql).await?, &[]).await.map(drop)
                    }
                    _ => {
                        client.transaction().await?.commit().await?;
                        client.query_opt(&sql, &[]).await.map(drop)
                    }
                }
            };
            // Half of the callers set no deadline, and only leave.
            let is_late = match random.bool() {
                true => Deadline::after(allowed)
                    .scope(work)
                    .await
                    .map_err(|it| assert_expired::<()>(Err(it)))
                    .is_err(),
                false => timeout(allowed, work).await.map(Result::unwrap).is_err(),
            };
            expired.set(expired.get() + usize::from(is_late));
        }
    };
    let callers = async {
        join_all((0..Traffic::POOL as u64).map(caller)).await;
        world.await_sessions("state = 'active' AND query LIKE '%due%'", 0).await;
        is_done.set(true);
    };
    let bystander = async || {
        let mut count = 0;
        while !is_done.get() {
            let sql = format!("SELECT {count}, pg_sleep(0.01)");
            let answer = plain.get().await.unwrap().simple_query(&sql).await;
            assert_eq!(text(answer.map_err(Error::from)), count.to_string());
            count += 1;
        }
        count
    };
    let watch = async {
        let mut seen = Sightings::default();
        while !is_done.get() {
            let looks = world.admins.iter().map(async |it| {
                it.query_one(&it.prepare_cached(Traffic::WATCH).await.unwrap(), &[]).await.unwrap()
            });
            let rows = join_all(looks).await;
            seen.note(rows.iter().map(|it| (it.get(0), it.get(1))));
            sleep(ms(5)).await;
        }
        seen
    };
    let ((), one, two, seen) = tokio::join!(callers, bystander(), bystander(), watch);
    traffic.check(expired.get(), one + two, seen);
    pool.get_ref().close();
}

#[tokio::test]
async fn behind_one_address_with_three_servers_statements_stop_and_no_others_do() {
    check_traffic(Traffic::direct("three servers", 3)).await;
}

#[tokio::test]
#[ignore = "run by tests/pgbouncer.sh"]
async fn on_one_server_statements_stop_and_no_others_do() {
    check_traffic(Traffic::direct("one server", 1)).await;
}

#[tokio::test]
#[ignore = "run by tests/pgbouncer.sh"]
async fn behind_two_pgbouncers_statements_stop_and_no_others_do() {
    for traffic in Traffic::pooled() {
        check_traffic(traffic).await;
    }
}

#[tokio::test]
#[ignore = "run by tests/pgbouncer.sh"]
async fn in_transaction_mode_with_nothing_on_the_role_no_other_statement_is_stopped() {
    check_traffic(Traffic::with_nothing_on_the_role()).await;
}

#[tokio::test]
#[ignore = "run by tests/pgbouncer.sh"]
async fn a_write_that_expires_inside_pgbouncer_commits_late_only_with_the_plain_driver() {
    for pooling in Pooling::all(1) {
        let world = World::start(1, Some(pooling)).await;
        let (plain, pool) = (world.plain(1), world.ours(3));
        // In session mode it is the checkout that waits.
        let mut ready = Vec::new();
        if pooling.mode == "transaction" {
            ready.extend(
                join_all([(); 3].map(|()| pool.get())).await.into_iter().map(Result::unwrap),
            );
        }
        let mut client = async || match ready.pop() {
            Some(client) => Ok(client),
            None => pool.get().await,
        };
        let occupy = async {
            world.plain(1).get().await.unwrap().batch_execute("SELECT pg_sleep(3)").await.unwrap();
        };
        tokio::join!(occupy, async {
            world.await_sessions("wait_event = 'PgSleep'", 1).await;
            let late = plain.get().await.unwrap();
            timeout(ms(200), late.batch_execute("INSERT INTO numbers VALUES (0)"))
                .await
                .unwrap_err();
            let write = "INSERT INTO numbers VALUES (1)";
            let simple = async { client().await?.batch_execute(write).await };
            assert_expired(after(200).scope(simple).await);
            let typed = async { client().await?.query_typed(write, &[]).await };
            assert_expired(after(200).scope(typed).await);
            let prepared = async { client().await?.execute(write, &[]).await };
            assert_expired(after(200).scope(prepared).await);
        });
        sleep(ms(1000)).await;
        plain.close();
        sleep(ms(1000)).await;
        assert_eq!(world.numbers().await, [0], "{pooling:?}");
    }
}

/// PgBouncer stops watching a waiting client once its buffer is full, so no kind of close is seen in time.
/// Neither crate is involved here. This is the experiment behind the limit that their READMEs state.
#[tokio::test]
#[ignore = "run by tests/pgbouncer.sh"]
async fn pgbouncer_starts_a_large_write_even_after_its_client_has_reset_the_connection() {
    let world = World::start(1, Some(Pooling::new("transaction", 1))).await;
    let config: Config = "user=app dbname=postgres".parse().unwrap();
    let mut other = world.plain(1).get().await.unwrap();
    for padding in [100, 20_000] {
        let occupied = other.transaction().await.unwrap();
        let socket =
            TcpStream::connect(("127.0.0.1", world.cluster.poolers[0].port)).await.unwrap();
        socket.set_zero_linger().unwrap();
        let (client, connection) = config.connect_raw(socket, NoTls).await.unwrap();
        let write = format!("INSERT INTO numbers VALUES ({padding}) {:padding$}", "");
        timeout(ms(200), join(client.batch_execute(&write), connection)).await.unwrap_err();
        sleep(ms(200)).await;
        occupied.commit().await.unwrap();
        // Waiting clients are served in order.
        other.batch_execute("SELECT 1").await.unwrap();
    }
    assert_eq!(world.numbers().await, [20_000]);
}

/// Runs `$work` with a plain client and then with ours, and expects the same of both.
macro_rules! assert_both {
    ($world:ident, |$client:pat_param| $work:expr, $wanted:expr) => {{
        $world.on_each("TRUNCATE numbers").await;
        {
            let $client = $world.plain(1).get().await.unwrap();
            assert_eq!(($work, $world.numbers().await), $wanted, "plain");
        }
        $world.on_each("TRUNCATE numbers").await;
        let $client = $world.ours(1).get().await.unwrap();
        let outcome = after(60_000).scope(async { $work }).await;
        assert_eq!((outcome, $world.numbers().await), $wanted, "ours");
    }};
}

/// Statements that share a client succeed and fail by themselves.
async fn check_siblings(world: &World) {
    let (write, bad) = ("INSERT INTO numbers VALUES (1)", "SELECT * FROM missing");
    assert_both!(
        world,
        |client| {
            let write = client.prepare_cached(write).await.unwrap();
            let (write, bad) =
                tokio::join!(client.execute(&write, &[]), client.prepare_cached(bad));
            (write.is_ok(), bad.is_ok())
        },
        ((true, false), vec![1])
    );
    assert_both!(
        world,
        |client| {
            let (vacuum, query) =
                (client.execute("VACUUM numbers", &[]), client.query("SELECT 1", &[]));
            tokio::try_join!(vacuum, query).is_ok()
        },
        (true, vec![])
    );
    assert_both!(
        world,
        |client| {
            let result =
                client.query_one("INSERT INTO numbers VALUES (1), (2) RETURNING 1", &[]).await;
            client.batch_execute("").await.unwrap();
            result.is_ok()
        },
        (false, vec![1, 2])
    );
    assert_both!(
        world,
        |client| {
            let few = client.execute("INSERT INTO numbers VALUES ($1)", &[]).await.unwrap_err();
            let sql = "INSERT INTO numbers VALUES ($1) RETURNING $2 || number";
            let row = client.query_one(sql, &[&4, &"number "]).await.unwrap();
            (few.to_string(), row.get::<_, String>(0))
        },
        (("expected 1 parameters but got 0".into(), "number 4".into()), vec![4])
    );
    assert_both!(
        world,
        |mut client| {
            let mut transaction = client.transaction().await.unwrap();
            transaction.execute(write, &[]).await.unwrap();
            let savepoint = transaction.transaction().await.unwrap();
            tokio::try_join!(savepoint.query(bad, &[]), savepoint.query("SELECT 1", &[]))
                .unwrap_err();
            savepoint.rollback().await.unwrap();
            transaction.commit().await.is_ok()
        },
        (true, vec![1])
    );
}

#[tokio::test]
async fn statements_that_share_a_client_behave_as_with_the_plain_driver() {
    let world = World::start(1, None).await;
    check_siblings(&world).await;
    world.cluster.balancer.use_own_keys();
    check_siblings(&world).await;
    world.cluster.balancer.hide_check();
    check_siblings(&world).await;
}

#[tokio::test]
#[ignore = "run by tests/pgbouncer.sh"]
async fn behind_pgbouncer_statements_that_share_a_client_behave_as_with_the_plain_driver() {
    for pooling in Pooling::all(1) {
        check_siblings(&World::start(1, Some(pooling)).await).await;
    }
}

#[tokio::test]
#[ignore = "run by tests/pgbouncer.sh"]
async fn the_answer_to_a_pipelined_statement_never_reaches_another_client_of_pgbouncer() {
    let world = World::start(1, Some(Pooling::new("transaction", 1))).await;
    let (other, client) = (world.plain(1).get().await.unwrap(), world.ours(1).get().await.unwrap());
    let first = client.batch_execute("SELECT pg_sleep(0.1)");
    let second = client.batch_execute("SELECT 'ours', pg_sleep(2)");
    assert_expired(after(1000).scope(async { tokio::try_join!(biased; first, second) }).await);
    drop(client);
    assert_eq!(text(other.simple_query("SELECT 'theirs'").await.map_err(Error::from)), "theirs");

    // Rows from an earlier checkout send a request when they are dropped.
    let pool = world.ours(1);
    let rows = pool.get().await.unwrap().run(|it| it.query("SELECT 1", &[])).await.unwrap();
    let client = pool.get().await.unwrap();
    drop(rows);
    let slow = after(1000).scope(client.batch_execute("SELECT 'ours', pg_sleep(2)"));
    assert_expired(slow.await);
    drop(client);
    assert_eq!(text(other.simple_query("SELECT 'theirs'").await.map_err(Error::from)), "theirs");
}

/// Statements of every kind work, and are stopped with no cancel.
async fn check_pooled(world: &World) {
    let pool = world.ours(1);
    let mut client = pool.get().await.unwrap();
    let (failed, written) = tokio::join!(
        client.batch_execute("INSERT INTO numbers VALUES (1 / 0)"),
        client.execute("INSERT INTO numbers VALUES ($1)", &[&1]),
    );
    assert_eq!((code(failed), written.unwrap()), (SqlState::DIVISION_BY_ZERO, 1));
    client.execute(&client.prepare("VACUUM numbers").await.unwrap(), &[]).await.unwrap();
    let serializable = client.build_transaction().isolation_level(IsolationLevel::Serializable);
    let transaction = after(20_000).scope(serializable.start()).await.unwrap();
    assert_eq!(text(transaction.simple_query("SHOW transaction_isolation").await), "serializable");
    assert_eq!(text(transaction.simple_query("SHOW statement_timeout").await), "0");
    transaction.commit().await.unwrap();
    for sql in ["BEGIN", "INSERT INTO numbers VALUES (2)", "ROLLBACK"] {
        client.batch_execute(sql).await.unwrap();
    }
    drop(client);

    let client = pool.get().await.unwrap();
    let slow = client.prepare_cached("(SELECT ';', pg_sleep(30))").await.unwrap();
    assert_expired(after(300).scope(client.query(&slow, &[])).await);
    drop(client);
    world.await_idle().await;
    let mut client = pool.get().await.unwrap();
    let transaction = client.transaction().await.unwrap();
    assert_expired(after(300).scope(transaction.batch_execute("SELECT pg_sleep(30)")).await);
    drop(transaction);
    drop(client);
    world.await_idle().await;
    // Each of these makes the plain driver send a request that nobody waits for.
    for is_prepared in [false, true] {
        let mut client = pool.get().await.unwrap();
        let rows = client.query("SELECT 1", &[]).await.unwrap();
        let statement = client.prepare("SELECT 1").await.unwrap();
        drop(client.transaction().await.unwrap());
        let slow = async {
            let sql = "SELECT pg_sleep(30)";
            match is_prepared {
                true => client.execute(&client.prepare(sql).await?, &[]).await,
                false => client.execute(sql, &[]).await,
            }
        };
        tokio::select! {
            result = slow => panic!("{result:?}"),
            () = world.await_sessions("wait_event = 'PgSleep'", 1) => drop((rows, statement)),
        }
        drop(client);
        world.await_idle().await;
    }
    for sql in [
        "INSERT INTO numbers SELECT 3 FROM pg_sleep(30)",
        "DO $$ BEGIN PERFORM pg_sleep(30); END $$",
    ] {
        timeout(ms(300), pool.get().await.unwrap().batch_execute(sql)).await.unwrap_err();
        world.await_idle().await;
    }
    assert_eq!(world.numbers().await, [1]);
    assert!(!world.cluster.log().contains("user request"));
}

#[tokio::test]
async fn behind_a_pooler_statements_work_and_are_stopped_with_no_cancel() {
    let world = World::with_own_keys().await;
    check_pooled(&world).await;
    assert!(!world.cluster.log().contains("cancel request"));
}

#[tokio::test]
#[ignore = "run by tests/pgbouncer.sh"]
async fn behind_pgbouncer_statements_work_and_are_stopped_with_no_cancel() {
    for pooling in Pooling::all(1) {
        check_pooled(&World::start(1, Some(pooling)).await).await;
    }
}

#[tokio::test]
#[ignore = "run by tests/pgbouncer.sh"]
async fn in_statement_mode_the_servers_own_check_stops_statements() {
    let world = World::start(1, Some(Pooling::new("statement", 1))).await;
    world.on_each(Cluster::CHECK_ON_ROLE).await;
    let pool = world.ours(1);
    pool.get().await.unwrap().batch_execute("SELECT 1").await.unwrap();
    assert_expired(
        after(300).scope(pool.get().await.unwrap().batch_execute("SELECT pg_sleep(30)")).await,
    );
    world.await_idle().await;
}

#[tokio::test]
async fn behind_a_pooler_a_restricted_role_keeps_its_stricter_timeout() {
    let world = World::with_own_keys().await;
    world
        .on_each("ALTER ROLE app CONNECTION LIMIT 1; ALTER ROLE app SET statement_timeout = '1s'")
        .await;
    let client = world.ours(1).get().await.unwrap();
    let slow = after(20_000).scope(client.batch_execute("SELECT pg_sleep(30)")).await;
    assert_eq!(code(slow), SqlState::QUERY_CANCELED);
    assert_eq!(world.cluster.balancer.accepted(), 1);
}

#[tokio::test]
async fn a_server_without_the_check_gets_cancels_and_one_warning_says_so() {
    let world = World::start(1, None).await;
    world.cluster.balancer.hide_check();
    capture_logs();
    let pool = world.ours(1);
    for _ in 0..2 {
        let client = pool.get().await.unwrap();
        assert_expired(after(300).scope(client.batch_execute("SELECT pg_sleep(30)")).await);
        world.await_idle().await;
    }
    assert!(world.cluster.log().contains("due to user request"));
    assert_eq!(logs().matches("refuses client_connection_check_interval").count(), 1);
}

/// The server refuses the check, and is behind a pooler with one connection for all of `app`'s clients.
async fn check_limit(world: &World) {
    world.cluster.balancer.hide_check();
    let pool = world.ours(1);
    let pid =
        async || text(pool.get().await.unwrap().simple_query("SELECT pg_backend_pid()").await);
    let (first, slow) = (pid().await, "INSERT INTO numbers SELECT 7 FROM pg_sleep(30)");
    assert_expired(after(300).scope(pool.get().await.unwrap().execute(slow, &[])).await);
    world.await_idle().await;
    let mut client = pool.get().await.unwrap();
    let prepared = client.prepare(slow).await.unwrap();
    let transaction = client.transaction().await.unwrap();
    assert_expired(after(300).scope(transaction.execute(&prepared, &[])).await);
    drop(transaction);
    drop(client);
    world.await_idle().await;
    assert_eq!(pid().await, first);
    pool.get_ref().close();
    let shown = world.plain(1).get().await.unwrap().simple_query("SHOW statement_timeout").await;
    assert_eq!(text(shown.map_err(Error::from)), "0");
    assert_eq!(world.numbers().await, [0; 0]);
}

#[tokio::test]
async fn without_the_check_a_server_behind_a_pooler_enforces_a_limit() {
    let world = World::with_own_keys().await;
    check_limit(&world).await;

    world.on_each("ALTER ROLE app SET statement_timeout = '1min'").await;
    let mut client = world.ours(1).get().await.unwrap();
    let limit = "SELECT current_setting('statement_timeout')";
    assert_eq!(text(after(90_000).scope(client.simple_query(limit)).await), "1min");
    let transaction = client.transaction().await.unwrap();
    let isolate = transaction.batch_execute("SET TRANSACTION ISOLATION LEVEL SERIALIZABLE");
    after(20_000).scope(isolate).await.unwrap();
    assert_ne!(text(after(20_000).scope(transaction.simple_query(limit)).await), "1min");
    assert_eq!(text(transaction.simple_query(limit).await), "1min");
}

#[tokio::test]
async fn without_the_check_a_limit_changes_no_statements_outcome() {
    let world = World::with_own_keys().await;
    world.cluster.balancer.hide_check();
    let procedure = "CREATE PROCEDURE commits() LANGUAGE plpgsql AS 'BEGIN COMMIT; END'; \
                     ALTER TABLE numbers ADD UNIQUE (number) INITIALLY DEFERRED";
    world.on_each(procedure).await;
    let client = world.ours(1).get().await.unwrap();
    let work = async {
        let twice = client.execute("INSERT INTO numbers VALUES (1), (1)", &[]).await;
        assert_eq!(code(twice), SqlState::UNIQUE_VIOLATION);
        // A dropped write still commits.
        client.batch_execute("INSERT INTO numbers SELECT 2 FROM pg_sleep(0.2)").now_or_never();
        client.execute(&client.prepare("CALL commits()").await.unwrap(), &[]).await.unwrap();
        for sql in ["VACUUM numbers", "BEGIN", "INSERT INTO numbers VALUES (3)", "ROLLBACK"] {
            client.execute(sql, &[]).await.unwrap();
        }
    };
    after(20_000).scope(work).await;
    assert_eq!(world.numbers().await, [2]);
}

#[tokio::test]
#[ignore = "run by tests/pgbouncer.sh"]
async fn without_the_check_a_limit_reaches_no_other_client_of_pgbouncer() {
    for mode in ["session", "transaction"] {
        check_limit(&World::start(1, Some(Pooling::new(mode, 1))).await).await;
    }
    // Statement mode allows no transaction, and so no limit.
    let world = World::start(1, Some(Pooling::new("statement", 1))).await;
    world.cluster.balancer.hide_check();
    let client = world.ours(1).get().await.unwrap();
    let limit = client.simple_query("SELECT current_setting('statement_timeout')");
    assert_eq!(text(after(20_000).scope(limit).await), "0");
}

#[tokio::test]
async fn behind_a_pooler_prepared_statements_do_not_pile_up() {
    let world = World::with_own_keys().await;
    let pool = world.ours(1);
    let count = "SELECT count(*) FROM pg_prepared_statements";
    let client = pool.get().await.unwrap();
    for _ in 0..300 {
        client.prepare("SELECT 1").await.unwrap();
    }
    assert_eq!(text(client.simple_query(count).await), "256");
    drop(client);
    assert_eq!(text(pool.get().await.unwrap().simple_query(count).await), "0");
}

#[tokio::test]
async fn a_connection_that_is_never_answered_does_not_keep_the_pools_only_place() {
    let world = World::start(1, None).await;
    let pool = world.ours(1);
    world.cluster.balancer.ignore_next();
    assert_expired(after(300).scope(pool.get()).await);
    after(10_000).scope(pool.get()).await.unwrap();
}

#[tokio::test]
async fn a_shutdown_waits_until_the_statement_has_stopped() {
    let world = World::start(1, None).await;
    for _ in ["direct", "pooled"] {
        let (client, shutdown) = (world.ours(1).get().await.unwrap(), Shutdown::new());
        let request = Entry::new("test").shutdown(&shutdown).admit(&mut WithDeadline::new(()));
        tokio::spawn(
            request.unwrap().run(async move || client.batch_execute("SELECT pg_sleep(30)").await),
        );
        world.await_sessions("wait_event = 'PgSleep'", 1).await;
        assert_eq!(shutdown.drain(ms(10)).await.dropped(), 1);
        // The runtime stands still, as in a process that exits, so no cleanup is done after the drain.
        std::thread::sleep(ms(1000));
        assert_eq!(world.sessions("wait_event = 'PgSleep'").await, 0);
        world.cluster.balancer.use_own_keys();
    }
}

#[tokio::test]
async fn without_the_check_a_transaction_that_the_limit_has_failed_does_not_claim_to_commit() {
    let world = World::with_own_keys().await;
    world.cluster.balancer.hide_check();
    let pool = world.ours(1);
    for is_dropped in [false, true] {
        let mut client = pool.get().await.unwrap();
        let transaction = client.transaction().await.unwrap();
        transaction.batch_execute("INSERT INTO numbers VALUES (1)").await.unwrap();
        let mut slow = Box::pin(after(500).scope(transaction.batch_execute("SELECT pg_sleep(30)")));
        assert!(slow.as_mut().now_or_never().is_none());
        // The caller is busy until the server has acted.
        world.await_sessions("state LIKE '%aborted%'", 1).await;
        if is_dropped {
            drop(slow)
        } else {
            assert_expired(slow.await)
        }
        assert!(transaction.commit().await.is_err(), "is_dropped: {is_dropped}");
        drop(client);
        world.await_idle().await;
    }
}

#[tokio::test]
async fn behind_a_pooler_statements_stop_on_a_connection_whose_first_caller_left() {
    let world = World::with_own_keys().await;
    let pool = world.ours(1);
    assert!(pool.get().now_or_never().is_none());
    while pool.get_ref().status().available == 0 {
        sleep(ms(5)).await;
    }
    let client = pool.get().await.unwrap();
    assert_expired(after(300).scope(client.batch_execute("SELECT pg_sleep(30)")).await);
    drop(client);
    world.await_idle().await;
}

#[tokio::test]
async fn behind_a_pooler_texts_give_what_the_plain_driver_gives() {
    let world = World::with_own_keys().await;
    let types = "CREATE TYPE mood AS ENUM ('ok'); CREATE DOMAIN small AS int CHECK (VALUE < 9); \
                 CREATE PROCEDURE twice(INOUT n int) LANGUAGE sql AS 'SELECT n * 2'";
    world.on_each(types).await;
    let none = None::<i32>;
    let cases: [(&str, &[&(dyn ToSql + Sync)]); 13] = [
        ("SELECT $1", &[&"a"]),
        ("SELECT $1::varchar(1), $2::name, $3::int[]", &[&"ab", &"b", &vec![1]]),
        ("SELECT 'ok'::mood, ARRAY['ok'::mood] FROM generate_series(1, 20000)", &[]),
        ("SELECT $1::int::small", &[&10]),
        ("SELECT $1::int", &[&"wrong type"]),
        ("SELECT $1::int", &[]),
        ("SELECT $2::int", &[&1, &2]),
        ("SELECT 1 LIMIT $1::int", &[&none]),
        ("INSERT INTO numbers VALUES ($1) RETURNING *", &[&1]),
        ("CALL twice($1)", &[&2]),
        ("EXPLAIN (COSTS OFF) SELECT $1::int", &[&2]),
        ("SELECT 1; SELECT 2", &[]),
        ("", &[]),
    ];
    let plain = world.plain(1).get().await.unwrap();
    for _ in ["with the check", "without"] {
        let ours = world.ours(1).get().await.unwrap();
        for (sql, params) in cases {
            macro_rules! compare {
                ($($method:ident)*) => {$(
                    let wanted = plain.$method(sql, params).await.map_err(Error::from);
                    let got = after(20_000).scope(ours.$method(sql, params)).await;
                    assert!(format!("{got:?}") == format!("{wanted:?}"), "{sql}: {got:.9?}");
                )*};
            }
            compare!(query query_one query_opt execute);
        }
        world.cluster.balancer.hide_check();
    }
}

#[tokio::test]
#[ignore = "run by tests/pgbouncer.sh"]
async fn rows_that_outlive_a_transaction_send_no_answer_to_another_client_of_pgbouncer() {
    let world = World::start(1, Some(Pooling::new("transaction", 4))).await;
    world.on_each(Cluster::CHECK_ON_ROLE).await;
    let (pool, plain, end) = (world.ours(8), world.plain(4), after(15_000));
    let dropped = join_all((0..8).map(async |_| {
        while !end.is_expired() {
            let mut client = pool.get().await.unwrap();
            let transaction = client.transaction().await.unwrap();
            // Their drop closes a prepared statement, behind the rollback.
            let rows = transaction.run(|it| it.query("SELECT 1", &[])).await.unwrap();
            transaction.batch_execute("SELECT pg_sleep(0.008 + random() * 0.004)").now_or_never();
            drop((transaction, rows));
            sleep(ms(10)).await;
        }
    }));
    let others = join_all((0..4).map(async |_| {
        let client = plain.get().await.unwrap();
        while !end.is_expired() {
            let answer = client.simple_query("SELECT 'mine'").await;
            assert_eq!(text(answer.map_err(Error::from)), "mine");
        }
    }));
    timeout(ms(40_000), join(dropped, others)).await.unwrap();
}

#[tokio::test]
async fn a_begin_that_was_prepared_in_an_earlier_checkout_is_seen() {
    let world = World::start(1, None).await;
    let mut outcomes = Vec::new();
    for is_limited in [false, true] {
        if is_limited {
            world.cluster.balancer.use_own_keys();
            world.cluster.balancer.hide_check();
        }
        let pool = world.ours(1);
        let begin = pool.get().await.unwrap().prepare("BEGIN").await.unwrap();
        let client = pool.get().await.unwrap();
        client.execute(&begin, &[]).await.unwrap();
        // A limit must not wrap this in a transaction, whose `COMMIT` would end the user's.
        after(20_000).scope(client.batch_execute("INSERT INTO numbers VALUES (1)")).await.unwrap();
        assert_expired(after(0).scope(client.batch_execute("ROLLBACK")).await);
        drop(client);
        // Only a transaction block allows a savepoint.
        let is_open = pool.get().await.unwrap().batch_execute("SAVEPOINT probe").await.is_ok();
        outcomes.push((is_open, world.numbers().await));
    }
    assert_eq!(outcomes, [(false, vec![]), (false, vec![])]);
}

#[tokio::test]
async fn the_check_is_turned_on_again_after_a_reset() {
    let world = World::start(1, None).await;
    for _ in ["direct", "pooled"] {
        for reset in ["RESET ALL", "DISCARD ALL"] {
            let client = world.ours(1).get().await.unwrap();
            client.batch_execute(reset).await.unwrap();
            let show = || client.simple_query("SHOW client_connection_check_interval");
            assert_eq!(text(show().await), "10ms", "{reset}");
            client.execute(reset, &[]).await.unwrap();
            assert_expired(after(300).scope(client.batch_execute("SELECT pg_sleep(30)")).await);
            drop(client);
            world.await_idle().await;
        }
        world.cluster.balancer.use_own_keys();
    }
}

#[tokio::test]
async fn a_connection_that_cannot_be_set_up_leaves_the_pool() {
    let world = World::with_own_keys().await;
    let pool = world.ours(1);
    let inner = pool.get_ref().get().await.unwrap();
    inner.batch_execute("BEGIN; SELECT 1 / 0").await.unwrap_err();
    drop(inner);
    assert_eq!(code(pool.get().await), SqlState::IN_FAILED_SQL_TRANSACTION);
    pool.get().await.unwrap().batch_execute("SELECT 1").await.unwrap();
}

#[tokio::test]
async fn a_write_whose_rows_outlive_the_work_of_run_commits() {
    let world = World::start(1, None).await;
    world.on_each(Cluster::CLAIM).await;
    let pool = world.ours(1);
    // Its first rows arrive at once, and it ends later than a rollback is waited for.
    let write = "SELECT claim(5000) UNION ALL SELECT 0 FROM pg_sleep(6)";
    let client = pool.get().await.unwrap();
    let rows = client.run(|it| it.query_raw(write, [0; 0])).await.unwrap();
    drop(client);
    assert_eq!(rows.try_collect::<Vec<_>>().await.unwrap().len(), 5001);
    assert_eq!(world.numbers().await.len(), 5000);
}

#[tokio::test]
async fn work_that_expires_between_its_statements_keeps_no_lock() {
    let world = World::start(1, None).await;
    let pool = world.ours(1);
    let client = pool.get().await.unwrap();
    let locked = client.run(async |it| {
        it.batch_execute("SELECT pg_advisory_lock(1)").await?;
        sleep(ms(30_000)).await;
        it.batch_execute("SELECT pg_advisory_unlock(1)").await
    });
    assert_expired(after(500).scope(locked).await);
    drop(client);
    let lock = world.admins[0].batch_execute("SELECT pg_advisory_xact_lock(1)");
    timeout(ms(10_000), lock).await.unwrap().unwrap();
}

#[tokio::test]
async fn an_expiry_does_not_stop_a_write_that_was_dropped_on_the_inner_pool() {
    let world = World::start(1, None).await;
    let pool = world.ours(1);
    drop(pool.get().await.unwrap());
    let inner = pool.get_ref().get().await.unwrap();
    inner.batch_execute("INSERT INTO numbers SELECT 1 FROM pg_sleep(2)").now_or_never();
    drop(inner);
    world.await_sessions("wait_event = 'PgSleep'", 1).await;
    let next = async { pool.get().await?.batch_execute("SELECT 1").await };
    assert_expired(after(100).scope(next).await);
    world.await_idle().await;
    assert_eq!(world.numbers().await, [1]);
}
