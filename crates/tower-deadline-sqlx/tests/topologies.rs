//! Behind a balancer, and behind PgBouncer, beside plain sqlx.

use std::{cell::Cell, fmt::Debug, time::Duration};

use futures_util::{FutureExt, StreamExt, TryStreamExt, future::join_all, stream};
use sqlx::{
    Acquire, AssertSqlSafe, Executor, PgConnection, PgExecutor, PgPool, Postgres, Row,
    postgres::PgPoolOptions, query, query_scalar,
};
use support::{Cluster, Pooling, Sightings, Traffic, capture_logs, logs};
use tokio::time::{sleep, timeout};
use tower_deadline::{Deadline, Error, ErrorKind};
use tower_deadline_sqlx::DeadlinePool;

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn after(millis: u64) -> Deadline {
    Deadline::after(ms(millis))
}

#[track_caller]
fn assert_expired<T: Debug>(result: sqlx::Result<T>) {
    let error = result.unwrap_err();
    assert_eq!(Error::find(&error).map(Error::kind), Some(ErrorKind::DeadlineExceeded), "{error}");
}

fn code<T: Debug>(result: sqlx::Result<T>) -> String {
    result.unwrap_err().as_database_error().unwrap().code().unwrap().into()
}

async fn text(executor: impl PgExecutor<'_>, sql: &'static str) -> String {
    executor.fetch_one(sql).await.unwrap().get(0)
}

/// A cluster with the role `app` and the table `numbers`, and a direct way to each server.
struct World {
    admins: Vec<PgPool>,
    cluster: Cluster,
}

impl World {
    async fn start(servers: usize, pooling: Option<Pooling>) -> Self {
        let cluster = Cluster::start(servers, pooling);
        let admins =
            cluster.admin_urls().iter().map(|it| PgPool::connect_lazy(it).unwrap()).collect();
        let world = Self { admins, cluster };
        world.on_each(Cluster::SET_UP).await;
        world
    }

    async fn on_each(&self, sql: &'static str) {
        for admin in &self.admins {
            admin.execute(sql).await.unwrap();
        }
    }

    fn plain(&self, size: u32) -> PgPool {
        PgPoolOptions::new().max_connections(size).connect_lazy(&self.cluster.url()).unwrap()
    }

    fn ours(&self, size: u32) -> DeadlinePool {
        DeadlinePool::new(self.plain(size))
    }

    /// Waits, for far less than 30 s, until so many sessions of `app` meet `condition`.
    async fn await_sessions(&self, condition: &str, wanted: i64) {
        let sql = Cluster::count_sessions(condition);
        let count = |admin| query_scalar::<_, i64>(AssertSqlSafe(&*sql)).fetch_one(admin);
        let patience = after(10_000);
        while join_all(self.admins.iter().map(count))
            .await
            .into_iter()
            .map(Result::unwrap)
            .sum::<i64>()
            != wanted
        {
            assert!(!patience.is_expired(), "there never were {wanted} sessions with {condition}");
            sleep(ms(5)).await;
        }
    }

    async fn await_idle(&self) {
        self.await_sessions("state <> 'idle'", 0).await;
    }

    async fn numbers(&self) -> Vec<i32> {
        let sql = "SELECT number FROM numbers ORDER BY 1";
        query_scalar(sql).fetch_all(&self.admins[0]).await.unwrap()
    }
}

/// Sends statements with random deadlines beside a plain client, and watches the servers.
async fn check_traffic(traffic: Traffic) {
    let world = World::start(traffic.servers, traffic.pooling).await;
    if traffic.has_check_on_role {
        world.on_each(Cluster::CHECK_ON_ROLE).await;
    }
    let (pool, plain) = (world.ours(Traffic::POOL as u32), world.plain(2));
    let (is_done, expired) = (Cell::new(false), Cell::new(0));
    let caller = async |seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        for _ in 0..traffic.statements / Traffic::POOL {
            // The deadline is for the statement, and not for the wait before it.
            let mut connection = pool.acquire().await.unwrap();
            let seconds = if random.u8(..10) == 0 { traffic.slow } else { 0.005 * random.f64() };
            let allowed = Duration::from_micros(random.u64(..40_000));
            let work = connection.execute(AssertSqlSafe(Traffic::statement(seconds, allowed)));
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
            plain.execute("SELECT pg_sleep(0.01)").await.unwrap();
            count += 1;
        }
        count
    };
    let watch = async {
        let mut seen = Sightings::default();
        while !is_done.get() {
            let look = |admin| query(Traffic::WATCH).fetch_one(admin).map(Result::unwrap);
            let rows = join_all(world.admins.iter().map(look)).await;
            seen.note(rows.iter().map(|it| (it.get(0), it.get(1))));
            sleep(ms(5)).await;
        }
        seen
    };
    let ((), one, two, seen) = tokio::join!(callers, bystander(), bystander(), watch);
    traffic.check(expired.get(), one + two, seen);
    plain.close().await;
    pool.get_ref().close().await;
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
async fn a_burst_of_expiries_opens_no_connection_outside_the_pool() {
    let world = World::start(1, None).await;
    let pool = world.ours(5);
    let slow = || pool.execute("SELECT pg_sleep(30)");
    let burst = join_all([(); 50].map(|()| slow()));
    tokio::select! {
        _ = burst => panic!("the statements ended"),
        () = world.await_sessions("wait_event = 'PgSleep'", 5) => {}
    }
    world.await_sessions("true", 0).await;
    assert_eq!(world.cluster.balancer.accepted(), 5);
}

#[tokio::test]
async fn a_connection_that_is_never_answered_costs_one_timeout_as_in_plain_sqlx() {
    let world = World::start(1, None).await;
    let options = PgPoolOptions::new().max_connections(1);
    let connect =
        || options.clone().acquire_timeout(ms(2000)).connect_lazy(&world.cluster.url()).unwrap();
    let (plain, ours) = (connect(), DeadlinePool::new(connect()));
    world.cluster.balancer.ignore_next();
    assert!(matches!(plain.execute("SELECT 1").await, Err(sqlx::Error::PoolTimedOut)));
    plain.execute("SELECT 1").await.unwrap();
    world.cluster.balancer.ignore_next();
    assert!(matches!(ours.execute("SELECT 1").await, Err(sqlx::Error::PoolTimedOut)));
    ours.execute("SELECT 1").await.unwrap();

    // A caller who leaves does not keep the pool's only place for the default 30 s.
    let ours = world.ours(1);
    world.cluster.balancer.ignore_next();
    assert_expired(after(300).scope(ours.execute("SELECT 1")).await);
    after(10_000).scope(ours.execute("SELECT 1")).await.unwrap();
}

#[tokio::test]
async fn a_full_pool_times_out_and_closes_as_in_plain_sqlx() {
    let world = World::start(1, None).await;
    let options = PgPoolOptions::new().max_connections(1).acquire_timeout(ms(2000));
    let pool = DeadlinePool::new(options.connect_lazy(&world.cluster.url()).unwrap());
    let _held = pool.acquire().await.unwrap();
    assert!(matches!(pool.acquire().await, Err(sqlx::Error::PoolTimedOut)));
    let (waiter, ()) = tokio::join!(biased; pool.acquire(), async { drop(pool.get_ref().close()) });
    assert!(matches!(waiter, Err(sqlx::Error::PoolClosed)));
}

#[tokio::test]
async fn a_restricted_role_needs_one_connection_and_keeps_its_stricter_timeout() {
    let world = World::start(1, None).await;
    world
        .on_each("ALTER ROLE app CONNECTION LIMIT 1; ALTER ROLE app SET statement_timeout = '1s'")
        .await;
    world.on_each("REVOKE SELECT ON pg_stat_activity FROM PUBLIC").await;
    let pool = world.ours(1);
    let limit = "SELECT current_setting('statement_timeout')";
    for _ in 0..50 {
        assert_eq!(after(20_000).scope(text(&pool, limit)).await, "1s");
    }
    assert_eq!(world.cluster.balancer.accepted(), 1);
    assert_eq!(code(after(20_000).scope(pool.execute("SELECT pg_sleep(30)")).await), "57014");
    let mut transaction = after(20_000).scope(pool.begin()).await.unwrap();
    assert_eq!(text(&mut *transaction, limit).await, "1s");

    // A stopped statement's connection is replaced within the role's limit.
    assert_expired(after(100).scope(transaction.execute("SELECT pg_sleep(30)")).await);
    pool.execute("SELECT 1").await.unwrap();
}

async fn check_changed_table(world: &World) {
    let (plain, ours) = (world.plain(1), world.ours(1));
    world.on_each("INSERT INTO numbers VALUES (1)").await;
    let select = || query("SELECT * FROM numbers WHERE number = $1").bind(1);
    assert_eq!(select().fetch_one(&plain).await.unwrap().len(), 1);
    world.on_each("ALTER TABLE numbers ADD COLUMN second int").await;
    assert_eq!(select().fetch_one(&plain).await.unwrap().len(), 2);
    // PgBouncer before 1.21 does not keep two clients' prepared statements apart.
    plain.execute("DEALLOCATE ALL").await.unwrap();
    plain.close().await;

    assert_eq!(after(20_000).scope(select().fetch_one(&ours)).await.unwrap().len(), 2);
    world.on_each("ALTER TABLE numbers ADD COLUMN third int").await;
    assert_eq!(after(20_000).scope(select().fetch_one(&ours)).await.unwrap().len(), 3);
    ours.execute("DEALLOCATE ALL").await.unwrap();
    assert_eq!(after(20_000).scope(select().fetch_one(&ours)).await.unwrap().len(), 3);
    ours.get_ref().close().await;
}

async fn check_any_text_stops(world: &World) {
    let pool = world.ours(1);
    for sql in [
        "SELECT ';', pg_sleep(30)",
        "(SELECT pg_sleep(30))",
        "SELECT 1; SELECT pg_sleep(30)",
        "SELECT count(*) FROM (SELECT generate_series(1, 1e11::bigint)) AS endless",
        "INSERT INTO numbers SELECT 7 FROM pg_sleep(30)",
        "DO $$ BEGIN PERFORM pg_sleep(30); END $$",
        "BEGIN; SELECT pg_sleep(30)",
    ] {
        let mut connection = pool.acquire().await.unwrap();
        connection.execute("RESET ALL").await.unwrap();
        assert_expired(after(300).scope(connection.execute(sql)).await);
        world.await_idle().await;
    }
    assert!(!world.numbers().await.contains(&7));
    pool.get_ref().close().await;
}

#[tokio::test]
async fn a_cached_statement_recovers_from_a_changed_table_as_in_plain_sqlx() {
    check_changed_table(&World::start(1, None).await).await;
}

#[tokio::test]
async fn a_statement_is_stopped_whatever_its_text() {
    check_any_text_stops(&World::start(1, None).await).await;
}

#[tokio::test]
#[ignore = "run by tests/pgbouncer.sh"]
async fn behind_pgbouncer_cached_statements_recover_and_any_text_is_stopped() {
    for pooling in Pooling::all(1) {
        let world = World::start(1, Some(pooling)).await;
        check_changed_table(&world).await;
        check_any_text_stops(&world).await;
    }
}

#[tokio::test]
#[ignore = "run by tests/pgbouncer.sh"]
async fn a_statement_that_waits_inside_pgbouncer_keeps_its_deadline() {
    for pooling in Pooling::all(1) {
        let world = World::start(1, Some(pooling)).await;
        world.on_each(Cluster::CHECK_ON_ROLE).await;
        // With no ping first, it is the statement that waits.
        let options = PgPoolOptions::new().max_connections(1).test_before_acquire(false);
        let connect =
            || DeadlinePool::new(options.clone().connect_lazy(&world.cluster.url()).unwrap());
        let occupy = async |seconds: f64| {
            let other = world.plain(1);
            other.execute(AssertSqlSafe(format!("SELECT pg_sleep({seconds})"))).await.unwrap();
            other.close().await;
        };
        let when_full = || world.await_sessions("wait_event = 'PgSleep'", 1);

        // This finds the role's check, and in session mode frees the server connection again.
        let pool = connect();
        pool.execute("SELECT 1").await.unwrap();
        pool.get_ref().acquire().await.unwrap().close().await.unwrap();
        tokio::join!(occupy(2.0), async {
            when_full().await;
            assert_expired(after(300).scope(pool.execute("INSERT INTO numbers VALUES (1)")).await);
        });
        occupy(0.2).await;
        assert_eq!(world.numbers().await, [0; 0], "{pooling:?}");

        tokio::join!(occupy(3.7), async {
            when_full().await;
            assert_expired(after(4500).scope(pool.execute("SELECT pg_sleep(30)")).await);
            timeout(ms(2000), world.await_idle()).await.unwrap();
        });
    }
}

#[tokio::test]
#[ignore = "run by tests/pgbouncer.sh"]
async fn in_statement_mode_the_servers_own_check_stops_statements() {
    let world = World::start(1, Some(Pooling::new("statement", 1))).await;
    world.on_each(Cluster::CHECK_ON_ROLE).await;
    let pool = world.ours(1);
    pool.execute("SELECT 1").await.unwrap();
    assert_expired(after(300).scope(pool.execute("SELECT pg_sleep(30)")).await);
    world.await_idle().await;
}

#[tokio::test]
async fn a_write_that_was_held_back_past_its_deadline_does_not_commit() {
    let world = World::start(1, None).await;
    let pool = world.ours(1);
    // A later checkout turns the check on with its first statement, which waits for that.
    pool.execute("SELECT 1").await.unwrap();
    let mut connection = pool.acquire().await.unwrap();
    world.cluster.balancer.hold(true);
    assert_expired(after(200).scope(connection.execute("INSERT INTO numbers VALUES (1)")).await);
    world.cluster.balancer.hold(false);
    pool.execute("INSERT INTO numbers VALUES (2)").await.unwrap();
    world.await_idle().await;
    assert_eq!(world.numbers().await, [2]);
}

#[tokio::test]
async fn a_transaction_dropped_during_begin_leaves_the_next_user_in_none() {
    let world = World::start(1, None).await;
    let pool = world.ours(1);
    for (number, pause) in [(1, 0), (2, 100)] {
        let mut connection = pool.acquire().await.unwrap();
        world.cluster.balancer.hold(true);
        assert!(connection.begin().now_or_never().is_none());
        sleep(ms(pause)).await;
        world.cluster.balancer.hold(false);
        drop(connection);
        // Only a transaction block allows a savepoint.
        assert_eq!(code(pool.execute("SAVEPOINT probe").await), "25P01");
        query("INSERT INTO numbers VALUES ($1)").bind(number).execute(&pool).await.unwrap();
    }
    assert_eq!(world.numbers().await, [1, 2]);
}

/// The servers refuse the check, and have one connection for all of `app`'s clients if they are pooled.
async fn check_limit(world: &World) {
    world.cluster.balancer.hide_check();
    let pool = world.ours(1);
    let pid = after(20_000).scope(text(&pool, "SELECT pg_backend_pid()::text")).await;
    let slow = "INSERT INTO numbers SELECT 7 FROM pg_sleep(30)";
    assert_expired(after(300).scope(query(slow).execute(&pool)).await);
    world.await_idle().await;
    let mut transaction = pool.begin().await.unwrap();
    assert_expired(after(300).scope(transaction.execute(slow)).await);
    drop(transaction);
    world.await_idle().await;
    assert_eq!(text(&pool, "SELECT pg_backend_pid()::text").await, pid);
    pool.get_ref().close().await;
    assert_eq!(text(&world.plain(1), "SHOW statement_timeout").await, "0");
    assert_eq!(world.numbers().await, [0; 0]);
}

#[tokio::test]
async fn without_the_check_the_server_enforces_a_limit_and_one_warning_says_so() {
    let world = World::start(1, None).await;
    capture_logs();
    check_limit(&world).await;
    assert_eq!(logs().matches("refuses client_connection_check_interval").count(), 1);
    check_changed_table(&world).await;

    // A transaction meets the refusal, as when a pool's servers differ.
    world.cluster.balancer.show_check();
    let pool = world.ours(1);
    pool.execute("SELECT 1").await.unwrap();
    world.cluster.balancer.hide_check();
    let mut transaction = pool.begin().await.unwrap();
    assert_expired(after(300).scope(transaction.execute("SELECT pg_sleep(30)")).await);
    world.await_idle().await;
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
    let limit = "SELECT current_setting('statement_timeout')";
    assert_eq!(after(20_000).scope(text(&world.ours(1), limit)).await, "0");
}

#[tokio::test]
async fn without_the_check_a_limit_follows_each_deadline_and_keeps_a_stricter_one() {
    let world = World::start(1, None).await;
    world.cluster.balancer.hide_check();
    world.on_each("ALTER ROLE app SET statement_timeout = '1min'").await;
    let (pool, limit) = (world.ours(1), "SELECT current_setting('statement_timeout')");
    assert_eq!(after(90_000).scope(text(&pool, limit)).await, "1min");
    assert_ne!(after(20_000).scope(text(&pool, limit)).await, "1min");

    let mut transaction = pool.begin().await.unwrap();
    let isolate = transaction.execute("SET TRANSACTION ISOLATION LEVEL SERIALIZABLE");
    after(20_000).scope(isolate).await.unwrap();
    assert_ne!(after(20_000).scope(text(&mut *transaction, limit)).await, "1min");
    let mut savepoint = transaction.begin().await.unwrap();
    after(10_000).scope(savepoint.execute("SELECT 1 / 0")).await.unwrap_err();
    savepoint.rollback().await.unwrap();
    assert_eq!(text(&mut *transaction, limit).await, "1min");
    transaction.execute("SET LOCAL statement_timeout = '7s'").await.unwrap();
    assert_eq!(after(20_000).scope(text(&mut *transaction, limit)).await, "7s");
}

#[tokio::test]
async fn without_the_check_statements_that_a_transaction_would_change_still_work() {
    let world = World::start(1, None).await;
    world.cluster.balancer.hide_check();
    let procedure = "CREATE PROCEDURE commits() LANGUAGE plpgsql AS 'BEGIN COMMIT; END'; \
                     ALTER TABLE numbers ADD UNIQUE (number) INITIALLY DEFERRED";
    world.on_each(procedure).await;
    world.on_each("GRANT CREATE ON SCHEMA public TO app").await;
    let pool = world.ours(1);
    let work = async {
        let mut connection = pool.acquire().await.unwrap();
        let twice = connection.execute("INSERT INTO numbers VALUES (1), (1)").await;
        assert_eq!(code(twice), "23505");
        for sql in [
            "INSERT INTO numbers VALUES (2)",
            "VACUUM numbers",
            "CREATE INDEX CONCURRENTLY ON numbers (number)",
            "CALL commits()",
            "BEGIN",
            "INSERT INTO numbers VALUES (3)",
            "ROLLBACK",
        ] {
            connection.execute(sql).await.unwrap();
        }
    };
    after(20_000).scope(work).await;
    assert_eq!(world.numbers().await, [2]);
}

#[tokio::test]
async fn a_short_interval_on_the_role_is_used_and_a_long_one_is_overridden() {
    let world = World::start(1, None).await;
    let interval = async || text(&world.ours(1), "SHOW client_connection_check_interval").await;
    world.on_each("ALTER ROLE app SET client_connection_check_interval = 25").await;
    assert_eq!(interval().await, "25ms");
    world.on_each("ALTER ROLE app SET client_connection_check_interval = '1min'").await;
    assert_eq!(interval().await, "10ms");
    world.on_each("REVOKE SELECT ON pg_settings FROM PUBLIC").await;
    assert_eq!(interval().await, "10ms");
}

#[tokio::test]
async fn a_failed_commit_draws_no_warning_and_closing_the_pool_leaves_no_connection() {
    let world = World::start(1, None).await;
    let pool = world.ours(2);
    let serializable = || pool.begin_with("BEGIN ISOLATION LEVEL SERIALIZABLE");
    let (mut first, mut second) = (serializable().await.unwrap(), serializable().await.unwrap());
    for transaction in [&mut first, &mut second] {
        transaction.execute("INSERT INTO numbers SELECT count(*) FROM numbers").await.unwrap();
    }
    first.commit().await.unwrap();
    assert_eq!(code(second.commit().await), "40001");
    for transaction in [serializable().await.unwrap(), serializable().await.unwrap()] {
        transaction.commit().await.unwrap();
    }
    assert_eq!(world.cluster.balancer.accepted(), 2);
    timeout(ms(300), pool.execute("SELECT pg_sleep(30)")).await.unwrap_err();
    pool.get_ref().close().await;
    world.await_sessions("true", 0).await;
    assert!(!world.cluster.log().contains("WARNING"), "{}", world.cluster.log());
}

#[tokio::test]
async fn a_transaction_keeps_its_settings_free() {
    let world = World::start(1, None).await;
    let pool = world.ours(1);
    assert!(matches!(pool.begin_with("SELECT 1").await, Err(sqlx::Error::BeginFailed)));
    let mut transaction = after(20_000).scope(pool.begin()).await.unwrap();
    transaction.execute("SET TRANSACTION ISOLATION LEVEL SERIALIZABLE").await.unwrap();
    let nested = transaction.begin_with("BEGIN").await.map(drop);
    assert!(matches!(nested, Err(sqlx::Error::InvalidSavePointStatement)));
    assert_eq!(text(&mut *transaction, "SHOW statement_timeout").await, "0");
    transaction.execute("SAVEPOINT by_hand; SELECT 1 / 0").await.unwrap_err();
    transaction.execute("ROLLBACK TO by_hand").await.unwrap();
    transaction.commit().await.unwrap();
}

/// Runs `$work` with a plain pool and then with ours, also where the check is refused, and expects the same.
macro_rules! assert_both {
    ($world:ident, $size:expr, |$pool:ident| $work:expr, $wanted:expr) => {{
        let $pool = $world.plain($size);
        assert_eq!(timeout(ms(20_000), async { $work }).await.unwrap(), $wanted, "plain");
        let $pool = $world.ours($size);
        assert_eq!(timeout(ms(20_000), async { $work }).await.unwrap(), $wanted, "ours");
        $world.cluster.balancer.hide_check();
        let $pool = $world.ours($size);
        let limited = timeout(ms(20_000), after(30_000).scope(async { $work }));
        assert_eq!(limited.await.unwrap(), $wanted, "ours with a limit");
        $world.cluster.balancer.show_check();
    }};
}

#[tokio::test]
async fn a_write_whose_reader_stops_early_commits_and_keeps_its_connection() {
    let world = World::start(1, None).await;
    world.on_each(Cluster::CLAIM).await;
    for write in [
        "SELECT claim(5000)",
        "INSERT INTO numbers SELECT generate_series(1, 5000) RETURNING number",
        // It ends long after its first rows have arrived.
        "SELECT claim(5000) UNION ALL SELECT 0 FROM pg_sleep(0.3)",
    ] {
        assert_both!(
            world,
            1,
            |pool| {
                world.on_each("TRUNCATE numbers").await;
                let before = text(&pool, "SELECT pg_backend_pid()::text").await;
                query(write).fetch(&pool).try_next().await.unwrap().unwrap();
                let after = text(&pool, "SELECT pg_backend_pid()::text").await;
                (before == after, world.numbers().await.len())
            },
            (true, 5000)
        );
    }
}

#[tokio::test]
async fn a_statement_holds_no_lock_or_transaction_while_its_caller_is_busy() {
    let world = World::start(1, None).await;
    world.on_each("INSERT INTO numbers SELECT generate_series(1, 300)").await;
    let update = "UPDATE numbers SET number = number WHERE number = 1";
    assert_both!(
        world,
        5,
        |pool| {
            let updates = stream::iter(0..10).map(|_| query(update).execute(&pool)).buffered(3);
            updates.and_then(|_| pool.execute(update)).try_collect::<Vec<_>>().await.unwrap().len()
        },
        10
    );
    assert_both!(
        world,
        2,
        |pool| {
            let mut rows = query("SELECT * FROM numbers FOR UPDATE").fetch(&pool);
            rows.try_next().await.unwrap();
            pool.execute("ALTER TABLE numbers ALTER number SET DEFAULT 0").await.unwrap();
            world.await_idle().await;
            rows.try_collect::<Vec<_>>().await.unwrap().len()
        },
        299
    );
}

#[tokio::test]
async fn a_transaction_goes_on_after_a_dropped_statement_and_keeps_its_own_limit() {
    let world = World::start(1, None).await;
    assert_both!(
        world,
        1,
        |pool| {
            world.on_each("TRUNCATE numbers").await;
            let mut transaction = pool.begin().await.unwrap();
            tokio::select! {
                _ = transaction.execute("INSERT INTO numbers SELECT 1 FROM pg_sleep(1)") => panic!("it ended"),
                () = world.await_sessions("wait_event = 'PgSleep'", 1) => {}
            }
            transaction.commit().await.unwrap();
            world.numbers().await
        },
        [1]
    );
    let (pool, limit) = (world.ours(1), "SELECT current_setting('statement_timeout')");
    let mut transaction = after(10_000).scope(pool.begin()).await.unwrap();
    transaction.execute("SET LOCAL statement_timeout = '7s'").await.unwrap();
    assert_eq!(after(20_000).scope(text(&mut *transaction, limit)).await, "7s");
    transaction.commit().await.unwrap();
    assert_eq!(after(20_000).scope(text(&pool, limit)).await, "0");
}

async fn by_connection(connection: &mut PgConnection, seconds: f64) -> sqlx::Result<()> {
    by_executor(connection, seconds).await
}

async fn by_executor(executor: impl PgExecutor<'_>, seconds: f64) -> sqlx::Result<()> {
    let sql = "INSERT INTO numbers SELECT 1 FROM pg_sleep($1)";
    query(sql).bind(seconds).execute(executor).await.map(drop)
}

async fn by_acquire(
    source: impl Acquire<'_, Database = Postgres>,
    seconds: f64,
) -> sqlx::Result<()> {
    let mut transaction = source.begin().await?;
    by_executor(&mut *transaction, seconds).await?;
    transaction.commit().await
}

#[tokio::test]
async fn helper_functions_run_under_the_deadline() {
    let world = World::start(1, None).await;
    let pool = world.ours(3);
    // Spawned, since a handler's future has to be `Send`.
    let helpers = |deadline: Deadline, seconds| {
        let pool = pool.clone();
        tokio::spawn(deadline.scope(async move {
            <[_; 3]>::from(tokio::join!(
                by_executor(&pool, seconds),
                pool.run(async |it| by_connection(it, seconds).await),
                pool.run(async |it| by_acquire(it, seconds).await),
            ))
        }))
    };
    helpers(after(20_000), 0.0).await.unwrap().into_iter().for_each(Result::unwrap);
    helpers(after(500), 30.0).await.unwrap().into_iter().for_each(assert_expired);
    world.await_idle().await;

    // The helper's transaction is a savepoint, so its commit does not commit the caller's.
    let mut transaction = pool.begin().await.unwrap();
    transaction.run(async |it| by_acquire(it, 0.0).await).await.unwrap();
    assert_eq!(text(&mut *transaction, "SELECT count(*)::text FROM numbers").await, "4");
    transaction.rollback().await.unwrap();
    assert_eq!(world.numbers().await, [1; 3]);
}

#[tokio::test]
async fn work_that_is_cut_short_leaves_nothing_to_the_next_user() {
    let world = World::start(1, None).await;
    let trigger = "CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql \
                   AS 'BEGIN PERFORM pg_sleep(NEW.number); RETURN NEW; END'; \
                   CREATE TRIGGER slow BEFORE INSERT ON numbers FOR EACH ROW EXECUTE FUNCTION slow()";
    world.on_each(trigger).await;
    let pool = world.ours(1);
    let copy = pool.run(async |it| {
        let mut copy = it.copy_in_raw("COPY numbers FROM STDIN").await?;
        // Short enough to end while a cleanup still waits, and so to answer out of turn.
        copy.send(&b"3\n"[..]).await?;
        copy.finish().await
    });
    tokio::select! {
        result = copy => panic!("{result:?}"),
        () = world.await_sessions("wait_event = 'PgSleep'", 1) => {}
    }
    assert_eq!(text(&pool, "SELECT 'mine'").await, "mine");
    world.await_idle().await;
    assert_eq!(world.numbers().await, [0; 0]);
}

#[tokio::test]
async fn work_that_expires_between_its_statements_keeps_no_lock() {
    let world = World::start(1, None).await;
    let pool = world.ours(1);
    // As sqlx's migrations do.
    let locked = pool.run(async |it| {
        it.execute("SELECT pg_advisory_lock(1)").await?;
        sleep(ms(30_000)).await;
        it.execute("SELECT pg_advisory_unlock(1)").await
    });
    assert_expired(after(500).scope(locked).await);
    let lock = world.admins[0].execute("SELECT pg_advisory_xact_lock(1)");
    timeout(ms(10_000), lock).await.unwrap().unwrap();
}

#[tokio::test]
async fn without_the_check_a_transaction_that_the_limit_has_failed_does_not_claim_to_commit() {
    let world = World::start(1, None).await;
    world.cluster.balancer.hide_check();
    let pool = world.ours(1);
    for is_dropped in [false, true] {
        let mut transaction = pool.begin().await.unwrap();
        transaction.execute("INSERT INTO numbers VALUES (1)").await.unwrap();
        let mut slow = Box::pin(after(2000).scope(transaction.execute("SELECT pg_sleep(30)")));
        tokio::select! {
            result = &mut slow => panic!("{result:?}"),
            () = world.await_sessions("wait_event = 'PgSleep'", 1) => {}
        }
        // The caller is busy until the server has acted.
        world.await_sessions("state LIKE '%aborted%'", 1).await;
        if is_dropped {
            drop(slow)
        } else {
            assert_expired(slow.await)
        }
        transaction.commit().await.unwrap_err();
        world.await_idle().await;
    }
}

#[tokio::test]
#[ignore = "run by tests/pgbouncer.sh"]
async fn a_dropped_commit_sends_no_answer_to_another_client_of_pgbouncer() {
    let pooling = Pooling::new("transaction", 4);
    let world = World::start(1, Some(pooling)).await;
    let trigger = "ALTER ROLE app SET client_connection_check_interval = 10; \
                   CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql \
                   AS 'BEGIN PERFORM pg_sleep(0.008 + random() * 0.004); RETURN NEW; END'; \
                   CREATE CONSTRAINT TRIGGER slow AFTER INSERT ON numbers INITIALLY DEFERRED \
                   FOR EACH ROW EXECUTE FUNCTION slow()";
    world.on_each(trigger).await;
    let (pool, plain, end) = (world.ours(8), world.plain(4), after(15_000));
    let commits = join_all((0..8).map(async |_| {
        while !end.is_expired() {
            let mut transaction = pool.begin().await.unwrap();
            transaction.execute("INSERT INTO numbers VALUES (1)").await.unwrap();
            transaction.commit().now_or_never();
            let (sender, committing) = tokio::sync::oneshot::channel();
            let helper = pool.run(async |it| {
                let mut transaction = it.begin().await?;
                transaction.execute("INSERT INTO numbers VALUES (1)").await?;
                sender.send(()).unwrap();
                transaction.commit().await
            });
            tokio::select! {
                result = helper => result.unwrap(),
                _ = committing => {}
            }
        }
    }));
    let others = join_all((0..4).map(async |_| {
        while !end.is_expired() {
            assert_eq!(text(&plain, "SELECT 'mine'").await, "mine");
        }
    }));
    timeout(ms(40_000), async { tokio::join!(commits, others) }).await.unwrap();
}
