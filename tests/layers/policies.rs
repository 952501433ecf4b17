//! A client's policy by route, service configs, and reloads.

use futures_util::future::join_all;
use http::{Request, Response};
use serde_json::json;
use tokio::time::sleep;
use tower::{Layer, ServiceExt};
use tower_deadline::{ErrorKind::*, config::*, *};

use crate::kit::*;

type Server = Backend<Request<String>, Response<String>>;

fn config(text: &str) -> Config {
    toml::from_str(text).unwrap()
}

fn to(uri: &str) -> Request<String> {
    Request::get(uri).body(String::new()).unwrap()
}

fn grpc(path: &str) -> Request<String> {
    Request::post(path).header("content-type", "application/grpc").body(String::new()).unwrap()
}

#[tokio::test(start_paused = true)]
async fn the_most_specific_route_applies_and_the_client_gives_the_rest() {
    let config = config(
        r#"
        timeout.timeout = "500ms"
        [client.routes]
        "/a" = { attempt_timeout = "100ms" }
        "/a/{id}/b" = { total_timeout = "200ms" }
        "/a/stream" = { attempt_timeout = 0 }
        "one" = { attempt_timeout = "10ms" }
        "one:81" = { attempt_timeout = "20ms" }
        "one:80/a" = { attempt_timeout = "30ms" }
    "#,
    );
    let client = config.http_client().layer(Server::taking(9000));
    let cases = [
        ("/", 500),
        ("/ab", 500),
        ("/a/x", 100),
        ("/a/x/b", 200),
        ("/a/stream", 9000),
        ("http://ONE/", 10),
        ("http://one:81/", 20),
        ("http://one/a", 30),
        ("http://two/a", 100),
    ];
    for (uri, took) in cases {
        assert_eq!(
            outcome(&client, to(uri)).await,
            ((took < 9000).then_some(Timeout), took),
            "{uri}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn on_timeout_hears_once_of_a_timeout_that_only_a_route_sets() {
    let (log, seen) = Log::pair();
    let client = config("client.routes.'/a'.attempt_timeout = '100ms'")
        .http_client()
        .on_timeout(move |error, _| log.push(error.kind()))
        .layer(Server::taking(9000));
    assert_eq!(outcome(&client, to("/a")).await, (Some(Timeout), 100));
    assert_eq!(after(50).scope(outcome(&client, to("/b"))).await, (Some(DeadlineExceeded), 50));
    assert_eq!(seen.take(), [Timeout, DeadlineExceeded]);
}

#[tokio::test(start_paused = true)]
async fn a_route_is_retried_or_hedged_or_neither() {
    let config = config(
        r#"
        retry = { jitter = 0, initial_interval = "10ms" }
        [client.routes]
        "/more".retry.max_attempts = 4
        "/hedged".hedge.delay = "3ms"
        "/once".retry = false
        "/brief".total_timeout = "25ms"
    "#,
    );
    let cases: [(_, &[u64]); 5] = [
        ("/", &[0, 15, 40]),
        ("/more", &[0, 15, 40, 85]),
        ("/hedged", &[0, 3]),
        ("/once", &[0]),
        ("/brief", &[0, 15]),
    ];
    for (path, starts) in cases {
        let server = Server::new(|_, _| (5, answer(503, &[])));
        outcome(&config.http_client().layer(server.clone()), to(path)).await;
        assert_eq!(server.starts(), starts, "{path}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_route_can_have_a_circuit_and_a_priority_of_its_own() {
    let policy =
        CallPolicy::new().breaker(CircuitBreakerLayer::http().min_calls(1)).priority(Priority::Low);
    let client = config("breaker.min_calls = 1").http_client().route("/bad", policy).layer(
        Server::new(|_, request| {
            let is_low = request.headers().get("x-request-priority").is_some_and(|it| it == "low");
            (0, answer(if is_low { 500 } else { 200 }, &[]))
        }),
    );
    for (path, kind) in [("/bad", None), ("/bad", Some(CircuitOpen)), ("/", None), ("/", None)] {
        assert_eq!(outcome(&client, to(path)).await.0, kind);
    }
}

#[tokio::test(start_paused = true)]
async fn a_route_can_leave_out_the_clients_retry_and_breaker_and_keeps_its_total_timeout() {
    let stack = config("breaker.min_calls = 1\nretry = {}").http_client().total_timeout(ms(50));
    let stack = stack.route("/", CallPolicy::new().no_retry().no_breaker());
    let client = stack.layer(Server::new(|_, request| {
        (if request.uri() == "/slow" { 1000 } else { 10 }, answer(503, &[]))
    }));
    for (path, end) in [("/", (None, 10)), ("/", (None, 10)), ("/slow", (Some(Timeout), 50))] {
        assert_eq!(outcome(&client, to(path)).await, end);
    }
}

#[tokio::test(start_paused = true)]
async fn a_stack_is_unready_while_its_circuit_is_open_and_can_have_a_queue() {
    let config = config(
        "breaker = { min_calls = 2, unready_when_open = true }\nclient.queue.concurrency = 1",
    );
    let mut client = config.http_client().layer(Server::new(|_, _| (10, answer(500, &[]))));
    assert_eq!(
        join_all([(); 2].map(|()| outcome(&client, to("/")))).await,
        [(None, 10), (None, 20)]
    );
    assert_eq!(timed(ServiceExt::<Request<String>>::ready(&mut client)).await.1, 5000);
}

#[tokio::test(start_paused = true)]
async fn a_reload_that_removes_the_breaker_ends_the_wait_for_it() {
    let reloader = Reloader::new(config("breaker = { min_calls = 1, unready_when_open = true }"));
    let client =
        reloader.client(Config::http_client).layer(Server::new(|_, _| (0, answer(500, &[]))));
    outcome(&client, to("/")).await;
    let waiting = tokio::spawn(timed(client.oneshot(to("/"))));
    sleep(ms(100)).await;
    reloader.apply(config("")).unwrap();
    assert_eq!(ended(waiting).await, (None, 100));
}

#[tokio::test(start_paused = true)]
async fn a_hang_until_the_total_timeout_counts_against_the_circuit() {
    let methods = json!({ "methodConfig": [{ "name": [{}], "timeout": "2s" }] });
    let methods: ServiceConfig = serde_json::from_value(methods).unwrap();
    let config = config("timeout.timeout = '500ms'\nbreaker = { min_calls = 3, window = '1h' }");
    // The caller's own limit does not count, even where it is nearly the same.
    for (allowed, reaching) in [(FOREVER, 3), (1999, 5)] {
        let server = Server::taking(FOREVER);
        let client = config.grpc_client().service_config(&methods).layer(server.clone());
        let client = TimeoutLayer::new(ms(allowed)).layer(client);
        for _ in 0..5 {
            outcome(&client, grpc("/s.S/Get")).await;
        }
        assert_eq!(server.seen().len(), reaching);
    }
}

#[tokio::test(start_paused = true)]
async fn a_total_timeout_that_went_elsewhere_does_not_count() {
    let with_breaker = |more: &str| {
        config(&format!("breaker = {{ min_calls = 3, window = '1h' }}\n{more}")).http_client()
    };
    for own in ["", "client.total_timeout = '5s'"] {
        let server = Server::taking(200);
        let inner = with_breaker(own).layer(server.clone());
        let nested = tower::service_fn(move |_| inner.clone().oneshot(to("/")));
        let outer = config("client.total_timeout = '100ms'").http_client().layer(nested);
        for _ in 0..5 {
            assert_eq!(outcome(&outer, to("/")).await, (Some(Timeout), 100));
        }
        assert_eq!(server.seen().len(), 5, "another client's limit");
    }

    let server = Server::new(|n, _| if n % 2 == 0 { (0, answer(429, &[])) } else { (700, ok()) });
    let retry = "client.total_timeout = '1s'\nretry = { initial_interval = '400ms', jitter = 0 }";
    let client = with_breaker(retry).layer(server);
    for _ in 0..5 {
        assert_eq!(outcome(&client, to("/")).await, (Some(Timeout), 1000), "a backoff");
    }
}

#[tokio::test(start_paused = true)]
async fn a_stream_is_ended_by_the_clients_own_limits() {
    let cases = [
        (
            "timeout = { timeout = '200ms', timeout_body = false }\nclient.total_timeout = '600ms'",
            600,
        ),
        ("timeout = { timeout = 0, min_timeout = -1, idle_timeout = '100ms' }", 100),
    ];
    for (settings, took) in cases {
        let silent = Backend::new(|_, _| (0, Ok(Response::new(paced(FOREVER, [data("x")])))));
        let response = config(settings).http_client().layer(silent).oneshot(to("/")).await.unwrap();
        let (result, after) = timed(http_body_util::BodyExt::collect(response)).await;
        assert_eq!((kind(&result), after), (Some(Timeout), took), "{settings}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_service_config_loads_with_a_warning_for_each_thing_assumed() {
    let methods: ServiceConfig = serde_json::from_value(json!({
        "loadBalancingPolicy": "round_robin",
        "methodConfig": [
            { "name": [{ "service": "s.S", "method": " Get" }, { "service": "s.S", "method": "Get" }], "timeout": "0s",
              "retry_policy": { "initialBackoff": "0.100s", "maxBackoff": "1s", "backoffMultiplier": 2, "retryableStatusCodes": ["ABORTED", "SOON"] } },
            { "name": [{ "service": "s.S" }], "timeout": "2s", "retryPolicy": { "retryableStatusCodes": [] } },
            { "name": [{}], "hedgingPolicy": { "maxAttempts": 100, "hedgingDelay": "0.25s", "nonFatalStatusCodes": [10] } },
        ]
    })).unwrap();
    let expected = [
        "loadBalancingPolicy` is not supported",
        "timeout` is zero",
        "\"SOON\" is no error code",
        "maxAttempts` is missing",
        "the spaces around",
        "has a policy already",
        "nothing is retried",
        "is 100, which is taken as 5",
    ];
    assert_eq!(methods.warnings().len(), expected.len(), "{:#?}", methods.warnings());
    for (warning, part) in methods.warnings().iter().zip(expected) {
        assert!(warning.to_string().contains(part), "{warning}");
    }
    let stack = config("timeout.timeout = '2s'\nretry.also_grpc_codes = [10]\nclient.routes.'/s.S/Put'.priority = 'high'")
        .grpc_client()
        .service_config(&methods);
    for (path, takes, attempts) in
        [("/s.S/Get", 3000, 5), ("/s.S/Put", 1, 1), ("/t.T/Get", 1500, 5)]
    {
        let server = Server::new(move |_, _| (takes, answer(200, &[("grpc-status", "10")])));
        assert_eq!(outcome(&stack.layer(server.clone()), grpc(path)).await.0, None);
        assert_eq!(server.seen().len(), attempts, "{path}");
    }
    let wrong =
        serde_json::from_value::<ServiceConfig>(json!({ "methodConfig": [{ "timeout": "soon" }] }));
    assert!(wrong.unwrap_err().to_string().starts_with("`methodConfig[0].timeout` is \"soon\""));
}

#[tokio::test(start_paused = true)]
async fn reloads_under_load_fail_no_request() {
    let settings = |n: usize| {
        let concurrency = ["8", "32", "'auto'", "4"][n % 4];
        config(&format!(
            "receiver.timeout = '{}s'\nqueue.concurrency = {concurrency}\ntimeout.timeout = '{}ms'\nclient.queue = false",
            5 + n % 3,
            20 + n % 7
        ))
    };
    let (reloader, (log, queues)) = (Reloader::new(settings(0)), Log::pair());
    let server = reloader.server(move |config| {
        let stack = config.server();
        log.push(stack.queue.clone().unwrap());
        stack
    });
    let (queue, client) = (queues.take().remove(0), reloader.client(Config::http_client));
    let proxy = server.layer(client.layer(Server::taking(10)));
    let mut calls = Vec::new();
    for n in 0..1000 {
        calls.extend([(); 3].map(|()| start(&proxy, to("/"))));
        reloader.apply(settings(n)).unwrap();
        sleep(ms(3)).await;
    }
    reloader.apply(settings(1)).unwrap();
    calls.extend([(); 100].map(|()| start(&proxy, to("/"))));
    reloader.apply(settings(3)).unwrap();
    assert_eq!(queue.in_flight(), 32);
    sleep(ms(11)).await;
    assert_eq!(queue.in_flight(), 4);
    for call in calls {
        assert_eq!(call.await.unwrap().0.unwrap().status(), 200);
    }
}

#[tokio::test(start_paused = true)]
async fn calls_in_flight_keep_their_limits_and_circuits_and_budgets_survive() {
    let text = |limit| format!("breaker.min_calls = 2\ntimeout.timeout = '{limit}ms'");
    let reloader = Reloader::new(config(&text(500)));
    let client = reloader.client(Config::http_client).layer(Server::taking(FOREVER));
    let old = start(&client, to("/"));
    assert_eq!(
        reloader.apply(config(&text(100))).unwrap()[0].to_string(),
        "timeout.timeout: 500ms -> 100ms"
    );
    assert_eq!(
        (outcome(&client, to("/")).await, ended(old).await),
        ((Some(Timeout), 100), (Some(Timeout), 500))
    );
    reloader.apply(config(&text(200))).unwrap();
    assert_eq!(outcome(&client, to("/")).await.0, Some(CircuitOpen));

    let text = |attempts| {
        format!(
            "retry = {{ budget_ratio = 0.5, budget_per_second = 0, max_attempts = {attempts} }}"
        )
    };
    let (reloader, server) =
        (Reloader::new(config(&text(2))), Server::new(|_, _| (0, answer(503, &[]))));
    let client = reloader.client(Config::http_client).layer(server.clone());
    outcome(&client, to("/")).await;
    reloader.apply(config(&text(3))).unwrap();
    outcome(&client, to("/")).await;
    assert_eq!(server.seen().len(), 3, "two halves have earned one retry");
}

#[tokio::test(start_paused = true)]
async fn a_change_that_needs_a_restart_refuses_the_whole_reload() {
    let reloader = Reloader::new(config("batch.max_size = 1\ntimeout.timeout = '1s'"));
    let client = reloader.client(Config::http_client).layer(Server::taking(FOREVER));
    let refusal = reloader.apply(config("batch.max_size = 2\ntimeout.timeout = '2s'")).unwrap_err();
    assert_eq!(refusal.to_string(), "`batch.max_size` cannot be changed without a restart");
    assert_eq!(outcome(&client, to("/")).await, (Some(Timeout), 1000));
}

#[test]
fn a_list_can_be_given_as_environment_variables_give_it() {
    let listed = config("retry.also_statuses = [500, 507]");
    for value in ["'500, 507'", "'[500,507]'", "{ 0 = '500', 1 = 507 }"] {
        assert_eq!(config(&format!("retry.also_statuses = {value}")), listed);
    }
    assert_eq!(config("retry.also_statuses = 500"), config("retry.also_statuses = [500]"));
}

#[tokio::test(start_paused = true)]
async fn the_sample_of_routes_and_limits_loads_whole() {
    let text = include_str!("../config/routes-and-limits.toml");
    let sample = config(text);
    let yaml = serde_norway::to_string(&text.parse::<toml::Table>().unwrap()).unwrap();
    assert_eq!(serde_norway::from_str::<Config>(&yaml).unwrap(), sample);
    assert_eq!(sample.server().queue.unwrap().limit(), 200);
    assert_eq!(sample.grpc_client().queue.unwrap().limit(), 16);
    let client = sample.grpc_client().layer(Server::taking(FOREVER));
    assert_eq!(outcome(&client, grpc("/shop.Stock/Get")).await, (Some(Timeout), 40));
    let mut empty = Config::default();
    empty.batch = sample.batch.clone();
    assert_eq!(Reloader::new(empty).apply(sample).unwrap().len(), 35);
}
