//! `observe_only`.

use std::convert::Infallible;

use axum::{Router, body::Body, extract::Request, response::IntoResponse};
use futures_util::future::join_all;
use http::{Response, StatusCode};
use http_body_util::BodyExt;
use proptest::prelude::*;
use support::{Telemetry, logs};
use tokio::time::sleep;
use tower::{Layer, Service, ServiceExt};
use tower_deadline::{
    config::{Config, Reloader},
    *,
};

use crate::kit::*;

const OURS: &str = "x-request-timeout-ms";

type Upstream = Backend<http::Request<String>, Response<String>>;

/// When it starts, the time that it allows, how long it takes, and what kind it is.
type Call = (u64, Option<u64>, u64, u8);

/// It tells all that it can see of the layers above.
async fn handler(request: Request) -> axum::response::Response {
    let headers = request.headers().clone();
    let number = |name| headers[name].to_str().unwrap().parse::<u64>().unwrap();
    let (takes, kind, cancellation) = (number("takes"), number("kind"), Cancellation::current());
    let seen =
        format!("{:?} {:?} {:?}", request.headers(), Deadline::current(), Priority::current());
    sleep(ms(takes)).await;
    match kind {
        0 => StatusCode::SERVICE_UNAVAILABLE.into_response(),
        1 => HandlerError::from(Error::new(ErrorKind::DeadlineExceeded)).into_response(),
        2 => Body::new(paced(takes, [data("a"), data("b")])).into_response(),
        _ => format!("{seen} {}", cancellation.is_cancelled()).into_response(),
    }
}

#[tokio::main(flavor = "current_thread", start_paused = true)]
async fn answers(app: Router, calls: &[Call]) -> Vec<(String, u64)> {
    let call = async |&(at, allowed, takes, kind): &Call| {
        sleep(ms(at)).await;
        let (takes, kind_text) = (takes.to_string(), kind.to_string());
        let mut request =
            get(&[("takes", &takes), ("kind", &kind_text), ("x-request-priority", "critical")]);
        request
            .headers_mut()
            .extend(allowed.map(|it| (http::HeaderName::from_static(OURS), it.into())));
        if kind == 3 {
            request.headers_mut().insert("grpc-timeout", "junk".parse().unwrap());
        }
        timed(async {
            let (head, body) = app.clone().oneshot(request).await.unwrap().into_parts();
            format!(
                "{} {:?} {:?}",
                head.status,
                head.headers,
                body.collect().await.unwrap().to_bytes()
            )
        })
        .await
    };
    join_all(calls.iter().map(call)).await
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 100, rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn traffic_gets_the_same_answers_at_the_same_instants_as_with_no_layers(
        calls in prop::collection::vec((0..500_u64, prop::option::of(0..300_u64), 0..400_u64, 0..6_u8), 1..80),
        (is_adaptive, runs_to_end, inherits) in any::<(bool, bool, bool)>(),
    ) {
        let receiver = ReceiverDeadlineLayer::new().timeout(ms(150)).min_timeout(ms(20)).strict(true);
        let receiver = receiver.run_to_end(runs_to_end).inherit(inherits).priority(Priority::Low);
        let queue = if is_adaptive { QueueLayer::adaptive().max_concurrency(5) } else { QueueLayer::new(2, 2) };
        let breaker = CircuitBreakerLayer::http().failures_in_a_row(1).unready_when_open(inherits);
        let layers = (receiver.observe_only(true), queue.observe_only(true), breaker.observe_only(true));
        let bare = Router::new().fallback(handler);
        prop_assert_eq!(answers(bare.clone().layer(layers), &calls), answers(bare, &calls));
    }
}

fn assert_shows(telemetry: &Telemetry, lines: &[&str]) {
    let metrics = telemetry.metrics();
    lines
        .iter()
        .for_each(|line| assert!(metrics.contains(&format!("{line}\n")), "no {line} in {metrics}"));
}

async fn status<S, B>(service: &S, headers: &[(&str, &str)]) -> (u16, u64)
where
    S: Service<http::Request<String>, Response = Response<B>, Error = Infallible> + Clone,
{
    let (Ok(response), took) = timed(service.clone().oneshot(get(headers))).await;
    (response.status().as_u16(), took)
}

#[tokio::test(start_paused = true)]
async fn metrics_count_what_would_have_been_done() {
    let telemetry = Telemetry::capture();
    let receiver = ReceiverDeadlineLayer::new().min_timeout(ms(20)).observe_only(true);
    let app =
        (receiver.clone(), QueueLayer::new(1, 1).observe_only(true)).layer(Upstream::taking(300));
    let ends =
        join_all(["1000", "100", "10"].map(async |it| status(&app, &[(OURS, it)]).await)).await;
    assert_eq!(ends, [(200, 300); 3]);
    assert_shows(
        &telemetry,
        &[
            "observed_total{layer=\"receiver\",action=\"cancelled\"} 1",
            "observed_total{layer=\"receiver\",action=\"refused\"} 1",
            "observed_waste_seconds_count{layer=\"receiver\"} 2",
            "observed_total{layer=\"queue\",action=\"delayed\"} 1",
            "observed_total{layer=\"queue\",action=\"refused\"} 1",
        ],
    );
    assert!(!telemetry.metrics().contains("cancelled_total"));
    assert!(logs().contains("would have run out of time"));

    let stream = tower::service_fn(async |_| {
        Ok::<_, BoxError>(Response::new(paced(80, [data("a"), data("b")])))
    });
    let Ok(response) = receiver.layer(stream).oneshot(get(&[(OURS, "100")])).await;
    assert_eq!(text(response.into_body()).await, "ab");
    assert_shows(&telemetry, &["observed_total{layer=\"receiver\",action=\"cancelled\"} 2"]);
}

#[tokio::test(start_paused = true)]
async fn an_adaptive_queue_counts_delays_only_in_trouble() {
    for (takes, is_troubled) in [(50, false), (500, true)] {
        let telemetry = Telemetry::capture();
        let receiver = ReceiverDeadlineLayer::new().timeout(ms(100)).observe_only(true);
        let app =
            (receiver, QueueLayer::adaptive().observe_only(true)).layer(Upstream::taking(takes));
        let call = async |index: u64| {
            sleep(ms(10 * index)).await;
            status(&app, &[]).await
        };
        assert_eq!(join_all((0..200).map(call)).await, [(200, takes); 200]);
        assert_eq!(telemetry.metrics().contains("action=\"delayed\""), is_troubled);
    }
}

#[tokio::test(start_paused = true)]
async fn an_observing_receiver_cancels_nothing_when_a_caller_leaves() {
    let (log, signals) = Log::pair();
    let handler = Upstream::new(move |_, _| (log.push(Cancellation::current()), (FOREVER, ok())).1);
    let app = (
        ReceiverDeadlineLayer::new().observe_only(true),
        QueueLayer::adaptive().observe_only(true),
    );
    tokio::time::timeout(ms(10), app.layer(handler).oneshot(get(&[]))).await.unwrap_err();
    assert!(!signals.take()[0].is_cancelled());
}

#[tokio::test(start_paused = true)]
async fn a_reload_turns_enforcement_on_and_off_with_requests_in_flight() {
    let telemetry = Telemetry::capture();
    let sample = include_str!("../config/rolling-out.toml");
    let config = |text: &str| toml::from_str::<Config>(text).unwrap();
    let enforcing = config(&sample.replace("observe_only = true", "observe_only = false"));
    let reloader = Reloader::new(config(sample));
    let app = reloader
        .server(Config::server)
        .layer(Upstream::new(|n, _| (if n < 2 { 300 } else { 10 }, ok())));
    let client =
        reloader.client(Config::http_client).layer(Upstream::new(|_, _| (0, answer(500, &[]))));
    for _ in 0..3 {
        assert_eq!(outcome(&client, get(&[])).await, (None, 0));
    }
    assert_shows(&telemetry, &["observed_total{layer=\"breaker\",action=\"refused\"} 1"]);

    let (mut app, mut calls) = (app, Vec::new());
    for (at, reload) in
        [(0, None), (0, None), (10, Some(enforcing)), (150, None), (10, Some(config(sample)))]
    {
        sleep(ms(at)).await;
        if let Some(config) = reload {
            assert_eq!(reloader.apply(config).unwrap().len(), 3);
        }
        let call =
            ServiceExt::<http::Request<String>>::ready(&mut app).await.unwrap().call(get(&[]));
        calls.push(tokio::spawn(timed(async { call.await.unwrap().status().as_u16() })));
        if calls.len() == 3 {
            assert_eq!(outcome(&client, get(&[])).await.0, Some(ErrorKind::CircuitOpen));
        }
    }
    let ends = futures_util::future::try_join_all(calls).await.unwrap();
    assert_eq!(ends, [(200, 300), (200, 300), (504, 100), (200, 20), (200, 10)]);
}
