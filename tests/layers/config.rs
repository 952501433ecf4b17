use std::{fmt::Debug, time::Duration};

use http::{Request, Response, StatusCode};
use tower::{Layer, ServiceExt};
use tower_deadline::{ErrorKind::*, config::*, *};

use crate::kit::*;

const EVERY_KEY: &str = include_str!("../config/every-key.toml");

/// Reads the same settings as TOML, JSON and YAML, and checks that all three agree.
fn read(text: &str) -> Result<Config, String> {
    let table: toml::Table = text.parse().unwrap();
    let from_toml = toml::from_str::<Config>(text).map_err(|it| it.message().to_owned());
    let others = [
        serde_json::from_str::<Config>(&serde_json::to_string(&table).unwrap())
            .map_err(|it| it.to_string()),
        serde_norway::from_str::<Config>(&serde_norway::to_string(&table).unwrap())
            .map_err(|it| it.to_string()),
    ];
    for other in others {
        match (&from_toml, other) {
            (Ok(expected), Ok(other)) => assert_eq!(format!("{expected:?}"), format!("{other:?}")),
            (Err(expected), Err(other)) => {
                assert!(other.starts_with(expected), "{other} / {expected}")
            }
            (expected, other) => panic!("{expected:?} / {other:?}"),
        }
    }
    from_toml
}

#[track_caller]
fn assert_same(configured: impl Debug, built: impl Debug) {
    assert_eq!(format!("{configured:#?}"), format!("{built:#?}"));
}

fn status(code: u16) -> StatusCode {
    code.try_into().unwrap()
}

#[test]
fn every_key_reaches_its_builder_method() {
    use Dialect::*;
    let config = read(EVERY_KEY).unwrap();
    let ingest = RouteSettings::new()
        .timeout(ms(0))
        .unchecked()
        .inherit(true)
        .run_to_end(false)
        .timeout_body(false);
    let receiver = ReceiverDeadlineLayer::new()
        .timeout(ms(20_000))
        .min_timeout(ms(2))
        .inherit(false)
        .run_to_end(true)
        .timeout_body(true)
        .expired_status(status(408))
        .dialects([Http, Grpc, Connect, Userver, Envoy, Trpc])
        .also_dialect(Custom("x-budget-ms".parse().unwrap()))
        .strict(true)
        .max_detached(101)
        .name("edge")
        .route("/ingest", ingest.expired_status(status(499)));
    assert_same(config.receiver.layer(), receiver);
    let batch = BatchLayer::<Plain>::new(102, ms(103))
        .flush_margin(ms(104))
        .max_in_flight(105)
        .max_waiting(106)
        .max_partitions(107);
    assert_same(config.batch.unwrap().layer::<Plain>(), batch.name("spans"));
    let queue =
        QueueLayer::new(108, 109).fail_fast(false).max_blocked(110).newest_first(true).name("work");
    assert_same(config.queue.unwrap().layer(), queue);
    let retry = RetryLayer::grpc()
        .max_attempts(4)
        .initial_interval(ms(111))
        .multiplier(1.5)
        .max_interval(ms(1120))
        .jitter(0.1)
        .max_elapsed(ms(90_000))
        .min_attempt_time(ms(113))
        .later_attempt_timeout(ms(114))
        .budget(0.3, 115)
        .replay_limit(116)
        .also_grpc_code(10)
        .also_grpc_code(13)
        .also_status(status(500))
        .retry_timeouts(false)
        .name("again");
    assert_same(config.retry.unwrap().grpc(), retry);
    let hedge = HedgeLayer::http()
        .delay(ms(117))
        .max_attempts(3)
        .min_attempt_time(ms(118))
        .only_path("/shop.Cart/Get")
        .budget(0.05, 119)
        .replay_limit(120)
        .also_grpc_code(13)
        .also_status(status(408))
        .retry_timeouts(false)
        .name("twice");
    assert_same(config.hedge.unwrap().http(), hedge);
    let breaker = CircuitBreakerLayer::http()
        .failure_rate(0.25)
        .min_calls(121)
        .window(ms(122_000))
        .open_for(ms(123_000))
        .probes(124)
        .per_destination(true)
        .max_circuits(125);
    assert_same(config.breaker.unwrap().http(), breaker.name("fuse"));
    let timeout = TimeoutLayer::erase()
        .timeout(ms(1260))
        .min_timeout(ms(127))
        .reserve(ms(128))
        .count_readiness(true);
    assert_same(config.timeout.unwrap().layer(), timeout.max_detached(129).name("call"));
    let sender = SenderDeadlineLayer::new()
        .dialect(Userver)
        .propagate(false)
        .keep_connection(ms(130))
        .max_detached(131);
    assert_same(config.sender.layer(), sender.name("exit"));

    let config: Config = serde_norway::from_str(include_str!("../config/every-key.yaml")).unwrap();
    assert_same(config.retry.unwrap().http(), RetryLayer::http().no_budget());
    assert_same(config.hedge.unwrap().grpc(), HedgeLayer::grpc().percentile(0.99).no_budget());
    assert_same(config.breaker.unwrap().grpc(), CircuitBreakerLayer::grpc());
    assert_same(config.timeout.unwrap().layer(), TimeoutLayer::erase().count_readiness(false));
}

#[test]
fn the_manual_lists_every_key() {
    let manual = include_str!("../../docs/config.md");
    for (table, keys) in EVERY_KEY.parse::<toml::Table>().unwrap() {
        for key in keys.as_table().unwrap().keys() {
            assert!(manual.contains(&format!("`{key}`")), "{table}.{key}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn one_config_builds_both_stacks() {
    let text = "receiver.timeout = '900ms'\nqueue = { concurrency = 1, capacity = 0 }\nretry.jitter = 0\nbreaker.min_calls = 3\ntimeout.timeout = '400ms'";
    let config = read(text).unwrap();
    let backend = Backend::new(|_, request: Request<String>| {
        assert!(request.headers().contains_key("x-request-timeout-ms"));
        (FOREVER, ok())
    });
    let proxy = config.server().layer(config.http_client().layer(backend.clone()));
    let (first, second) =
        tokio::join!(biased; timed(proxy.clone().oneshot(get(&[]))), proxy.oneshot(get(&[])));
    assert_eq!(
        (first.0.unwrap().status().as_u16(), first.1, second.unwrap().status().as_u16()),
        (504, 900, 503)
    );
    assert_eq!(backend.time_left(), [Some(400), Some(400)]);
}

#[tokio::test(start_paused = true)]
async fn an_absent_table_is_no_layer_and_builder_calls_override() {
    let backend = Backend::<_, Response<String>>::new(|_, _| (60_000, answer(503, &[])));
    let mut client = read("").unwrap().http_client();
    assert_eq!(outcome(&client.layer(backend.clone()), get(&[])).await, (None, 60_000));
    assert_eq!(backend.time_left(), [None]);
    client = read("timeout = {}").unwrap().http_client();
    assert_eq!(outcome(&client.layer(backend.clone()), get(&[])).await, (Some(Timeout), 5000));
    client.timeout = client.timeout.map(|it| it.timeout(ms(70)));
    assert_eq!(outcome(&client.layer(backend), get(&[])).await, (Some(Timeout), 70));
}

fn timeout(value: &str) -> Result<Config, String> {
    read(&format!("timeout.timeout = {value}"))
}

#[test]
fn durations_read_as_people_type_them() {
    let cases = [
        ("'250ms'", ms(250)),
        ("'1.5s'", ms(1500)),
        ("'1m30s'", ms(90_000)),
        ("'5 s'", ms(5000)),
        ("'500MS'", ms(500)),
        ("' 1M 30S '", ms(90_000)),
        ("'2 minutes'", ms(120_000)),
        ("'5\u{a0}s'", ms(5000)),
        ("'0.25 sec'", ms(250)),
        ("'300µs'", Duration::from_micros(300)),
        ("'300μs'", Duration::from_micros(300)),
        ("0", ms(0)),
        ("'0'", ms(0)),
        ("0.0", ms(0)),
    ];
    for (text, expected) in cases {
        assert_same(
            timeout(text).unwrap().timeout.unwrap().layer(),
            TimeoutLayer::erase().timeout(expected).min_timeout(ms(0)).count_readiness(false),
        );
    }
    assert_eq!(read("timeout.min_timeout = '-1s'"), read("timeout.min_timeout = -1"));
    for text in [
        "'1 5s'",
        "'1,5s'",
        "'1m30'",
        "'s'",
        "''",
        "'fast'",
        "true",
        "'nan'",
        "'99999999999999999999999h'",
        "[1]",
        "-1",
    ] {
        assert!(timeout(text).unwrap_err().starts_with("`timeout.timeout` is "), "{text}");
    }
}

#[test]
fn a_refusal_names_the_key_and_the_mend() {
    let cases = [
        (
            "timeout.timeout = 200",
            r#"`timeout.timeout` is 200: it has no unit; write "200ms" or "200s""#,
        ),
        ("receiver.min_timeout = -5", r#"`receiver.min_timeout` is -5: it has no unit"#),
        (
            "retry.max_elapsed = '5 parsecs'",
            r#"`retry.max_elapsed` is "5 parsecs": "parsecs" is not a unit; write a duration"#,
        ),
        (
            "retry.max_atempts = 2",
            "`retry.max_atempts` is not a setting: did you mean `max_attempts`?",
        ),
        ("queue.Fail-Fast = true", "`queue.Fail-Fast` is not a setting: did you mean `fail_fast`?"),
        ("reciever = {}", "`reciever` is not a setting: did you mean `receiver`?"),
        ("timeout = '5s'", r#"`timeout` is "5s": write a table of keys here"#),
        ("queue.concurrency = 0", "`queue.concurrency` is 0: write a whole number, 1 or more"),
        ("queue.capacity = 1.5", "`queue.capacity` is 1.5: write a whole number, 0 or more"),
        ("queue.fail_fast = 'maybe'", r#"`queue.fail_fast` is "maybe": write true or false"#),
        (
            "retry.max_attempts = 5000000000",
            "`retry.max_attempts` is 5000000000: write a smaller number",
        ),
        ("retry.multiplier = 'NaN'", r#"`retry.multiplier` is "NaN": write a number of 1 or more"#),
        ("retry.jitter = 20", "`retry.jitter` is 20: write a number from 0 to 1"),
        (
            "retry.also_grpc_codes = ['aborted', 'ok']",
            r#"`retry.also_grpc_codes[1]` is "ok": write a number from 1 to 16"#,
        ),
        ("breaker.failure_rate = 0", "`breaker.failure_rate` is 0: write a number above 0"),
        ("breaker.window = 0", "`breaker.window` is 0: write a duration above zero"),
        (
            "hedge = { delay = '1s', percentile = 0.9 }",
            "`hedge.delay` and `hedge.percentile` are both set: keep one",
        ),
        ("hedge.only_paths = []", "`hedge.only_paths` is empty"),
        (
            "receiver.expired_status = 200",
            "`receiver.expired_status` is 200: write an HTTP status from 400 to 599",
        ),
        ("receiver.routes.api = {}", "`receiver.routes.api` is not a path: start it with /"),
        ("receiver.routes.'/a/*' = {}", "`receiver.routes./a/*` is not a path: leave out the *"),
        ("receiver.routes.'/v{n}' = {}", "`receiver.routes./v{n}` is not a path: for any one"),
        ("hedge.only_paths = ['/a?b']", r#"`hedge.only_paths[0]` is "/a?b": leave out any query"#),
        ("receiver.routes.'/a'.timeout = 3", "`receiver.routes./a.timeout` is 3: it has no unit"),
        (
            "sender.dialect = 'envy'",
            r#"`sender.dialect` is "envy": write http, grpc, connect, userver, envoy"#,
        ),
    ];
    for (text, expected) in cases {
        let refusal = read(text).unwrap_err();
        assert!(refusal.starts_with(expected), "{refusal}");
    }
    let twice =
        serde_json::from_str::<QueueConfig>(r#"{"capacity": 1, "capacity": 2}"#).unwrap_err();
    assert!(twice.to_string().starts_with("`queue.capacity` is set twice"));
}

#[test]
fn settings_that_defeat_each_other_are_warned_of() {
    let cases = [
        (
            "receiver.timeout = '3s'\nretry = {}\ntimeout.timeout = '1s'",
            "`receiver.timeout` (3s) is below the retries' worst case (3.36s)",
        ),
        (
            "receiver.timeout = '100ms'\nbatch = {}",
            "`batch.flush_timeout` (200ms) is above `receiver.timeout` (100ms)",
        ),
        (
            "timeout.min_timeout = '5s'",
            "`timeout.min_timeout` (5s) is not below `timeout.timeout` (5s)",
        ),
        (
            "receiver = { timeout = '1s', min_timeout = '2s' }",
            "`receiver.min_timeout` (2s) is not below",
        ),
        (
            "receiver = { min_timeout = '2s', routes.'/a'.timeout = '1s' }",
            "`receiver.routes./a.min_timeout` (2s)",
        ),
        (
            "receiver.timeout = '1s'\ntimeout.reserve = '1s'",
            "`timeout.min_timeout` and `timeout.reserve` take up all",
        ),
        (
            "receiver.timeout = '1s'\ntimeout = {}\nbreaker = {}",
            "`timeout.timeout` (5s) is not below `receiver.timeout`",
        ),
        (
            "client.total_timeout = '1s'\ntimeout.reserve = '1s'",
            "`timeout.min_timeout` and `timeout.reserve` take up all of `client.total_timeout`",
        ),
        (
            "client.total_timeout = '1s'\nhedge.delay = '2s'",
            "`hedge.delay` (2s) is not below `client",
        ),
        (
            "client.routes.'/a'.breaker = true",
            "a hung server never opens the circuit of `client.routes./a`",
        ),
        ("client.queue.max_blocked = 5", "`client.queue.max_blocked` does nothing"),
        ("breaker = {}", "a hung server never opens the circuit"),
        ("retry = {}\nhedge = {}", "`retry` and `hedge` are both set"),
        ("hedge.delay = '5s'\ntimeout = {}", "`hedge.delay` (5s) is not below"),
        ("queue.max_blocked = 5", "`queue.max_blocked` does nothing"),
    ];
    for (text, expected) in cases {
        let warnings = read(text).unwrap().warnings();
        assert!(
            warnings.len() == 1 && warnings[0].to_string().starts_with(expected),
            "{text}: {warnings:?}"
        );
    }
    for sound in [
        "",
        "breaker = {}\nclient.total_timeout = '1s'",
        include_str!("../../examples/gateway.toml"),
        include_str!("../../examples/otlp_gateway.toml"),
    ] {
        assert_eq!(read(sound).unwrap().warnings(), []);
    }
}

#[test]
fn a_duration_that_overflows_by_a_carry_is_refused() {
    for text in ["'18446744073709551615s1000ms'", "'584542046090y 19763215s 1000ms'"] {
        assert!(timeout(text).unwrap_err().contains("it is too long"), "{text}");
    }
}
