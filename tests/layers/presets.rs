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
    assert!(repeats(RetryLayer::grpc(), grpc(), || io_error(io::ErrorKind::ConnectionReset)).await);
    assert!(!repeats(RetryLayer::grpc(), grpc(), || io_error(io::ErrorKind::NotFound)).await);
    assert!(!repeats(RetryLayer::grpc(), grpc(), ok).await, "a response that has begun");
}

#[tokio::test(start_paused = true)]
async fn retry_after_is_obeyed_if_it_fits_the_deadline() {
    for (left, expected, status) in [(5000, vec![0, 2000], 200), (1000, vec![0], 503)] {
        let backend = Backend::new(|n, _| {
            (0, if n == 0 { answer(503, &[("retry-after", "2")]) } else { ok() })
        });
        let call = RetryLayer::http().jitter(0.0).layer(backend.clone()).oneshot(get(&[]));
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
        [0, 1250, 3750]
    );
    let busy = |_| {
        let details = ErrorDetails::with_retry_info(Some(ms(50)));
        Ok(Status::with_error_details(Code::Unavailable, "", details).into_http())
    };
    assert_eq!(
        starts(RetryLayer::otlp().max_attempts(6), grpc(), busy).await,
        [0, 50, 150, 350, 750, 1550]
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

#[tokio::test(start_paused = true)]
async fn callers_that_are_told_the_same_wait_come_back_apart_and_none_early() {
    let busy = || Backend::new(|_, _| (0, answer(503, &[("retry-after", "2")])));
    let (retried, hedged) = (busy(), busy());
    let retry = RetryLayer::http().max_attempts(2).layer(retried.clone());
    let hedge = HedgeLayer::http().layer(hedged.clone());
    let calls = (0..100).flat_map(|_| [start(&retry, get(&[])), start(&hedge, get(&[]))]);
    futures_util::future::join_all(calls).await;
    for starts in [retried.starts(), hedged.starts()] {
        let again: std::collections::BTreeSet<_> = starts[100..].iter().copied().collect();
        assert!(again.len() > 50 && again.iter().all(|at| (2000..=2400).contains(at)), "{again:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_request_that_no_server_saw_is_sent_again_at_once_and_at_no_cost() {
    let refused = |_| io_error(io::ErrorKind::ConnectionRefused);
    assert_eq!(starts(RetryLayer::http().budget(0.0, 0), post(&[]), refused).await, [0; 4]);
    assert_eq!(starts(RetryLayer::grpc(), grpc(), refused).await, [0, 0, 0, 0, 100, 300]);

    let backend = Backend::new(move |n, request: Request<String>| {
        let count = request.headers().get("grpc-previous-rpc-attempts").cloned();
        assert_eq!(count, (n == 2).then(|| 1.into()));
        (0, if n == 0 { refused(n) } else { code(14) })
    });
    outcome(&RetryLayer::grpc().max_attempts(2).layer(backend.clone()), grpc()).await;
    assert_eq!(backend.seen().len(), 3);
}

#[tokio::test(start_paused = true)]
async fn a_servers_own_deadline_is_its_answer_and_otlp_repeats_it() {
    let call = async |takes, headers: &'static [(&str, &str)]| {
        let backend = Backend::new(move |_, _| (takes, answer(200, headers)));
        let client = RetryLayer::otlp().layer(SenderDeadlineLayer::new().layer(backend.clone()));
        let result = after(8000).scope(client.oneshot(grpc())).await;
        (kind(&result), backend.seen().len())
    };
    assert_eq!(call(0, &[("grpc-status", "4")]).await, (None, 3));
    assert_eq!(call(7990, &[("grpc-status", "4")]).await, (Some(ErrorKind::DeadlineExceeded), 1));
    let marked = &[("grpc-status", "4"), ("x-deadline-expired", "1")];
    assert_eq!(call(0, marked).await, (Some(ErrorKind::DeadlineExceeded), 1));
}

#[tokio::test(start_paused = true)]
async fn a_conflict_with_an_earlier_attempt_of_the_same_key_is_not_the_answer() {
    let keyed = || post(&[("idempotency-key", "1")]);
    let racing =
        Backend::new(|n, _| if n == 0 { (100, answer(201, &[])) } else { (5, answer(409, &[])) });
    let (response, took) =
        timed(HedgeLayer::http().delay(ms(50)).layer(racing).oneshot(keyed())).await;
    assert_eq!((response.unwrap().status().as_u16(), took), (201, 100));
    let script = |n: usize| answer([504, 409, 201][n], &[]);
    assert_eq!(starts(RetryLayer::http(), keyed(), script).await, [0, 100, 300]);
}

#[tokio::test(start_paused = true)]
async fn a_fatal_grpc_status_ends_the_other_hedged_attempts() {
    for (status, expected) in [(13, 55), (14, 1000)] {
        let backend =
            Backend::new(move |n, _| if n == 0 { (1000, code(0)) } else { (5, code(status)) });
        assert_eq!(
            outcome(&HedgeLayer::grpc().delay(ms(50)).layer(backend), grpc()).await,
            (None, expected)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_rule_overrules_the_preset_within_its_limits() {
    use retry::Decision;
    let with = |next: fn() -> Decision| RetryLayer::http().rule(move |_| next());
    assert_eq!(starts(with(Decision::stop), get(&[]), |_| answer(503, &[])).await, [0]);
    assert_eq!(starts(with(Decision::preset), post(&[]), |_| answer(503, &[])).await, [0]);
    assert_eq!(starts(with(Decision::retry), post(&[]), |_| ok()).await, [0, 100, 300]);
    assert_eq!(
        starts(with(Decision::retry), get(&[]), |_| Err(Error::new(ErrorKind::Closed).into()))
            .await,
        [0]
    );

    let failing = with(|| Decision::retry_with(async { Err("no token".into()) }))
        .layer(Backend::new(|_, _| (0, ok())));
    assert_eq!(failing.oneshot(get(&[])).await.unwrap_err().to_string(), "no token");
    let hung =
        with(|| Decision::retry_with(std::future::pending())).layer(Backend::new(|_, _| (0, ok())));
    assert_eq!(
        after(70).scope(outcome(&hung, get(&[]))).await,
        (Some(ErrorKind::DeadlineExceeded), 70)
    );
}
