//! What each preset repeats, and how it obeys a server's pushback.

use std::{io, time::SystemTime};

use http::{Method, Request, Response, StatusCode};
use tonic::{Code, Status};
use tonic_types::{ErrorDetails, StatusExt};
use tower::{Layer, ServiceExt};
use tower_deadline::*;

use crate::kit::*;

type Outcome = Result<Response<String>, BoxError>;

fn post(headers: &[(&str, &str)]) -> Request<String> {
    let mut request = get(headers);
    *request.method_mut() = Method::POST;
    request
}

fn grpc() -> Request<String> {
    post(&[("content-type", "application/grpc")])
}

fn code(code: u8) -> Outcome {
    answer(200, &[("grpc-status", &code.to_string())])
}

fn io_error(kind: io::ErrorKind) -> Outcome {
    Err(io::Error::from(kind).into())
}

async fn starts(
    layer: RetryLayer,
    request: Request<String>,
    result: impl Fn(usize) -> Outcome + Send + Sync + 'static,
) -> Vec<u64> {
    let backend = Backend::new(move |n, _| (0, result(n)));
    outcome(&layer.jitter(0.0).layer(backend.clone()), request).await;
    backend.starts()
}

async fn repeats(
    layer: RetryLayer,
    request: Request<String>,
    result: impl Fn() -> Outcome + Send + Sync + 'static,
) -> bool {
    starts(layer, request, move |_| result()).await.len() > 1
}

#[tokio::test(start_paused = true)]
async fn http_repeats_only_what_is_safe() {
    let http = RetryLayer::http;
    let keyed = || post(&[("idempotency-key", "1")]);
    for status in 200..600 {
        let expected = [429, 502, 503, 504].contains(&status);
        assert_eq!(
            repeats(http(), get(&[]), move || answer(status, &[])).await,
            expected,
            "{status}"
        );
        assert_eq!(
            repeats(http(), keyed(), move || answer(status, &[])).await,
            expected,
            "{status}"
        );
        assert!(!repeats(http(), post(&[]), move || answer(status, &[])).await, "{status}");
        assert_eq!(
            repeats(RetryLayer::otlp(), post(&[]), move || answer(status, &[])).await,
            expected,
            "{status}"
        );
    }
    let errors: [fn() -> Outcome; 2] = [
        || io_error(io::ErrorKind::ConnectionReset),
        || Err(Error::new(ErrorKind::Timeout).into()),
    ];
    for error in errors {
        assert!(repeats(http(), get(&[]), error).await);
        assert!(!repeats(http(), post(&[]), error).await);
    }
    assert!(repeats(http(), post(&[]), || io_error(io::ErrorKind::ConnectionRefused)).await);
    assert!(!repeats(http(), get(&[]), || answer(504, &[("x-deadline-expired", "1")])).await);
    assert!(repeats(http().also_status(StatusCode::CONFLICT), get(&[]), || answer(409, &[])).await);
}

#[tokio::test(start_paused = true)]
async fn grpc_and_otlp_repeat_their_codes() {
    for n in 0..=40 {
        assert_eq!(repeats(RetryLayer::grpc(), grpc(), move || code(n)).await, n == 14, "{n}");
        assert_eq!(
            repeats(RetryLayer::otlp(), grpc(), move || code(n)).await,
            [1, 4, 10, 11, 14, 15].contains(&n),
            "{n}"
        );
    }
    let timeout = || Err(Error::new(ErrorKind::Timeout).into());
    assert!(!repeats(RetryLayer::grpc(), grpc(), timeout).await);
    assert!(repeats(RetryLayer::grpc().retry_timeouts(true), grpc(), timeout).await);
    assert!(repeats(RetryLayer::otlp(), grpc(), timeout).await);
    assert!(repeats(RetryLayer::grpc().also_grpc_code(Code::Aborted), grpc(), || code(10)).await);
    assert!(
        repeats(RetryLayer::grpc(), grpc(), || io_error(io::ErrorKind::ConnectionRefused)).await
    );
    assert!(
        !repeats(RetryLayer::grpc(), grpc(), || io_error(io::ErrorKind::ConnectionReset)).await
    );
    assert!(!repeats(RetryLayer::grpc(), grpc(), ok).await, "a response that has begun");
}

#[tokio::test(start_paused = true)]
async fn retry_after_is_obeyed_if_it_fits_the_deadline() {
    for (left, expected, status) in [(5000, vec![0, 2000], 200), (1000, vec![0], 503)] {
        let backend = Backend::new(|n, _| {
            (0, if n == 0 { answer(503, &[("retry-after", "2")]) } else { ok() })
        });
        let call = RetryLayer::http().layer(backend.clone()).oneshot(get(&[]));
        let (response, took) = timed(after(left).scope(call)).await;
        assert_eq!(
            (response.unwrap().status().as_u16(), took),
            (status, *expected.last().unwrap())
        );
        assert_eq!(backend.starts(), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn retry_after_may_be_a_date_or_garbage() {
    let second = async |value: String| {
        starts(RetryLayer::http(), get(&[]), move |_| answer(503, &[("retry-after", &value)]))
            .await
            .get(1)
            .copied()
    };
    let wait = second(httpdate::fmt_http_date(SystemTime::now() + ms(20_000))).await.unwrap();
    assert!((15_000..=20_000).contains(&wait), "{wait}");
    for ignored in ["Sun, 06 Nov 1994 08:49:37 GMT", "soon", "-3", "1.5", "", "0", "é"] {
        assert_eq!(second(ignored.to_owned()).await, Some(100), "{ignored}");
    }
    assert_eq!(second("9".repeat(50)).await, None);
}

#[tokio::test(start_paused = true)]
async fn grpc_pushback_is_exact_and_restarts_the_backoff() {
    let with = |value: &'static str| {
        starts(RetryLayer::grpc().max_attempts(5), grpc(), move |n| match n {
            2 => answer(200, &[("grpc-status", "14"), ("grpc-retry-pushback-ms", value)]),
            _ => code(14),
        })
    };
    assert_eq!(with("7").await, [0, 100, 300, 307, 407]);
    assert_eq!(with("-1").await, [0, 100, 300]);
    assert_eq!(with("later").await, [0, 100, 300]);
}

fn throttled() -> Status {
    let mut details = ErrorDetails::with_retry_info(Some(ms(1250)));
    details.set_debug_info(["frame".to_owned()], "other details do not get in the way");
    Status::with_error_details(Code::ResourceExhausted, "slow down", details)
}

#[tokio::test(start_paused = true)]
async fn otlp_waits_for_retry_info() {
    assert_eq!(
        starts(RetryLayer::otlp(), grpc(), |_| Ok(throttled().into_http())).await,
        [0, 1250, 2500]
    );
    let damaged =
        || answer(200, &[("grpc-status", "8"), ("grpc-status-details-bin", "Gv///////w")]);
    assert!(!repeats(RetryLayer::otlp(), grpc(), damaged).await);
}

#[tokio::test(start_paused = true)]
async fn a_status_is_classified_above_a_generated_client() {
    let (log, counts) = Log::pair();
    let backend = Backend::new(move |n, request: tonic::Request<&str>| {
        log.push(
            request
                .metadata()
                .get("grpc-previous-rpc-attempts")
                .map(|it| it.to_str().unwrap().to_owned()),
        );
        (
            0,
            Err::<(), _>(
                [Status::unavailable(""), throttled(), Status::not_found("")][n].clone().into(),
            ),
        )
    });
    let service = RetryLayer::otlp().jitter(0.0).max_attempts(9).layer(backend.clone());
    let error = service.oneshot(tonic::Request::new("message")).await.unwrap_err();
    assert_eq!(error.downcast::<Status>().unwrap().code(), Code::NotFound);
    assert_eq!(backend.starts(), [0, 100, 1350]);
    assert_eq!(counts.take(), [None, Some("1".to_owned()), Some("2".to_owned())]);
}
