use std::{convert::Infallible, future::pending, io};

use axum::{Router, body::Body, routing};
use http::{HeaderValue, Request, Response, StatusCode};
use tokio::time::{advance, sleep};
use tower::{Layer, Service, ServiceBuilder, ServiceExt, service_fn};
use tower_deadline::*;

use crate::kit::*;

const OURS: &str = "x-request-timeout-ms";
const GRPC: (&str, &str) = ("content-type", "application/grpc");

type Handler = Backend<Request<String>, Response<String>>;

fn receiver() -> ReceiverDeadlineLayer {
    ReceiverDeadlineLayer::new()
}

/// The response with its body as text, and the milliseconds until its head.
async fn ask<S, B>(service: S, request: Request<String>) -> (Response<String>, u64)
where
    S: Service<Request<String>, Response = Response<B>, Error = Infallible>,
    B: http_body::Body<Error: std::fmt::Debug>,
{
    let (Ok(response), took) = timed(service.oneshot(request)).await;
    let (head, body) = response.into_parts();
    (Response::from_parts(head, text(body).await), took)
}

async fn hung(layer: ReceiverDeadlineLayer, headers: &[(&str, &str)]) -> (Response<String>, u64) {
    ask(layer.layer(Handler::taking(FOREVER)), get(headers)).await
}

async fn time_left(layer: ReceiverDeadlineLayer, request: Request<String>) -> Option<u64> {
    let handler = Handler::taking(0);
    ask(layer.layer(handler.clone()), request).await;
    handler.time_left()[0]
}

fn status_and_marker(response: &Response<String>) -> (u16, bool) {
    (response.status().as_u16(), response.headers().contains_key("x-deadline-expired"))
}

#[tokio::test(start_paused = true)]
async fn the_shortest_of_all_headers_counts() {
    let left = async |headers| time_left(receiver(), get(headers)).await;
    assert_eq!(left(&[]).await, None);
    assert_eq!(
        left(&[(OURS, "300"), ("grpc-timeout", "200m"), ("trpc-timeout", "400")]).await,
        Some(200)
    );
    assert_eq!(left(&[(OURS, "300, 100"), (OURS, "200")]).await, Some(100));
    assert_eq!(left(&[("x-envoy-expected-rq-timeout-ms", "0"), ("trpc-timeout", "0")]).await, None);
    assert_eq!(left(&[(OURS, "junk,250,99999999999999999999999,")]).await, Some(250));
}

#[tokio::test(start_paused = true)]
async fn the_set_of_dialects_can_be_narrowed_or_widened() {
    let request = || get(&[(OURS, "100"), ("grpc-timeout", "200m"), ("x-mine", "50")]);
    assert_eq!(time_left(receiver().dialects([Dialect::Grpc]), request()).await, Some(200));
    assert_eq!(
        time_left(receiver().also_dialect(Dialect::Custom("x-mine".parse().unwrap())), request())
            .await,
        Some(50)
    );
}

#[tokio::test(start_paused = true)]
async fn a_bad_header_never_lengthens_the_deadline() {
    for value in
        [b"\xff\xfe".to_vec(), vec![b'9'; 60_000], vec![b','; 60_000], b"-1".to_vec(), Vec::new()]
    {
        let mut request = get(&[]);
        for name in [
            OURS,
            "grpc-timeout",
            "connect-timeout-ms",
            "x-yataxi-client-timeoutms",
            "trpc-timeout",
        ] {
            request.headers_mut().append(name, HeaderValue::from_bytes(&value).unwrap());
        }
        assert_eq!(time_left(receiver().timeout(ms(700)), request).await, Some(700));
    }
}

#[tokio::test(start_paused = true)]
async fn strict_refuses_a_malformed_header_in_each_protocol() {
    let refused = async |headers| hung(receiver().strict(true), headers).await.0;
    let http = refused(&[(OURS, "soon")]).await;
    assert_eq!(http.status(), 400);
    assert_eq!(
        http.body(),
        r#"malformed x-request-timeout-ms "soon": expected whole milliseconds"#
    );
    let grpc = refused(&[GRPC, ("grpc-timeout", "5%é")]).await;
    assert_eq!(
        tonic::Status::from_header_map(grpc.headers()).unwrap().code(),
        tonic::Code::Internal
    );
    assert!(grpc.headers()["grpc-message"].to_str().unwrap().contains(r"5%25\xc3\xa9"));
    let connect = refused(&[("connect-timeout-ms", r#"a"}\"#)]).await;
    let json: serde_json::Value = serde_json::from_str(connect.body()).unwrap();
    assert_eq!((connect.status().as_u16(), json["code"].as_str()), (400, Some("invalid_argument")));
}

#[tokio::test(start_paused = true)]
async fn each_dialect_gets_its_own_expired_answer() {
    for header in [OURS, "x-envoy-expected-rq-timeout-ms", "trpc-timeout"] {
        let (response, took) = hung(receiver(), &[(header, "100")]).await;
        assert_eq!(
            (status_and_marker(&response), &**response.body(), took),
            ((504, true), "Deadline expired", 100)
        );
    }
    let (userver, _) =
        hung(receiver(), &[("X-YaTaxi-Client-TimeoutMs", "100"), (OURS, "200")]).await;
    assert_eq!((userver.status().as_u16(), &**userver.body()), (498, "Deadline expired"));
    assert_eq!(userver.headers()["x-yataxi-deadline-expired"], "1");

    for content_type in
        ["application/grpc", "application/grpc-web+proto", "application/grpc-web-text"]
    {
        let (grpc, _) = hung(receiver(), &[("content-type", content_type), (OURS, "100")]).await;
        assert_eq!((grpc.status().as_u16(), &**grpc.body()), (200, ""));
        assert_eq!(
            [&grpc.headers()["grpc-status"], &grpc.headers()["content-type"]],
            ["4", content_type]
        );
    }

    let (unary, _) = hung(receiver(), &[("connect-timeout-ms", "100")]).await;
    let json: serde_json::Value = serde_json::from_str(unary.body()).unwrap();
    assert_eq!((unary.status().as_u16(), json["code"].as_str()), (504, Some("deadline_exceeded")));
    let (stream, _) = hung(
        receiver(),
        &[("content-type", "application/connect+json"), ("connect-timeout-ms", "100")],
    )
    .await;
    assert!(stream.status() == 200 && stream.body().starts_with('\x02'));
    assert!(stream.body().contains(r#"{"error":{"code":"deadline_exceeded""#));
}

#[tokio::test(start_paused = true)]
async fn only_the_callers_deadline_earns_the_marker() {
    let layer = || receiver().timeout(ms(200)).expired_status(StatusCode::REQUEST_TIMEOUT);
    let (callers, took) = hung(layer(), &[(OURS, "100")]).await;
    assert_eq!((status_and_marker(&callers), took), ((408, true), 100));
    for headers in [&[(OURS, "300")][..], &[]] {
        let (own, took) = hung(layer(), headers).await;
        assert_eq!((status_and_marker(&own), took), ((504, false), 200));
        let needs_more = TimeoutLayer::default().min_timeout(ms(250)).layer(Handler::taking(0));
        assert_eq!(
            status_and_marker(&ask(layer().layer(needs_more), get(headers)).await.0),
            (504, false)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_request_without_enough_time_never_reaches_the_handler() {
    let handler = Handler::taking(0);
    for value in ["0", "20"] {
        let (response, took) =
            ask(receiver().min_timeout(ms(20)).layer(handler.clone()), get(&[(OURS, value)])).await;
        assert_eq!((status_and_marker(&response), took), ((504, true), 0));
    }
    assert_eq!(handler.seen(), []);
}

#[tokio::test(start_paused = true)]
async fn every_error_has_its_answer() {
    use ErrorKind::*;
    let answers = async |error: fn() -> BoxError| {
        let service = receiver().layer(Handler::new(move |_, _| (0, Err(error()))));
        let (http, grpc) =
            (ask(service.clone(), get(&[])).await.0, ask(service, get(&[GRPC])).await.0);
        assert!(!format!("{http:?}{grpc:?}").contains("secret"));
        (
            status_and_marker(&http),
            tonic::Status::from_header_map(grpc.headers()).unwrap().code() as u8,
        )
    };
    assert_eq!(answers(|| Error::new(DeadlineExceeded).into()).await, ((504, true), 4));
    assert_eq!(answers(|| Error::new(InsufficientTime).into()).await, ((504, true), 4));
    assert_eq!(answers(|| Error::new(Timeout).into()).await, ((504, false), 4));
    assert_eq!(answers(|| Error::new(Overloaded).into()).await, ((503, false), 14));
    assert_eq!(answers(|| Error::new(CircuitOpen).into()).await, ((503, false), 14));
    assert_eq!(answers(|| Error::new(Closed).into()).await, ((503, false), 14));
    assert_eq!(answers(|| "secret".into()).await, ((500, false), 13));
    assert_eq!(
        answers(|| io::Error::other(tonic::Status::not_found("no such")).into()).await,
        ((404, false), 5)
    );
}

#[tokio::test(start_paused = true)]
async fn an_open_circuit_says_when_to_come_back() {
    let breaker = CircuitBreakerLayer::http().min_calls(1).open_for(ms(2500));
    let service = receiver().layer(breaker.layer(Handler::new(|_, _| (0, answer(500, &[])))));
    ask(service.clone(), get(&[])).await;
    assert_eq!(ask(service, get(&[])).await.0.headers()["retry-after"], "3");
}

#[tokio::test(start_paused = true)]
async fn a_handlers_error_is_answered_in_the_callers_dialect_with_other_layers_headers() {
    async fn handler(deadline: Deadline) -> Result<(), HandlerError> {
        let client = TimeoutLayer::default().reserve(deadline.remaining() / 2).layer(sleeper());
        client.oneshot(WithDeadline::new(FOREVER)).await?;
        Ok(())
    }
    let cors = axum::middleware::map_response(async |response: Response<Body>| {
        ([("vary", "origin")], response)
    });
    let app = Router::new()
        .route("/", routing::get(handler))
        .layer(cors)
        .layer(receiver().timeout(ms(1000)));
    let (userver, took) = ask(app.clone(), get(&[("x-yataxi-client-timeoutms", "100")])).await;
    assert_eq!((status_and_marker(&userver), took), ((498, false), 50));
    assert_eq!(userver.headers()["vary"], "origin");
    let (own, took) = ask(app, get(&[])).await;
    assert_eq!((status_and_marker(&own), took), ((504, false), 500));
    assert_eq!(own.headers()["content-length"], own.body().len().to_string());
}

#[tokio::test(start_paused = true)]
async fn the_extractors_give_the_deadline_or_say_what_is_missing() {
    let app = Router::new()
        .route(
            "/",
            routing::get(async |it: Option<Deadline>| format!("{:?}", it.map(Deadline::remaining))),
        )
        .route("/required", routing::get(async |_: Deadline, _: Cancellation| ()))
        .layer(receiver());
    assert_eq!(ask(app.clone(), get(&[(OURS, "250")])).await.0.body(), "Some(250ms)");
    assert_eq!(ask(app.clone(), get(&[])).await.0.body(), "None");
    assert_eq!(
        ask(app, Request::get("/required").body(String::new()).unwrap()).await.0.status(),
        500
    );
}

#[tokio::test(start_paused = true)]
async fn a_route_can_have_its_own_stack_and_its_own_error_page() {
    let limited = |layer| ServiceBuilder::new().layer(layer).layer(TimeoutLayer::new(ms(50)));
    let teapot = ErrorResponseLayer::new().render_errors(|_, call| {
        Response::builder().status(418).body(call.path().to_owned().into()).ok()
    });
    let app = Router::new()
        .route("/", routing::get(pending::<()>).layer(limited(ErrorResponseLayer::new())))
        .route("/tea", routing::get(pending::<()>).layer(limited(teapot)))
        .layer(receiver());
    let (plain, took) = ask(app.clone(), get(&[(OURS, "100")])).await;
    assert_eq!((status_and_marker(&plain), took), ((504, false), 50));
    let (own, _) = ask(app, Request::get("/tea").body(String::new()).unwrap()).await;
    assert_eq!((own.status().as_u16(), &**own.body()), (418, "/tea"));
}

#[tokio::test(start_paused = true)]
async fn settings_differ_by_the_longest_matching_route() {
    let layer = receiver()
        .route("/reports/", RouteSettings::new().timeout(ms(5000)))
        .route("/reports/live", RouteSettings::new().inherit(false))
        .route("/users/me/{what}", RouteSettings::new().timeout(ms(10)))
        .route("/users/{id}/report", RouteSettings::new().timeout(ms(20)))
        .route("/files/{*rest}", RouteSettings::new().timeout(ms(30)))
        .timeout(ms(1000));
    for (path, expected) in [
        ("/", 1000),
        ("/users/me/report", 10),
        ("/users/7/report/pdf", 20),
        ("/users/7", 1000),
        ("/users//report", 1000),
        ("/files/a/b", 30),
        ("/files/", 1000),
        ("/reports", 3000),
        ("/reports/2024", 3000),
        ("/reports-old", 1000),
        ("/reports/live/x", 1000),
    ] {
        let request = Request::get(path).header(OURS, "3000").body(String::new()).unwrap();
        assert_eq!(time_left(layer.clone(), request).await, Some(expected), "{path}");
    }
}

#[test]
#[should_panic(
    expected = r#""/users/:id" is not a path: for any one segment, write all of it as {name}"#
)]
fn a_route_that_would_never_match_is_refused() {
    let _ = receiver().route("/users/:id", RouteSettings::new());
}

#[tokio::test(start_paused = true)]
async fn ignoring_the_caller_strips_its_headers() {
    let switch = Switch::new();
    switch.set(false);
    let local = || receiver().timeout(ms(500));
    for (layer, left) in [
        (local().inherit(false), Some(500)),
        (local().switch(&switch), Some(500)),
        (receiver().unchecked(), None),
    ] {
        let handler =
            Handler::new(|_, request| (100, Ok(Response::new(format!("{:?}", request.headers())))));
        let (response, _) =
            ask(layer.layer(handler.clone()), get(&[(OURS, "0"), ("grpc-timeout", "1m")])).await;
        assert_eq!((&**response.body(), handler.time_left()), ("{}", vec![left]));
    }
}

#[tokio::test(start_paused = true)]
async fn run_to_end_answers_on_time_and_spares_a_started_handler_even_behind_a_queue() {
    let handler = Handler::taking(300);
    let service = ServiceBuilder::new()
        .layer(receiver().run_to_end(true).max_detached(2))
        .layer(QueueLayer::new(1, 5))
        .service(handler.clone());
    let call = || ask(service.clone(), get(&[(OURS, "100")]));
    let answers = tokio::join!(biased; call(), call(), call());
    assert_eq!(
        [answers.0, answers.1, answers.2].map(|(it, took)| (it.status().as_u16(), took)),
        [(504, 100), (504, 100), (503, 0)]
    );
    sleep(ms(1000)).await;
    let only = Seen {
        at: 0,
        on_request: Some(100),
        in_task: Some(100),
        finished: Some(300),
        dropped: None,
    };
    assert_eq!(handler.seen(), [only]);
}

#[tokio::test(start_paused = true)]
async fn a_late_response_is_replaced_only_if_the_caller_has_gone() {
    // Moving the clock within one poll is what blocking the thread does.
    let blocking = service_fn(|_| async {
        futures_util::FutureExt::now_or_never(advance(ms(200)));
        ok()
    });
    assert_eq!(
        status_and_marker(&ask(receiver().layer(blocking), get(&[(OURS, "100")])).await.0),
        (504, true)
    );
    assert_eq!(
        ask(receiver().timeout(ms(100)).layer(blocking), get(&[(OURS, "300")])).await.0.status(),
        200
    );
}

#[tokio::test(start_paused = true)]
async fn a_reserve_that_runs_out_further_down_is_still_the_callers_deadline() {
    let reserving = TimeoutLayer::default()
        .reserve(ms(30))
        .layer(SenderDeadlineLayer::new().layer(Handler::taking(FOREVER)));
    let (response, took) = ask(receiver().layer(reserving), get(&[(OURS, "100")])).await;
    assert_eq!((status_and_marker(&response), took), ((504, true), 70));
}

#[tokio::test(start_paused = true)]
async fn a_grpc_call_yields_to_an_outer_timer_only_near_its_deadline() {
    let status = async |outer_timer: u64, takes: [u64; 2]| {
        let handler = service_fn(move |_| async move {
            sleep(ms(takes[0])).await;
            sleep(ms(takes[1])).await;
            answer(200, &[("grpc-status", "0")])
        });
        let mut request = get(&[GRPC, ("grpc-timeout", "100m")]);
        *request.version_mut() = http::Version::HTTP_2;
        let call = timed(receiver().layer(handler).oneshot(request));
        let ((response, took), ()) = tokio::join!(call, sleep(ms(outer_timer)));
        (response.unwrap().headers()["grpc-status"].clone(), took)
    };
    assert_eq!(status(85, [FOREVER, 0]).await, (4.into(), 85));
    assert_eq!(status(50, [FOREVER, 0]).await, (4.into(), 100));
    assert_eq!(status(50, [97, 2]).await, (0.into(), 99), "its own wake-ups do not end it");
}
