//! Among tower's layers, and inside other crates' errors.

use std::sync::{
    Arc,
    atomic::{AtomicU8, Ordering::SeqCst},
};

use axum::{Json, Router, extract::rejection::JsonRejection, routing};
use futures_util::future::join_all;
use http::{Request, Response};
use tokio::time::sleep;
use tower::{
    Layer, Service, ServiceBuilder, ServiceExt,
    balance::p2c::Balance,
    discover::ServiceList,
    load::{CompleteOnResponse, Load, PendingRequests},
    service_fn,
    util::BoxCloneSyncService,
};
use tower_deadline::{ErrorKind::*, *};

use crate::kit::*;

type Http = Backend<Request<String>, Response<String>>;
type Boxed = BoxCloneSyncService<Request<String>, Response<String>, BoxError>;

/// Three servers behind a balancer. Bit `n` of `failing` makes server `n` answer 503.
fn balanced(breaker: fn() -> CircuitBreakerLayer, failing: &Arc<AtomicU8>) -> (Boxed, [Http; 3]) {
    let servers = [0, 1, 2].map(|n| {
        let failing = failing.clone();
        Http::new(move |_, _| match failing.load(SeqCst) >> n & 1 {
            0 => (10, ok()),
            _ => (1, answer(503, &[])),
        })
    });
    let endpoints = servers.iter().map(|server| {
        let server = PendingRequests::new(server.clone(), CompleteOnResponse::default());
        breaker().layer(SenderDeadlineLayer::new().layer(server))
    });
    let balance = Balance::new(ServiceList::new::<Request<String>>(Vec::from_iter(endpoints)));
    let client = ServiceBuilder::new()
        .map_response(|response: Response<_>| response.map(|_| String::new()))
        .layer(RetryLayer::http())
        .buffer(1000)
        .service(balance);
    (Boxed::new(client), servers)
}

/// How many of `count` calls fail, at 500 a second.
async fn failures(client: &Boxed, count: usize) -> usize {
    let mut calls = Vec::new();
    for _ in 0..count {
        calls.push(after(1000).sync_scope(|| start(client, get(&[]))));
        sleep(ms(2)).await;
    }
    let ends = join_all(calls).await.into_iter().map(Result::unwrap);
    let ends = ends.inspect(|(_, took)| assert!(*took <= 1000));
    ends.filter(|(result, _)| !result.as_ref().is_ok_and(|it| it.status() == 200)).count()
}

fn unready() -> CircuitBreakerLayer {
    CircuitBreakerLayer::http().unready_when_open(true)
}

#[tokio::test(start_paused = true)]
async fn a_failing_endpoint_leaves_the_rotation_and_returns_through_a_probe() {
    let failing = Arc::new(AtomicU8::new(1));
    let never = || CircuitBreakerLayer::http().min_calls(u32::MAX);
    let without = failures(&balanced(never, &failing).0, 500).await;
    let (client, servers) = balanced(unready, &failing);
    let (first_second, later) = (failures(&client, 500).await, failures(&client, 2000).await);
    println!("failed: {without} without breakers; {first_second} with them, then {later} of 2000");
    assert!(first_second < without && later <= 5);

    failing.store(0, SeqCst);
    failures(&client, 2500).await;
    let before = servers[0].seen().len();
    assert_eq!(failures(&client, 500).await, 0);
    assert!(servers[0].seen().len() - before > 100);
}

#[tokio::test(start_paused = true)]
async fn with_every_endpoint_down_calls_end_by_their_deadlines_and_all_recover() {
    let failing = Arc::new(AtomicU8::new(0b111));
    let (client, _) = balanced(unready, &failing);
    assert_eq!(failures(&client, 500).await, 500);
    assert!(after(300).scope(outcome(&client, get(&[]))).await.1 <= 300);
    failing.store(0, SeqCst);
    assert_eq!(after(9000).scope(outcome(&client, get(&[]))).await.0, None);
}

#[tokio::test(start_paused = true)]
async fn a_service_that_is_unready_for_a_probe_is_woken_by_its_end() {
    let backend = Http::new(|n, _| if n == 0 { (0, answer(500, &[])) } else { (70, ok()) });
    let service = unready().min_calls(1).layer(backend.clone());
    outcome(&service, get(&[])).await;
    join_all([(); 3].map(|()| tokio::spawn(service.clone().oneshot(get(&[]))))).await;
    assert_eq!(backend.starts(), [0, 5000, 5070, 5070]);
}

#[tokio::test(start_paused = true)]
async fn a_queue_reports_its_own_load_and_the_layers_above_pass_it_on() {
    let service = TimeoutLayer::default().layer(QueueLayer::new(2, 5).layer(sleeper()));
    let _calls = [(); 3].map(|()| start(&service, job(10, 100)));
    assert_eq!(service.load(), 1.5);
}

#[cfg(feature = "reqwest")]
#[tokio::test(start_paused = true)]
async fn reqwests_request_carries_the_deadline_through_a_buffer() {
    let (log, seen) = Log::pair();
    let client = ServiceBuilder::new()
        .layer(TimeoutLayer::new(ms(500)))
        .buffer(10)
        .rate_limit(1, ms(200))
        .layer(SenderDeadlineLayer::new())
        .service_fn(move |request: reqwest::Request| {
            let told = request.headers()["x-request-timeout-ms"].clone();
            log.push((
                request.url().to_string(),
                request.timeout().copied(),
                request.body().is_some(),
                told,
            ));
            async { Ok::<_, BoxError>(reqwest::Response::from(Response::new(""))) }
        });
    for _ in 0..2 {
        let mut request =
            reqwest::Request::new(http::Method::GET, "http://a/b?c#d".parse().unwrap());
        *request.timeout_mut() = Some(ms(9));
        client.clone().oneshot(request).await.unwrap();
    }
    let expected = |left: u16| ("http://a/b?c#d".to_owned(), Some(ms(9)), false, left.into());
    assert_eq!(seen.take(), [expected(500), expected(300)]);
}

#[tokio::test(start_paused = true)]
async fn the_wait_for_a_rate_limit_ends_at_the_deadline_and_the_service_lives_on() {
    let backend = Http::taking(0);
    let mut client = ServiceBuilder::new()
        .layer(CircuitBreakerLayer::http())
        .layer(TimeoutLayer::default())
        .layer(SenderDeadlineLayer::new())
        .rate_limit(1, ms(2000))
        .service(backend.clone());
    let mut ends = Vec::new();
    for allowed in [300, 300, 5000] {
        let call = async { client.ready().await?.call(get(&[])).await };
        let (result, took) = timed(after(allowed).scope(call)).await;
        ends.push((kind(&result), took));
    }
    assert_eq!(ends, [(None, 0), (Some(DeadlineExceeded), 300), (None, 1700)]);
    assert_eq!(backend.starts(), [0, 2000]);
}

#[tokio::test(start_paused = true)]
async fn erased_work_waits_for_readiness_past_its_callers_deadline() {
    let backend = sleeper().ready_after(100);
    let service = TimeoutLayer::erase().layer(TimeoutLayer::default().layer(backend));
    assert_eq!(after(10).scope(outcome(&service, unlimited())).await, (None, 100));
}

#[tokio::test(start_paused = true)]
async fn towers_own_errors_keep_their_meaning() {
    let shedding = ServiceBuilder::new().load_shed().concurrency_limit(0).service(Http::taking(0));
    let slow = ServiceBuilder::new().timeout(ms(10)).service(Http::taking(FOREVER));
    let receiver = ReceiverDeadlineLayer::new();
    assert_eq!(receiver.layer(shedding.clone()).oneshot(get(&[])).await.unwrap().status(), 503);
    assert_eq!(receiver.layer(slow).oneshot(get(&[])).await.unwrap().status(), 504);

    let preset = CircuitBreakerLayer::http().min_calls(1).layer(shedding.clone());
    let custom = CircuitBreakerLayer::new(retry_errors).min_calls(1).layer(shedding);
    for _ in 0..3 {
        assert_eq!(outcome(&preset, get(&[])).await.0, None);
        assert_eq!(outcome(&custom, get(&[])).await.0, None);
    }
}

#[derive(Debug, thiserror::Error)]
enum AppError {
    #[error(transparent)]
    Deadline(Error),
    #[error(transparent)]
    Other(anyhow::Error),
}

#[tokio::test(start_paused = true)]
async fn the_suites_error_is_found_inside_wrappers_that_hide_it() {
    let wrappers: [fn(Error) -> BoxError; 4] = [
        |error| AppError::Deadline(error).into(),
        |error| anyhow::Error::from(error).into(),
        |error| AppError::Other(anyhow::Error::from(error).context("loading")).into(),
        |error| reqwest_middleware::Error::middleware(error).into(),
    ];
    for wrap in wrappers {
        assert_eq!(Error::find(&wrap(Error::new(Overloaded))).unwrap().kind(), Overloaded);
        let failing = Http::new(move |_, _| (0, Err(wrap(Error::new(DeadlineExceeded)))));
        let response = ReceiverDeadlineLayer::new().layer(failing).oneshot(get(&[])).await.unwrap();
        assert_eq!(response.status(), 504);
        assert!(response.headers().contains_key("x-deadline-expired"));
    }
    // The twin is built with no features.
    let hidden = anyhow::Error::from(twin::Error::new(twin::ErrorKind::Timeout));
    assert!(twin::Error::find(&BoxError::from(hidden)).is_some());
}

#[tokio::test(start_paused = true)]
async fn a_rejection_that_a_handler_returns_keeps_its_answer() {
    let handler = async |body: Result<Json<u8>, JsonRejection>| Ok::<_, HandlerError>(body?);
    let app = Router::new().route("/", routing::get(handler)).layer(ReceiverDeadlineLayer::new());
    let json = [("content-type", "application/json")];
    for (headers, body, status) in
        [(&json[..], "7", 200), (&json, "x", 400), (&json, "-1", 422), (&[], "7", 415)]
    {
        let response = app.clone().oneshot(get(headers).map(|_| body.to_owned())).await.unwrap();
        assert_eq!(response.status(), status);
    }
}

#[tokio::test(start_paused = true)]
async fn envoys_time_starts_when_the_upload_has_ended() {
    let envoy = [("x-envoy-expected-rq-timeout-ms", "2000")];
    let left = service_fn(async |request: Request<axum::body::Body>| {
        let body = text(request.into_body()).await;
        Ok::<_, BoxError>(Response::new(format!(
            "{body} {:?}",
            Deadline::current().map(Deadline::remaining)
        )))
    });
    let ask = async |body| {
        let response =
            ReceiverDeadlineLayer::new().layer(left).oneshot(get(&envoy).map(|_| body)).await;
        text(response.unwrap().into_body()).await
    };
    assert_eq!(ask(axum::body::Body::empty()).await, " Some(2s)");
    assert_eq!(ask("short".into()).await, "short Some(2s)");
    assert_eq!(ask(axum::body::Body::new(paced(4500, [data("slow")]))).await, "slow None");
}
