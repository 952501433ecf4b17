//! Breakers, balancers and throttles while servers are down, and breakers in an operator's hands.

use std::io;

use futures_util::future::join_all;
use http::{Request, Response};
use serde_json::json;
use support::{Telemetry, logs};
use tokio::time::{Instant, sleep};
use tower::{Layer, ServiceBuilder, ServiceExt, util::BoxCloneSyncService};
use tower_deadline::{
    ErrorKind::*,
    breaker::CircuitState,
    config::{Config, Reloader, ServiceConfig},
    *,
};

use crate::kit::*;

type Server = Backend<Request<String>, Response<String>>;
type Client = BoxCloneSyncService<Request<String>, u16, BoxError>;

/// Three endpoints of 100 ms. `is_down` is given an endpoint's number and the milliseconds since now.
fn balanced(is_down: fn(usize, u64) -> bool) -> Client {
    let start = Instant::now();
    fastrand::seed(1);
    let endpoints = (0..3).map(|index| {
        let server =
            Server::new(move |_, _| match is_down(index, start.elapsed().as_millis() as u64) {
                true => (1, answer(503, &[])),
                false => (100, ok()),
            });
        ServiceBuilder::new()
            .layer(CircuitBreakerLayer::http().unready_when_open(true))
            .layer(TimeoutLayer::new(ms(500)))
            .layer(SenderDeadlineLayer::new())
            .service(server)
    });
    let client = ServiceBuilder::new()
        .layer(RetryLayer::http().initial_interval(ms(5)))
        .buffer(1024)
        .service(balance(endpoints));
    BoxCloneSyncService::new(tower::util::MapResponse::new(client, |it: Response<_>| {
        it.status().as_u16()
    }))
}

/// For a call every 5 ms: when it began, whether it succeeded, and how long it took.
async fn traffic(client: Client, allowed: u64, until: u64) -> Vec<(u64, bool, u64)> {
    let mut calls = Vec::new();
    for at in (0..until).step_by(5) {
        let call = timed(after(allowed).scope(client.clone().oneshot(get(&[]))));
        calls.push(tokio::spawn(async move {
            let (result, took) = call.await;
            (at, result.is_ok_and(|it| it == 200), took)
        }));
        sleep(ms(5)).await;
    }
    futures_util::future::try_join_all(calls).await.unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_balanced_client_is_back_when_its_servers_are() {
    let calls = traffic(balanced(|_, at| (2000..5000).contains(&at)), 2000, 12_000).await;
    assert_eq!(calls.iter().filter(|it| it.0 >= 7200 && !it.1).count(), 0);
}

#[tokio::test(start_paused = true)]
async fn with_every_circuit_open_calls_fail_soon_and_the_balancer_lives_on() {
    let calls = traffic(balanced(|_, at| (2000..22_000).contains(&at)), 10_000, 30_000).await;
    let mut waits =
        Vec::from_iter(calls.iter().filter(|it| (2000..17_000).contains(&it.0)).map(|it| it.2));
    waits.sort();
    assert!(waits[waits.len() / 2] <= 3000, "{}", waits[waits.len() / 2]);
    assert!(calls.iter().all(|it| it.0 < 28_000 || it.1));
}

#[tokio::test(start_paused = true)]
async fn an_endpoint_that_starts_to_fail_leaves_within_a_few_calls() {
    let calls = traffic(balanced(|index, at| index == 0 && at >= 10_000), 2000, 20_000).await;
    // Its older calls go on succeeding for 100 ms.
    let failed = Vec::from_iter(calls.iter().filter(|it| !it.1).map(|it| it.0));
    assert!(failed.len() <= 20 && failed.iter().all(|at| *at < 10_250), "{failed:?}");
}

#[tokio::test(start_paused = true)]
async fn servers_that_come_up_a_little_late_are_soon_used() {
    let calls = traffic(balanced(|_, at| at < 200), 2000, 2000).await;
    assert!(calls.iter().all(|it| it.0 < 400 || it.1));
}

#[tokio::test(start_paused = true)]
async fn quick_failures_are_weighed_against_the_slow_calls_that_are_under_way() {
    for (failing, state) in [(1, CircuitState::Closed), (3, CircuitState::Open)] {
        let layer = CircuitBreakerLayer::http().unready_when_open(failing == 1);
        let client = layer.layer(Server::new(move |n, _| match n % 5 < failing {
            true => (1, answer(500, &[])),
            false => (300, ok()),
        }));
        for _ in 0..200 {
            start(&client, get(&[]));
            sleep(ms(1)).await;
        }
        assert_eq!(layer.circuit().state(), state);
    }
}

#[tokio::test(start_paused = true)]
async fn failures_in_a_row_open_a_quiet_circuit() {
    let by_default = CircuitBreakerLayer::http().unready_when_open(true);
    let never = CircuitBreakerLayer::http().unready_when_open(true).failures_in_a_row(0);
    for (layer, calls) in [
        (CircuitBreakerLayer::http().failures_in_a_row(3), Some(3)),
        (by_default, Some(5)),
        (never, None),
    ] {
        let (client, mut made) = (layer.layer(Server::new(|_, _| (0, answer(500, &[])))), 0);
        while made < 30 && layer.circuit().state() == CircuitState::Closed {
            sleep(ms(1000)).await;
            made += u32::from(outcome(&client, get(&[])).await.0.is_none());
        }
        assert_eq!(made, calls.unwrap_or(30));
    }
}

#[tokio::test(start_paused = true)]
async fn by_default_neither_chance_nor_one_broken_connection_takes_an_endpoint_out() {
    let (layer, random) = (
        CircuitBreakerLayer::http().unready_when_open(true),
        std::sync::Mutex::new(fastrand::Rng::with_seed(1)),
    );
    let fails = move |n| (100..110).contains(&n) || (n > 200 && random.lock().unwrap().f64() < 0.2);
    let client =
        layer.layer(Server::new(move |n, _| (1, answer(if fails(n) { 500 } else { 200 }, &[]))));
    for _ in 0..2000 {
        join_all([(); 10].map(|()| outcome(&client, get(&[])))).await;
        assert_eq!(layer.circuit().state(), CircuitState::Closed);
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_with_too_little_time_is_no_probe_unless_all_are_like_it() {
    let layer = CircuitBreakerLayer::http().failures_in_a_row(1);
    let client = layer.layer(Server::new(|n, _| {
        ([100, 0, 100, 0, 10][n], answer(if n % 2 == 1 { 500 } else { 200 }, &[]))
    }));
    let call = async |allowed| after(allowed).scope(outcome(&client, get(&[]))).await;
    assert_eq!([call(1000).await, call(1000).await], [(None, 100), (None, 0)]);
    sleep(ms(5000)).await;
    assert_eq!(
        [call(50).await, call(1000).await, call(1000).await],
        [(Some(CircuitOpen), 0), (None, 100), (None, 0)]
    );
    sleep(ms(5000)).await;
    assert_eq!(call(50).await, (Some(CircuitOpen), 0));
    sleep(ms(100)).await;
    assert_eq!((call(50).await, layer.circuit().state()), ((None, 10), CircuitState::Closed));
}

#[tokio::test(start_paused = true)]
async fn a_reload_that_shortens_open_for_applies_to_an_open_circuit() {
    let config = |time| {
        toml::from_str::<Config>(&format!("breaker = {{ min_calls = 1, open_for = '{time}' }}"))
            .unwrap()
    };
    let reloader = Reloader::new(config("10m"));
    let client = reloader
        .client(Config::http_client)
        .layer(Server::new(|n, _| (0, answer([500, 200][n], &[]))));
    outcome(&client, get(&[])).await;
    reloader.apply(config("1s")).unwrap();
    for (wait, expected) in [(999, Some(CircuitOpen)), (1, None)] {
        sleep(ms(wait)).await;
        assert_eq!(outcome(&client, get(&[])).await.0, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_circuit_can_be_read_forced_and_released() {
    let (telemetry, (log, changes)) = (Telemetry::capture(), Log::pair());
    let layer = CircuitBreakerLayer::http().per_destination(true).min_calls(1);
    let reader = layer.circuit_of("a:80");
    let layer = layer
        .on_change(move |state, to| log.push(format!("{to:?} {state}, a is {}", reader.state())));
    let client = layer.layer(Server::new(|_, _| (0, answer(500, &[]))));
    let call = async |host| {
        outcome(&client, Request::get(format!("http://{host}/")).body(String::new()).unwrap())
            .await
            .0
    };
    assert_eq!([call("a:80").await, call("a:80").await], [None, Some(CircuitOpen)]);
    assert!(logs().contains("destination=\"a:80\""));
    let a = layer.circuit_of("a:80");
    a.force_closed();
    assert_eq!([call("a:80").await, call("a:80").await], [None; 2]);
    layer.circuit().force_open();
    sleep(ms(60_000)).await;
    assert_eq!([call("a:80").await, call("b").await], [Some(CircuitOpen); 2]);
    layer.circuit().release();
    a.release();
    assert_eq!(
        changes.take(),
        [
            "Some(\"a:80\") open, a is open",
            "Some(\"a:80\") forced closed, a is forced closed",
            "None forced open, a is forced open",
            "None closed, a is forced closed",
            "Some(\"a:80\") closed, a is closed",
        ]
    );
    assert!(telemetry.metrics().contains("breaker_refusals_total{layer=\"breaker\"} 3\n"));
}

#[tokio::test(start_paused = true)]
async fn a_balancer_waits_for_a_forced_circuit_until_it_is_released() {
    let layer = CircuitBreakerLayer::http().unready_when_open(true);
    layer.circuit().force_open();
    let client = layer.layer(Server::taking(0));
    let release = async { (sleep(ms(60_000)).await, layer.circuit().release()) };
    assert_eq!(tokio::join!(outcome(&client, get(&[])), release).0, (None, 60_000));
}

fn throttled(codes: &[&str]) -> ServiceConfig {
    let policy = json!({ "maxAttempts": 4, "initialBackoff": ".01s", "maxBackoff": "1.s", "backoffMultiplier": 1,
        "retryableStatusCodes": codes });
    serde_json::from_value(json!({
        "methodConfig": [{ "name": [{ "service": "a" }], "retryPolicy": policy }, { "name": [{ "service": "b" }] }],
        "retryThrottling": { "maxTokens": 10, "tokenRatio": 0.1 },
    }))
    .unwrap()
}

fn grpc(service: &str) -> Request<String> {
    Request::post(format!("/{service}/M"))
        .header("content-type", "application/grpc")
        .body(String::new())
        .unwrap()
}

#[tokio::test(start_paused = true)]
async fn refused_connections_follow_the_policy_and_the_throttle_which_any_method_refills() {
    for (code, other, expected) in [
        ("UNAVAILABLE", "b", [4, 1, 1, 4]),
        ("UNAVAILABLE", "unnamed", [4, 1, 1, 4]),
        ("ABORTED", "b", [1; 4]),
    ] {
        let server = Server::new(|_, request| match request.uri().path() {
            "/a/M" => (0, Err(io::Error::from(io::ErrorKind::ConnectionRefused).into())),
            _ => (0, ok()),
        });
        let client = Config::default()
            .grpc_client()
            .service_config(&throttled(&[code]))
            .layer(server.clone());
        let mut sends = Vec::new();
        for successes in [0, 0, 0, 400] {
            join_all((0..successes).map(|_| outcome(&client, grpc(other)))).await;
            let before = server.seen().len();
            outcome(&client, grpc("a")).await;
            sends.push(server.seen().len() - before);
        }
        assert_eq!(sends, expected, "{code}, {other}");
    }
}

#[tokio::test(start_paused = true)]
async fn durations_load_as_grpcs_libraries_spell_them() {
    let spellings =
        [(".01s", 10), ("1.s", 1000), ("+2s", 2000), ("007.500s", 7500), ("0.0200000000001s", 20)];
    for (text, millis) in
        spellings.into_iter().chain(["-1s", "0s", "315576000000s"].map(|it| (it, 99_000)))
    {
        let file = json!({ "methodConfig": [{ "name": [{}], "timeout": text }] });
        let stack =
            Config::default().grpc_client().service_config(&serde_json::from_value(file).unwrap());
        assert_eq!(
            outcome(&stack.layer(Server::taking(99_000)), grpc("a")).await.1,
            millis,
            "{text}"
        );
    }
    for text in [".s", "s", "1.2.3s", "315576000001s"] {
        let file = json!({ "methodConfig": [{ "name": [{}], "timeout": text }] });
        assert!(serde_json::from_value::<ServiceConfig>(file).is_err(), "{text}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_handle_from_any_reload_steers_the_running_circuit() {
    let config = || toml::from_str::<Config>("breaker.per_destination = true").unwrap();
    let (reloader, (log, handles)) = (Reloader::new(config()), Log::pair());
    let layer = reloader.client(move |config| {
        let stack = config.http_client();
        log.push(stack.breaker.as_ref().unwrap().circuit_of("a"));
        stack
    });
    (0..2).for_each(|_| drop(reloader.apply(config()).unwrap()));
    let client = layer.layer(Server::taking(0));
    for handle in handles.take() {
        handle.force_open();
        let request = Request::get("http://a/").body(String::new()).unwrap();
        assert_eq!(outcome(&client, request).await.0, Some(CircuitOpen));
        handle.release();
    }
}

#[tokio::test(start_paused = true)]
async fn a_blip_on_every_endpoint_costs_about_as_long_as_it_lasts() {
    let calls = traffic(balanced(|_, at| (2000..2200).contains(&at)), 2000, 8000).await;
    assert!(calls.iter().all(|it| it.0 < 2500 || (it.1 && it.2 < 150)));
}

#[tokio::test(start_paused = true)]
async fn calls_with_no_deadline_do_not_keep_the_others_waiting() {
    let client = balanced(|_, at| at >= 2000);
    let unlimited = client.clone();
    tokio::spawn(async move {
        loop {
            tokio::spawn(unlimited.clone().oneshot(get(&[])));
            sleep(ms(50)).await;
        }
    });
    let mut waits =
        Vec::from_iter(traffic(client, 10_000, 25_000).await.iter().skip(2000).map(|it| it.2));
    waits.sort();
    assert!(waits[waits.len() / 2] <= 3000, "{}", waits[waits.len() / 2]);
}

#[tokio::test(start_paused = true)]
async fn retries_of_one_failing_route_open_no_circuit_for_the_rest() {
    let server = Server::new(|_, request| {
        (1, answer(if request.headers().is_empty() { 200 } else { 503 }, &[]))
    });
    let client = (RetryLayer::http().no_budget(), CircuitBreakerLayer::http()).layer(server);
    for _ in 0..100 {
        assert_eq!(
            [outcome(&client, get(&[])).await, outcome(&client, get(&[])).await],
            [(None, 1); 2]
        );
        outcome(&client, get(&[("x-bad", "1")])).await;
    }
}
