//! What happens after the response head: the breaker's judgement, and the limits of streams.

use std::{io, iter};

use bytes::Bytes;
use futures_util::stream;
use http::{Request, Response};
use http_body::{Body, Frame};
use http_body_util::{BodyExt, StreamBody, combinators::UnsyncBoxBody};
use tokio::time::sleep;
use tower::{Layer, Service, ServiceBuilder, ServiceExt, service_fn};
use tower_deadline::{ErrorKind::*, *};

use crate::kit::*;

type AnyBody = UnsyncBoxBody<Bytes, BoxError>;

fn rows(pause: u64, count: usize) -> AnyBody {
    paced(pause, iter::repeat_with(|| data("x")).take(count)).map_err(Into::into).boxed_unsync()
}

fn ending_with(code: &str) -> AnyBody {
    let trailers = Frame::trailers(get(&[("grpc-status", code)]).headers().clone());
    paced(1, [data("x"), trailers]).map_err(Into::into).boxed_unsync()
}

fn server(body: fn() -> AnyBody) -> Backend<Request<String>, Response<AnyBody>> {
    Backend::new(move |_, _| (0, Ok(Response::new(body()))))
}

async fn read<S, Req, B>(client: &S, request: Req) -> Result<usize, BoxError>
where
    S: Service<Req, Response = Response<B>, Error = BoxError> + Clone,
    B: Body<Error = BoxError>,
{
    Ok(client.clone().oneshot(request).await?.into_body().collect().await?.to_bytes().len())
}

/// How many of 200 calls reach the server through a breaker and `timeout`.
async fn reaching(timeout: TimeoutLayer, allowed: u64, body: fn() -> AnyBody) -> usize {
    let server = server(body);
    let client = ServiceBuilder::new()
        .layer(CircuitBreakerLayer::grpc().window(ms(FOREVER)))
        .layer(timeout)
        .layer(SenderDeadlineLayer::new())
        .service(server.clone());
    for _ in 0..200 {
        let _ = after(allowed).scope(read(&client, get(&[]))).await;
    }
    server.seen().len()
}

#[tokio::test(start_paused = true)]
async fn a_breaker_counts_trailers_and_bodies_that_break_or_stall() {
    let timeout = || TimeoutLayer::new(ms(500));
    let broken = || {
        let reset = io::Error::from(io::ErrorKind::ConnectionReset);
        StreamBody::new(stream::iter([Ok(data("x")), Err(reset.into())])).boxed_unsync()
    };
    assert_eq!(reaching(timeout(), FOREVER, || ending_with("14")).await, 20);
    assert_eq!(reaching(timeout(), FOREVER, broken).await, 20);
    assert_eq!(reaching(timeout(), FOREVER, || rows(FOREVER, 1)).await, 20);
    let idle = timeout().timeout_body(false).idle_timeout(ms(900));
    assert_eq!(reaching(idle, FOREVER, || rows(901, 1)).await, 20);

    assert_eq!(reaching(timeout(), FOREVER, || ending_with("0")).await, 200);
    assert_eq!(reaching(timeout(), FOREVER, || ending_with("5")).await, 200);
    assert_eq!(reaching(timeout(), 100, || rows(FOREVER, 1)).await, 200, "the caller's deadline");
    assert_eq!(reaching(timeout(), FOREVER, || rows(40, 100)).await, 200, "cut while flowing");
}

#[tokio::test(start_paused = true)]
async fn a_slow_upload_is_not_the_servers_fault() {
    type Upload = Request<axum::body::Body>;
    let post = |pause| Request::post("/").body(axum::body::Body::new(rows(pause, 1))).unwrap();
    let hung = service_fn(async |request: Upload| {
        request.into_body().collect().await?;
        sleep(ms(FOREVER)).await;
        ok()
    });
    let client = || {
        ServiceBuilder::new()
            .layer(CircuitBreakerLayer::http().window(ms(FOREVER)))
            .layer(TimeoutLayer::new(ms(500)))
            .layer(SenderDeadlineLayer::new())
            .service(hung)
    };
    let (bare, watched) = (client(), RetryLayer::http().max_attempts(1).layer(client()));
    for pause in [1000; 25].into_iter().chain([400; 25]) {
        assert_eq!(outcome(&bare, post(pause)).await, (Some(Timeout), 500));
        assert_eq!(outcome(&watched, post(pause)).await, (Some(Timeout), 500));
    }
    for _ in 0..20 {
        assert_eq!(outcome(&watched, post(10)).await.0, Some(Timeout));
    }
    assert_eq!(outcome(&watched, post(10)).await.0, Some(CircuitOpen));

    let hung = TimeoutLayer::new(ms(500)).layer(Backend::<_, Response<()>>::taking(FOREVER));
    let whole = CircuitBreakerLayer::http().min_calls(1).layer(hung);
    for expected in [Timeout, CircuitOpen] {
        let request = Request::post("/").body(String::from("whole")).unwrap();
        assert_eq!(outcome(&whole, request).await.0, Some(expected));
    }
}

#[tokio::test(start_paused = true)]
async fn a_long_probe_does_not_hold_the_circuit_shut() {
    let backend = Backend::new(|n, _| match n {
        0 => (0, answer(500, &[])),
        1 => (300_000, ok()),
        _ => (0, ok()),
    });
    let client = CircuitBreakerLayer::http().min_calls(1).layer(backend);
    outcome(&client, get(&[])).await;
    sleep(ms(5000)).await;
    let _long_poll = start(&client, get(&[]));
    sleep(ms(4999)).await;
    assert_eq!(outcome(&client, get(&[])).await.0, Some(CircuitOpen));
    sleep(ms(1)).await;
    let calls = [(); 2].map(|()| outcome(&client, get(&[])));
    assert_eq!(futures_util::future::join_all(calls).await, [(None, 0); 2]);
}

#[tokio::test(start_paused = true)]
async fn a_probe_that_streams_for_long_closes_the_circuit() {
    let breaker = CircuitBreakerLayer::grpc().min_calls(1);
    let client = |body| breaker.layer(SenderDeadlineLayer::new().layer(server(body)));
    read(&client(|| ending_with("14")), get(&[])).await.unwrap();
    sleep(ms(5000)).await;
    let streams = client(|| rows(1000, 300));
    let _probe = streams.clone().oneshot(get(&[])).await.unwrap();
    assert_eq!(outcome(&streams, get(&[])).await.0, Some(CircuitOpen));
    sleep(ms(5000)).await;
    let _second = streams.clone().oneshot(get(&[])).await.unwrap();
    assert_eq!(outcome(&streams, get(&[])).await.0, None);
}

#[tokio::test(start_paused = true)]
async fn an_open_circuit_says_why_but_not_to_remote_callers() {
    let backend =
        Backend::<_, Response<String>>::new(|_, _| (0, Err("certificate expired".into())));
    let client = RetryLayer::http().layer(CircuitBreakerLayer::http().min_calls(1).layer(backend));
    for reason in ["1 of 1 calls failed", "a probe failed"] {
        let error = client.clone().oneshot(get(&[])).await.unwrap_err();
        let message = format!("the circuit of `breaker` is open ({reason})");
        assert_eq!(error.to_string(), format!("{message}: certificate expired"));
        let root = iter::successors(error.source(), |it| it.source()).last().unwrap();
        assert_eq!(root.to_string(), "certificate expired");
        let proxy = ReceiverDeadlineLayer::new().layer(client.clone());
        assert_eq!(text(proxy.oneshot(get(&[])).await.unwrap().into_body()).await, message);
        sleep(ms(5000)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn one_client_serves_short_calls_and_long_streams() {
    let call = async |head, body: fn() -> AnyBody| {
        let timeout = TimeoutLayer::new(ms(500)).timeout_body(false).idle_timeout(ms(2000));
        let server = Backend::new(move |_, request: Request<String>| {
            assert!(request.headers().is_empty(), "the server would cut the stream");
            (head, Ok(Response::new(body())))
        });
        let (result, took) =
            timed(read(&timeout.layer(SenderDeadlineLayer::new().layer(server)), get(&[]))).await;
        (kind(&result), took)
    };
    assert_eq!(call(FOREVER, || rows(0, 1)).await, (Some(Timeout), 500));
    assert_eq!(call(10, || rows(1999, 100)).await, (None, 199_910));
    assert_eq!(call(10, || rows(2001, 100)).await, (Some(Timeout), 2010));
}

#[tokio::test(start_paused = true)]
async fn a_streaming_proxy_is_held_to_its_callers_deadline_and_not_to_its_own_timeout() {
    let download = async |headers: &[(&str, &str)]| {
        let upstream = ReceiverDeadlineLayer::new().layer(server(|| rows(180, 10)));
        let proxy = ServiceBuilder::new()
            .map_err(BoxError::from)
            .layer(ReceiverDeadlineLayer::new().timeout(ms(700)))
            .layer(QueueLayer::new(1, 1))
            .layer(RetryLayer::http())
            .layer(TimeoutLayer::new(ms(500)).timeout_body(false))
            .layer(SenderDeadlineLayer::new())
            .service(
                upstream
                    .map_request(|request: Request<String>| {
                        // Only headers cross the network.
                        let mut sent = Request::new(String::new());
                        *sent.headers_mut() = request.headers().clone();
                        sent
                    })
                    .map_future(Deadline::ignore),
            );
        let (result, took) = timed(read(&proxy, get(headers))).await;
        (kind(&result), took)
    };
    assert_eq!(download(&[("x-request-timeout-ms", "5000")]).await, (None, 1800));
    assert_eq!(download(&[("x-envoy-expected-rq-timeout-ms", "1000")]).await, (None, 1800));
    assert_eq!(download(&[("x-request-timeout-ms", "1000")]).await, (Some(DeadlineExceeded), 1000));
}

#[tokio::test(start_paused = true)]
async fn a_body_that_nobody_reads_is_dropped_at_its_deadline() {
    let (log, dropped) = Log::pair();
    let start = tokio::time::Instant::now();
    let server = service_fn(move |_: Request<String>| {
        let (held, log) = (tokio::sync::oneshot::channel::<()>(), log.clone());
        let (held, gone) = held;
        tokio::spawn(async move { log.push((gone.await.is_err(), start.elapsed())) });
        let body = rows(10, 1000).map_frame(move |frame| (&held, frame).1);
        async { Ok::<_, BoxError>(Response::new(body)) }
    });
    let request = || get(&[("x-request-timeout-ms", "1000")]);
    let mut served =
        ReceiverDeadlineLayer::new().layer(server.clone()).oneshot(request()).await.unwrap();
    let sent = SenderDeadlineLayer::new().layer(server).oneshot(request()).await.unwrap();
    served.frame().await.unwrap().unwrap();
    sleep(ms(5000)).await;
    assert_eq!(dropped.take(), [(true, ms(1000)); 2]);
    assert_eq!(kind(&served.into_body().collect().await), Some(DeadlineExceeded));
    assert_eq!(kind(&sent.into_body().collect().await), Some(DeadlineExceeded));
}

#[tokio::test(start_paused = true)]
async fn a_body_with_only_its_end_left_is_whole_however_late_that_is_read() {
    let trailers = || Frame::trailers(get(&[("grpc-status", "0")]).headers().clone());
    let server = service_fn(|_| async move {
        Ok::<_, BoxError>(Response::new(paced(0, [data("x"), trailers()])))
    });
    let call = SenderDeadlineLayer::new().layer(server).oneshot(get(&[]));
    let mut body = after(100).scope(call).await.unwrap().into_body();
    body.frame().await.unwrap().unwrap();
    sleep(ms(5000)).await;
    assert_eq!(body.collect().await.unwrap().trailers().unwrap()["grpc-status"], "0");
}

#[tokio::test(start_paused = true)]
async fn a_grpc_response_with_no_status_is_a_failure_and_a_broken_one_is_unavailable() {
    let grpc = |body: fn() -> AnyBody| {
        Backend::new(move |_, _| {
            (
                0,
                Ok(Response::builder()
                    .header("content-type", "application/grpc")
                    .body(body())
                    .unwrap()),
            )
        })
    };
    let (request, server) = (|| get(&[("content-type", "application/grpc")]), grpc(|| rows(1, 1)));
    let client =
        CircuitBreakerLayer::grpc().layer(SenderDeadlineLayer::new().layer(server.clone()));
    for _ in 0..40 {
        let _ = read(&client, request()).await;
    }
    assert_eq!(server.seen().len(), 20);

    // Like any other bad ending, it does not count for a stream that is older than the window.
    let old = SenderDeadlineLayer::new().layer(grpc(|| rows(1000, 15)));
    let client = CircuitBreakerLayer::grpc().min_calls(1).layer(old);
    for _ in 0..2 {
        assert_eq!(read(&client, request()).await.unwrap(), 15);
    }

    let broken = grpc(|| {
        StreamBody::new(stream::iter([Err(io::Error::from(io::ErrorKind::BrokenPipe).into())]))
            .boxed_unsync()
    });
    let error = read(&SenderDeadlineLayer::new().layer(broken), request()).await.unwrap_err();
    assert_eq!(tonic::Status::from_error(error).code(), tonic::Code::Unavailable);
}

#[tokio::test(start_paused = true)]
async fn a_wait_in_this_process_is_not_the_servers_fault() {
    let client = ServiceBuilder::new()
        .layer(CircuitBreakerLayer::http().min_calls(4))
        .layer(TimeoutLayer::new(ms(300)))
        .layer(QueueLayer::new(1, 100))
        .layer(SenderDeadlineLayer::new())
        .service(Backend::<_, Response<String>>::taking(110));
    let ends = futures_util::future::join_all([(); 40].map(|()| outcome(&client, get(&[])))).await;
    assert!(ends.iter().filter(|it| it.0 == Some(Timeout)).count() > 30);
    assert_eq!(outcome(&client, get(&[])).await, (None, 110));
}

#[tokio::test(start_paused = true)]
async fn free_resends_do_not_open_a_circuit() {
    let start = tokio::time::Instant::now();
    let server = Backend::new(move |_, _| match start.elapsed() < ms(50) {
        true => (0, Err(io::Error::from(io::ErrorKind::ConnectionRefused).into())),
        false => (0, ok()),
    });
    let client = ServiceBuilder::new()
        .layer(RetryLayer::http())
        .layer(HedgeLayer::http())
        .layer(CircuitBreakerLayer::http())
        .service(server);
    let ends = futures_util::future::join_all([(); 5].map(|()| outcome(&client, get(&[])))).await;
    assert!(ends.iter().all(|it| it.0.is_none()), "{ends:?}");
}

#[tokio::test(start_paused = true)]
async fn the_limits_of_a_stream_hold_through_retries_buffers_and_other_timeouts() {
    let call = async |body: fn() -> AnyBody| {
        let server = Backend::new(move |n, _| {
            (
                0,
                Ok(Response::builder()
                    .status(if n == 0 { 503 } else { 200 })
                    .body(body())
                    .unwrap()),
            )
        });
        let client = ServiceBuilder::new()
            .layer(TimeoutLayer::new(ms(600)).timeout_body(false).idle_timeout(ms(200)))
            .layer(RetryLayer::http().jitter(0.0).later_attempt_timeout(ms(300)))
            .buffer(1)
            .layer(TimeoutLayer::new(ms(250)).timeout_body(false))
            .layer(SenderDeadlineLayer::new())
            .service(server);
        let (result, took) = timed(read(&client, get(&[]))).await;
        (kind(&result), took)
    };
    assert_eq!(call(|| rows(100, 20)).await, (None, 2100));
    assert_eq!(call(|| rows(FOREVER, 1)).await, (Some(Timeout), 300));
}

#[tokio::test(start_paused = true)]
async fn tonics_own_timeout_is_a_timeout() {
    let expired =
        || Backend::<_, Response<String>>::new(|_, _| (0, Err(tonic::TimeoutExpired(()).into())));
    let server = expired();
    outcome(
        &RetryLayer::otlp().layer(server.clone()),
        get(&[("content-type", "application/grpc")]),
    )
    .await;
    assert_eq!(server.seen().len(), 3);
    let handler = expired().map_err(tonic::Status::from_error);
    let response = ReceiverDeadlineLayer::new().layer(handler).oneshot(get(&[])).await.unwrap();
    assert_eq!(response.status(), 504);
}
