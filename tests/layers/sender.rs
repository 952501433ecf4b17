use std::time::Duration;

use http::{HeaderMap, Request, Response};
use tokio::time::sleep;
use tower::{Layer, ServiceBuilder, ServiceExt};
use tower_deadline::{ErrorKind::*, *};

use crate::kit::*;

fn sender() -> SenderDeadlineLayer {
    SenderDeadlineLayer::new()
}

fn headers(request: &[(&str, &str)]) -> HeaderMap {
    get(request).headers().clone()
}

async fn sent(
    layer: SenderDeadlineLayer,
    left: Option<Duration>,
    given: &[(&str, &str)],
) -> HeaderMap {
    let (log, seen) = Log::pair();
    let server = Backend::new(move |_, request: Request<String>| {
        log.push(request.headers().clone());
        (0, ok())
    });
    let mut request = get(given);
    if let Some(left) = left {
        request.set_deadline(Some(Deadline::after(left)));
    }
    layer.layer(server).oneshot(request).await.unwrap();
    seen.take().remove(0)
}

#[tokio::test(start_paused = true)]
async fn writes_the_protocols_header_or_else_the_configured_one() {
    let dialects = [
        (Dialect::Http, "x-request-timeout-ms"),
        (Dialect::Userver, "x-yataxi-client-timeoutms"),
        (Dialect::Envoy, "x-envoy-upstream-rq-timeout-ms"),
        (Dialect::Trpc, "trpc-timeout"),
        (Dialect::Custom("x-mine".parse().unwrap()), "x-mine"),
    ];
    let (grpc, connect) =
        (("content-type", "application/grpc+proto"), ("connect-protocol-version", "1"));
    for (dialect, name) in dialects {
        let sent =
            async |given| sent(sender().dialect(dialect.clone()), Some(ms(250)), given).await;
        assert_eq!(sent(&[]).await, headers(&[(name, "250")]));
        assert_eq!(
            sent(std::slice::from_ref(&grpc)).await,
            headers(&[grpc, ("grpc-timeout", "250000u")])
        );
        assert_eq!(
            sent(std::slice::from_ref(&connect)).await,
            headers(&[connect, ("connect-timeout-ms", "250")])
        );
    }
    assert_eq!(sent(sender(), None, &[]).await, headers(&[]));
    assert_eq!(
        sent(sender(), Some(Duration::from_nanos(1)), &[]).await,
        headers(&[("x-request-timeout-ms", "1")])
    );
}

#[tokio::test(start_paused = true)]
async fn a_header_on_the_request_is_one_more_limit_and_none_stays_stale() {
    let given = [
        ("grpc-timeout", "200m"),
        ("trpc-timeout", "9000"),
        ("trpc-timeout", "junk"),
        ("x-envoy-expected-rq-timeout-ms", "0"),
    ];
    for (left, millis, grpc) in [
        (Some(ms(150)), "150", "150000u"),
        (Some(ms(900)), "200", "200000u"),
        (None, "200", "200000u"),
    ] {
        let expected = [
            ("grpc-timeout", grpc),
            ("trpc-timeout", millis),
            ("x-envoy-expected-rq-timeout-ms", millis),
            ("x-request-timeout-ms", millis),
        ];
        assert_eq!(sent(sender(), left, &given).await, headers(&expected));
    }
}

#[tokio::test(start_paused = true)]
async fn with_propagation_off_nothing_is_written_and_the_deadline_still_holds() {
    let layer = || sender().propagate(false);
    assert_eq!(sent(layer(), Some(ms(100)), &[("grpc-timeout", "9S")]).await, headers(&[]));
    let hung = layer().layer(Backend::new(|_, _| (FOREVER, ok())));
    assert_eq!(after(100).scope(outcome(&hung, get(&[]))).await, (Some(DeadlineExceeded), 100));
}

#[tokio::test(start_paused = true)]
async fn a_deadline_that_passes_after_an_outer_check_fails_here_and_sends_nothing() {
    let server = Backend::new(|_, _| (0, ok()));
    let service = ServiceBuilder::new()
        .layer(TimeoutLayer::default())
        .map_request(|request: Request<String>| {
            futures_util::FutureExt::now_or_never(tokio::time::advance(ms(100)));
            request
        })
        .layer(sender())
        .service(server.clone());
    assert_eq!(after(100).scope(outcome(&service, get(&[]))).await, (Some(DeadlineExceeded), 100));
    assert_eq!(server.seen(), []);
}

/// On the real clock, deadlines of up to 20 µs expire at every point on the way through the layer.
#[tokio::test]
async fn a_deadline_that_passes_inside_the_layer_never_sends_zero() {
    let service = sender().layer(tower::service_fn(|request: Request<String>| async move {
        assert!(
            Dialect::Grpc.decode(request.headers()["grpc-timeout"].as_bytes())?
                > Some(Duration::ZERO)
        );
        ok()
    }));
    for nanos in 0..20_000 {
        let mut request = get(&[("content-type", "application/grpc")]);
        request.set_deadline(Some(Deadline::after(Duration::from_nanos(nanos))));
        let result = service.clone().oneshot(request).await;
        assert!(result.is_ok() || kind(&result) == Some(DeadlineExceeded));
    }
}

#[tokio::test(start_paused = true)]
async fn an_answer_that_says_expired_becomes_an_error() {
    let with = async |takes, status, headers: &'static [(&str, &str)]| {
        let service = sender().layer(Backend::new(move |_, _| (takes, answer(status, headers))));
        after(100).scope(outcome(&service, get(&[]))).await.0 == Some(DeadlineExceeded)
    };
    assert!(with(0, 504, &[("x-deadline-expired", "1")]).await);
    assert!(with(0, 400, &[("x-yataxi-deadline-expired", "yes")]).await);
    assert!(with(0, 200, &[("grpc-status", "4")]).await);
    assert!(with(100, 200, &[("grpc-status", "1")]).await);
    assert!(with(100, 504, &[]).await);
    assert!(!with(99, 200, &[("grpc-status", "1")]).await);
    assert!(!with(99, 504, &[]).await);
    assert!(!with(0, 504, &[("x-deadline-expired", "")]).await);
    assert!(!with(0, 200, &[("x-deadline-expired", "1")]).await);
}

#[tokio::test(start_paused = true)]
async fn a_server_that_notices_the_cap_first_is_a_timeout() {
    let server = Backend::new(|_, _| (10, answer(504, &[("x-deadline-expired", "1")])));
    let service =
        ServiceBuilder::new().layer(TimeoutLayer::new(ms(100))).layer(sender()).service(server);
    assert_eq!(after(200).scope(outcome(&service, get(&[]))).await, (Some(Timeout), 10));
    assert_eq!(after(50).scope(outcome(&service, get(&[]))).await, (Some(DeadlineExceeded), 10));
}

#[tokio::test(start_paused = true)]
async fn a_kept_call_is_awaited_for_a_bounded_time_and_in_bounded_numbers() {
    let server = Backend::<_, Response<String>>::new(|n, _| ([150, FOREVER, FOREVER][n], ok()));
    let service = sender().keep_connection(ms(200)).max_detached(2).layer(server.clone());
    let calls = [100, 110, 120].map(|left| after(left).sync_scope(|| start(&service, get(&[]))));
    for (call, left) in calls.into_iter().zip([100, 110, 120]) {
        assert_eq!(ended(call).await, (Some(DeadlineExceeded), left));
    }
    sleep(ms(1000)).await;
    let ends: Vec<_> = server.seen().iter().map(|it| (it.finished, it.dropped)).collect();
    assert_eq!(ends, [(Some(150), None), (None, Some(310)), (None, Some(120))]);
}
