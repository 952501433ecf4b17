//! Metrics, spans and callbacks.

#[expect(dead_code, reason = "the layer tests use the rest")]
#[path = "layers/kit.rs"]
mod kit;

use std::collections::BTreeMap;

use futures_util::{FutureExt, future::join_all};
use http::{Request, Response};
use http_body_util::BodyExt;
use metrics_exporter_prometheus::PrometheusBuilder;
use support::{Telemetry, capture_logs, free_port, logs};
use tokio::time::sleep;
use tower::{Layer, ServiceBuilder, ServiceExt, service_fn};
use tower_deadline::*;

use crate::kit::*;

const OURS: &str = "x-request-timeout-ms";

type Http = Backend<Request<String>, Response<String>>;

fn to(uri: &str, headers: &[(&str, &str)]) -> Request<String> {
    let mut request = get(headers);
    *request.uri_mut() = uri.parse().unwrap();
    request
}

async fn serve_and_send() {
    let proxy = ServiceBuilder::new()
        .layer(ReceiverDeadlineLayer::new().timeout(ms(1000)).name("edge"))
        .layer(TimeoutLayer::new(ms(500)))
        .layer(SenderDeadlineLayer::new())
        .service(Http::taking(FOREVER));
    let grpc =
        to("/shop.Cart/Get", &[("content-type", "application/grpc"), ("grpc-timeout", "2S")]);
    for request in
        [to("http://user:secret@stock:80/", &[(OURS, "250")]), to("/", &[(OURS, "junk")]), grpc]
    {
        proxy.clone().oneshot(request).await.unwrap();
    }
}

async fn retry() {
    let fail = async |layer: RetryLayer, request, result: fn() -> _| {
        outcome(&layer.layer(Http::new(move |_, _| (0, result()))), request).await;
    };
    let (http, busy) = (RetryLayer::http, || answer(503, &[]));
    fail(http(), get(&[]), busy).await;
    fail(http().max_attempts(2), get(&[]), || Err("reset".into())).await;
    fail(http().max_attempts(4), get(&[]), || Err(Error::new(ErrorKind::Timeout).into())).await;
    fail(http(), get(&[(OURS, "10")]), busy).await;
    fail(http().max_attempts(1), get(&[]), || {
        Err(std::io::Error::from(std::io::ErrorKind::ConnectionRefused).into())
    })
    .await;
    fail(http().max_elapsed(ms(1)), get(&[]), busy).await;
    fail(http().budget(0.0, 0), get(&[]), busy).await;
    fail(http().replay_limit(0), get(&[]).map(|_| "body".to_owned()), busy).await;
    fail(RetryLayer::grpc(), get(&[]), || {
        answer(200, &[("grpc-status", "14"), ("grpc-retry-pushback-ms", "-1")])
    })
    .await;
}

/// Leaves one request running and two waiting.
async fn queue() {
    let service = QueueLayer::new(1, 4).layer(sleeper());
    let calls =
        [job(250, 9000), job(1, 100), job(250, 300), job(1, 9000), job(250, 9000), job(1, 9000)]
            .map(|it| start(&service, it));
    calls[3].abort();
    join_all(calls).await;
    for _ in 0..3 {
        start(&service, WithDeadline::new(FOREVER));
    }
}

async fn batch() {
    let shutdown = Shutdown::new();
    let backend = Backend::new(|_, _: Batch<Plain>| (0, Ok(BatchResponse::all(()))));
    let service = BatchLayer::new(3, ms(1000)).shutdown(&shutdown).layer(backend);
    join_all([(); 5].map(|()| start(&service, unlimited()))).await;
    outcome(&service, within(200)).await;
    start(&service, unlimited());
    shutdown.drain(ms(10)).await;
}

/// Gives a breaker that has two closed circuits, one open and one half-open.
async fn breaker() -> impl Sized {
    let layer = CircuitBreakerLayer::http().min_calls(1).per_destination(true);
    let call = |host: &str, takes, status| {
        start(&layer.layer(Http::new(move |_, _| (takes, answer(status, &[])))), to(host, &[]))
    };
    call("http://probing", 0, 500).await.unwrap().0.unwrap();
    sleep(ms(5000)).await;
    call("http://probing", FOREVER, 200);
    join_all([call("http://a", 0, 200), call("http://b", 0, 200), call("http://down", 0, 500)])
        .await;
    layer
}

async fn hedge() {
    let backend = Backend::new(|n, _| ([100, 10, 60, 100, 10][n], Ok(())));
    let service = HedgeLayer::new(retry_errors).delay(ms(50)).layer(backend);
    for _ in 0..3 {
        outcome(&service, unlimited()).await;
    }
}

const EXPECTED: &str = r#"
received_total{layer="edge"} 1
received_total{layer="edge",target="/shop.Cart/Get"} 1
malformed_total{layer="edge"} 1
time_left_seconds_sum{layer="edge"} 0.25
time_left_seconds_count{layer="edge"} 1
time_left_seconds_sum{layer="edge",target="/shop.Cart/Get"} 2
time_left_seconds_count{layer="edge",target="/shop.Cart/Get"} 1
shortened_total{layer="edge"} 1
shortened_total{layer="timeout"} 1
propagated_total{layer="sender"} 1
propagated_total{layer="sender",target="stock:80"} 1
propagated_total{layer="sender",target="/shop.Cart/Get"} 1
cancelled_total{layer="edge"} 1
cancelled_total{layer="timeout"} 1
cancelled_total{layer="sender"} 1
cancelled_total{layer="sender",target="stock:80"} 1
cancelled_total{layer="sender",target="/shop.Cart/Get"} 1
timeouts_total{layer="timeout"} 2
retries_total{layer="retry",reason="response"} 2
retries_total{layer="retry",reason="error"} 1
retries_total{layer="retry",reason="timeout"} 3
retries_total{layer="retry",reason="unprocessed"} 3
retry_give_ups_total{layer="retry",reason="max_attempts"} 3
retry_give_ups_total{layer="retry",reason="deadline"} 1
retry_give_ups_total{layer="retry",reason="max_elapsed"} 1
retry_give_ups_total{layer="retry",reason="budget"} 1
retry_give_ups_total{layer="retry",reason="body"} 1
retry_give_ups_total{layer="retry",reason="pushback"} 1
queue_depth{layer="queue"} 2
queue_wait_seconds_sum{layer="queue"} 0.25
queue_wait_seconds_count{layer="queue"} 3
queue_refusals_total{layer="queue",reason="full"} 1
queue_refusals_total{layer="queue",reason="deadline"} 1
queue_refusals_total{layer="queue",reason="insufficient_time"} 1
queue_refusals_total{layer="queue",reason="cancelled"} 1
batch_size_sum{layer="batch"} 7
batch_size_count{layer="batch"} 4
batch_flushes_total{layer="batch",reason="full"} 1
batch_flushes_total{layer="batch",reason="flush_timeout"} 1
batch_flushes_total{layer="batch",reason="deadline"} 1
batch_flushes_total{layer="batch",reason="shutdown"} 1
breaker_circuits{layer="breaker",state="closed"} 2
breaker_circuits{layer="breaker",state="open"} 1
breaker_circuits{layer="breaker",state="half_open"} 1
requests_in_flight{layer="edge"} 0
requests_in_flight{layer="edge",target="/shop.Cart/Get"} 0
hedges_sent_total{layer="hedge"} 2
hedges_won_total{layer="hedge"} 1"#;

fn samples<'a>(lines: impl Iterator<Item = &'a str>) -> BTreeMap<&'a str, &'a str> {
    lines
        .filter(|line| !line.contains("quantile="))
        .filter_map(|line| line.rsplit_once(' '))
        .collect()
}

#[tokio::test(start_paused = true)]
async fn a_scrape_shows_every_metric_with_its_exact_value() {
    let port = free_port();
    let (recorder, exporter) =
        PrometheusBuilder::new().with_http_listener(([127, 0, 0, 1], port)).build().unwrap();
    let _recording = metrics::set_default_local_recorder(&recorder);
    serve_and_send().await;
    retry().await;
    batch().await;
    hedge().await;
    let _circuits = breaker().await;
    queue().await;

    tokio::time::resume();
    tokio::spawn(exporter);
    let scrape = reqwest::Client::builder()
        .no_proxy()
        .build()
        .unwrap()
        .get(format!("http://127.0.0.1:{port}/metrics"));
    let scraped = scrape.send().await.unwrap().text().await.unwrap();
    let scraped = samples(scraped.lines().filter_map(|line| line.strip_prefix("tower_deadline_")));
    let expected = samples(EXPECTED.lines());
    let differs = |series: &&&str| scraped.get(*series) != expected.get(*series);
    let wrong =
        scraped.keys().chain(expected.keys()).filter(differs).map(|it| (it, scraped.get(it)));
    assert_eq!(Vec::from_iter(wrong), []);

    let manual = include_str!("../docs/telemetry.md");
    for series in scraped.keys() {
        let name =
            series.split('{').next().unwrap().trim_end_matches("_sum").trim_end_matches("_count");
        assert!(manual.contains(&format!("`{name}`")), "{name} is not in the manual");
    }
}

#[tokio::test(start_paused = true)]
async fn distinct_paths_and_destinations_make_at_most_101_targets() {
    let telemetry = Telemetry::capture();
    let ready = service_fn(|_: Request<String>| async { ok() });
    let (receiver, sender) =
        (ReceiverDeadlineLayer::new().name("paths"), SenderDeadlineLayer::new().name("hosts"));
    let grpc = [("content-type", "application/grpc"), (OURS, "100")];
    receiver.layer(ready).oneshot(to(r#"/a"},{x="\"#, &grpc)).await.unwrap();
    for n in 0..100_000 {
        receiver.layer(ready).oneshot(to(&format!("/service/{n}"), &grpc)).await.unwrap();
        sender.layer(ready).oneshot(to(&format!("http://host-{n}/"), &grpc[1..])).await.unwrap();
        logs();
    }
    let metrics = telemetry.metrics();
    for (name, others) in
        [(r#"received_total{layer="paths""#, 99_901), (r#"propagated_total{layer="hosts""#, 99_900)]
    {
        assert_eq!(metrics.matches(name).count(), 101);
        assert!(metrics.contains(&format!(r#"{name},target="other"}} {others}"#)));
    }
    assert!(!metrics.contains("{x="));
}

#[tokio::test(start_paused = true)]
async fn a_subscriber_sees_the_deadline_come_go_and_expire() {
    capture_logs();
    let proxy = ServiceBuilder::new()
        .layer(ReceiverDeadlineLayer::new())
        .layer(TimeoutLayer::default().reserve(ms(50)))
        .layer(SenderDeadlineLayer::new());
    proxy.service(Http::taking(FOREVER)).oneshot(get(&[(OURS, "250")])).await.unwrap();
    let seen = logs();
    assert!(seen.contains(r#"deadline_sender{layer="sender" propagated_timeout_ms=200 cancelled_by_deadline=true}"#), "{seen}");
    assert!(seen.contains(r#"deadline_receiver{layer="receiver" deadline_received_ms=250 cancelled_by_deadline=true}"#), "{seen}");

    let blocking = service_fn(|_| async {
        tokio::time::advance(ms(200)).now_or_never();
        answer(201, &[]).map(|response| response.map(|_| "12345".to_owned()))
    });
    ReceiverDeadlineLayer::new().layer(blocking).oneshot(get(&[(OURS, "100")])).await.unwrap();
    let seen = logs();
    assert!(seen.contains("deadline_received_ms=100 late_response_status=201 late_response_size=5 cancelled_by_deadline=true}"), "{seen}");
}

#[tokio::test(start_paused = true)]
async fn a_peers_text_is_logged_escaped_and_a_foreign_error_once() {
    capture_logs();
    let failing =
        ErrorResponseLayer::new().layer(Http::new(|_, _| (0, Err("first\nERROR forged".into()))));
    ReceiverDeadlineLayer::new()
        .layer(failing)
        .oneshot(get(&[(OURS, "é\t\""), (OURS, "x")]))
        .await
        .unwrap();
    let seen = logs();
    assert_eq!(
        seen.matches(r#"malformed x-request-timeout-ms "\xc3\xa9\t\"""#).count(),
        1,
        "{seen}"
    );
    assert_eq!(seen.matches(r"first\nERROR forged").count(), 1, "{seen}");
}

#[tokio::test(start_paused = true)]
async fn on_timeout_fires_once_for_each_timeout_on_the_server_and_on_the_client() {
    use ErrorKind::*;
    let (log, fired) = Log::pair();
    let callback = |side: &'static str| {
        let log = log.clone();
        move |error: &Error, call: &CallInfo| {
            assert_eq!((call.method().as_str(), call.path()), ("GET", "/orders"));
            log.push((side, error.kind()));
        }
    };
    let run = async |config: &str, allowed: &str, head: u64| {
        let config: config::Config = toml::from_str(config).unwrap();
        let backend = service_fn(move |_: Request<String>| async move {
            sleep(ms(head)).await;
            Ok::<_, BoxError>(Response::new(paced(100, [data("a"), data("b")])))
        });
        let client = config.http_client().on_timeout(callback("client")).layer(backend);
        let proxy = config.server().on_timeout(callback("server")).layer(client);
        let _ = proxy
            .oneshot(to("/orders?id=1", &[(OURS, allowed)]))
            .await
            .unwrap()
            .into_body()
            .collect()
            .await;
        fired.take()
    };
    assert_eq!(run("timeout = {}", "1000", 10).await, []);
    assert_eq!(run("timeout = {}", "0", 10).await, [("server", DeadlineExceeded)]);
    assert_eq!(
        run("timeout = {}", "100", FOREVER).await,
        [("client", DeadlineExceeded), ("server", DeadlineExceeded)]
    );
    assert_eq!(
        run("receiver.timeout = '50ms'", "100", FOREVER).await,
        [("client", DeadlineExceeded), ("server", Timeout)]
    );
    assert_eq!(
        run("timeout.timeout = '50ms'\nretry = {}", "1000", FOREVER).await,
        [("client", Timeout); 3]
    );
    assert_eq!(
        run("", "150", 10).await,
        [("client", DeadlineExceeded), ("server", DeadlineExceeded)],
        "in the body"
    );
    assert_eq!(
        run("timeout = {}", "150", 10).await,
        [("client", DeadlineExceeded), ("server", DeadlineExceeded)],
        "in the body"
    );
}

#[tokio::test(start_paused = true)]
async fn callers_that_leave_are_counted() {
    let telemetry = Telemetry::capture();
    let server = ReceiverDeadlineLayer::new().timeout(ms(100)).layer(Http::taking(FOREVER));
    for patience in [50, 200] {
        let _ = tokio::time::timeout(
            ms(patience),
            tower::ServiceExt::oneshot(server.clone(), get(&[])),
        )
        .await;
    }
    assert!(
        telemetry.metrics().contains("tower_deadline_callers_gone_total{layer=\"receiver\"} 1\n")
    );
    assert!(
        telemetry
            .metrics()
            .contains("# HELP tower_deadline_callers_gone_total Requests whose caller left")
    );
}

#[tokio::test(start_paused = true)]
async fn an_adaptive_queue_tells_which_route_it_limits_and_for_how_long() {
    let (telemetry, queue) = (Telemetry::capture(), QueueLayer::adaptive());
    let pool = std::sync::Arc::new(tokio::sync::Semaphore::new(4));
    let service = queue.layer(service_fn(move |_| {
        pool.clone().acquire_owned().then(|held| sleep(ms(50)).map(|()| held.map(drop)))
    }));
    let assert_gauges = |limit: usize, routes: usize| {
        for (name, value) in [("limit", limit), ("limited_routes", routes)] {
            let line = format!("tower_deadline_queue_{name}{{layer=\"queue\"}} {value}\n");
            assert!(telemetry.metrics().contains(&line), "no {line} in\n{}", telemetry.metrics());
        }
    };
    for _ in 0..1000 {
        let mut request = to("http://user:secret@stock:80/", &[]);
        request.set_deadline(Some(after(1000)));
        start(&service, request);
        sleep(ms(6)).await;
    }
    assert!(queue.limit() <= 8);
    assert_gauges(queue.limit(), 1);
    sleep(ms(5000)).await;
    assert_gauges(queue.limit(), 0);
    let events = Vec::from_iter(logs().lines().filter(|it| it.contains("INFO")).map(String::from));
    let fields = r#"layer="queue" route="stock:80""#;
    assert!(
        events[0].ends_with(&format!("limiting a route that shows signs of overload {fields}"))
    );
    assert!(events.last().unwrap().ends_with(&format!("lifted the limit of a route {fields}")));
    assert_eq!(queue.limit(), 100_000);
}
