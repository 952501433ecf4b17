//! The receiver around handlers and middleware that were not written for it.

use axum::{
    Json, Router,
    body::Body,
    middleware::map_response,
    response::{IntoResponse, Response},
    routing::any,
};
use http::{Request, StatusCode};
use serde_json::json;
use support::Telemetry;
use tower::{Layer, ServiceBuilder, ServiceExt};
use tower_deadline::{outbound::Outbound, *};

use crate::kit::*;

const OURS: &str = "x-request-timeout-ms";
const GRPC: (&str, &str) = ("content-type", "application/grpc");

type Upstream = Backend<Request<String>, http::Response<String>>;

/// An error type as most services have one.
struct Opaque;

impl<E: Into<BoxError>> From<E> for Opaque {
    fn from(_: E) -> Self {
        Self
    }
}

impl IntoResponse for Opaque {
    fn into_response(self) -> Response {
        (StatusCode::INTERNAL_SERVER_ERROR, [("x-own", "1")], "oops").into_response()
    }
}

/// The status, whether it is marked, and the body.
async fn ask(app: &Router, headers: &[(&str, &str)]) -> (u16, bool, String) {
    let (head, body) = app.clone().oneshot(get(headers)).await.unwrap().into_parts();
    (head.status.as_u16(), head.headers.contains_key("x-deadline-expired"), text(body).await)
}

async fn status(app: &Router, headers: &[(&str, &str)]) -> (u16, bool) {
    let (status, is_marked, _) = ask(app, headers).await;
    (status, is_marked)
}

async fn call(timeout: TimeoutLayer) -> Result<(), BoxError> {
    timeout.layer(Upstream::taking(FOREVER)).oneshot(get(&[])).await.map(drop)
}

#[tokio::test(start_paused = true)]
async fn an_expiry_that_the_handlers_own_error_hides_is_answered_counted_and_called_back() {
    let query = async || {
        Ok::<_, Opaque>(Outbound::new("db").begin()?.run(std::future::pending::<()>()).await?)
    };
    let outgoing = async || Ok::<_, Opaque>(call(TimeoutLayer::default()).await?);
    for handler in [any(query), any(outgoing)] {
        let (telemetry, (log, kinds)) = (Telemetry::capture(), Log::pair());
        let receiver =
            ReceiverDeadlineLayer::new().on_timeout(move |error, _| log.push(error.kind()));
        let app = Router::new().route("/", handler).layer(receiver.timeout(ms(100)));
        assert_eq!(status(&app, &[]).await, (504, false));
        assert_eq!(status(&app, &[(OURS, "50")]).await, (504, true));
        assert_eq!(kinds.take(), [ErrorKind::Timeout, ErrorKind::DeadlineExceeded]);
        assert!(telemetry.metrics().contains("timeouts_total{layer=\"receiver\"} 1\n"));
        assert_eq!(app.oneshot(get(&[])).await.unwrap().headers()["x-own"], "1");
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_with_too_little_time_blames_the_caller_unless_the_handler_recovers() {
    let needy = || call(TimeoutLayer::default().min_timeout(ms(200)));
    let app = |handler| Router::new().route("/", handler).layer(ReceiverDeadlineLayer::new());
    let failing = app(any(async move || Ok::<_, Opaque>(needy().await?)));
    assert_eq!(status(&failing, &[(OURS, "100")]).await, (504, true));
    let internal = app(any(async move || {
        needy().await.unwrap_err();
        tonic::Status::internal("oops").into_http::<Body>()
    }));
    let answer = internal.oneshot(get(&[(OURS, "100"), GRPC])).await.unwrap();
    assert_eq!(answer.headers()["grpc-status"], "4");
    let lossy =
        app(any(async move || needy().await.map_err(|_| HandlerError::from("lookup failed"))));
    assert_eq!(status(&lossy, &[(OURS, "100")]).await, (504, true));
    let bad_gateway = app(any(async move || needy().await.map_err(|_| StatusCode::BAD_GATEWAY)));
    assert_eq!(status(&bad_gateway, &[(OURS, "100")]).await, (504, true));
    for own in [StatusCode::OK, StatusCode::NOT_FOUND] {
        let recovering = app(any(async move || needy().await.map_err(|_| (own, "fallback"))));
        assert_eq!(
            ask(&recovering, &[(OURS, "100")]).await,
            (own.as_u16(), false, "fallback".into())
        );
    }
}

#[tokio::test(start_paused = true)]
async fn an_attempt_that_timed_out_and_was_repeated_hides_no_later_error() {
    let handler = async || {
        let server = || Upstream::new(|n, _| (if n == 0 { FOREVER } else { 0 }, ok()));
        let timed = || TimeoutLayer::new(ms(50)).layer(server());
        RetryLayer::http().layer(timed()).oneshot(get(&[])).await.unwrap();
        HedgeLayer::http().delay(ms(70)).layer(timed()).oneshot(get(&[])).await.unwrap();
        Opaque
    };
    let app = Router::new().route("/", any(handler)).layer(ReceiverDeadlineLayer::new());
    assert_eq!(ask(&app, &[]).await, (500, false, "oops".into()));
}

#[tokio::test(start_paused = true)]
async fn an_answer_that_middleware_has_changed_stays_changed() {
    type Change = fn(Response) -> Response;
    let to_json: Change = |it| (it.into_parts().0, Json(json!({ "error": true }))).into_response();
    let reworded: Change = |it| it.map(|_| Body::from("sorry"));
    let cached: Change = |mut it| {
        *it.status_mut() = StatusCode::OK;
        it.map(|_| Body::from("cached"))
    };
    let rebuilt: Change = |it| (it.status(), "rebuilt").into_response();
    for (change, body) in [
        (to_json, r#"{"error":true}"#),
        (reworded, "sorry"),
        (rebuilt, "rebuilt"),
        (cached, "cached"),
    ] {
        let (log, calls) = Log::pair();
        let app = |handler| {
            let log = log.clone();
            let receiver =
                ReceiverDeadlineLayer::new().timeout(ms(100)).on_timeout(move |_, _| log.push(()));
            Router::new()
                .route("/", handler)
                .layer((receiver, map_response(move |it| std::future::ready(change(it)))))
        };
        let or_ok = |status| if body == "cached" { 200 } else { status };
        let broken = app(any(async || Err::<(), _>(HandlerError::from("broken"))));
        assert_eq!(ask(&broken, &[]).await, (or_ok(500), false, body.into()));
        let slow = app(any(async || Ok::<_, HandlerError>(call(TimeoutLayer::default()).await?)));
        assert_eq!(ask(&slow, &[]).await, (or_ok(504), body == "cached", body.into()));
        if body != "cached" {
            assert_eq!(ask(&slow, &[(OURS, "50")]).await, (504, true, body.into()));
            assert_eq!(calls.take().len(), 2);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_applications_own_bodies_keep_the_protocols_right() {
    let short = ReceiverDeadlineLayer::new()
        .error_body("application/json", |status, _| status.as_str().to_owned());
    let whole = ReceiverDeadlineLayer::new().render_errors(|_, _| {
        http::Response::builder()
            .status(504)
            .header("content-type", "application/json")
            .body("504".into())
            .ok()
    });
    for receiver in [short.clone(), whole] {
        let app = Router::new()
            .route("/", any(std::future::pending::<()>))
            .layer(receiver.timeout(ms(100)));
        assert_eq!(ask(&app, &[(OURS, "50")]).await, (504, true, "504".into()));
        assert_eq!(ask(&app, &[]).await, (504, false, "504".into()));
        let plain = app.clone().oneshot(get(&[])).await.unwrap();
        assert_eq!(plain.headers()["content-type"], "application/json");
        let grpc = app.oneshot(get(&[GRPC])).await.unwrap();
        assert_eq!(
            (grpc.status().as_u16(), grpc.headers()["grpc-status"].to_str().unwrap()),
            (200, "4")
        );
    }
    let breaker = CircuitBreakerLayer::http();
    breaker.circuit().force_open();
    let app = Router::new()
        .route("/", any(async || ()))
        .layer(ServiceBuilder::new().layer(short).layer(breaker));
    let refused = app.oneshot(get(&[])).await.unwrap();
    assert_eq!(refused.headers()["retry-after"], "5");
    assert_eq!(text(refused.into_body()).await, "503");
}

#[tokio::test(start_paused = true)]
async fn a_path_that_climbs_out_of_a_route_gets_the_defaults() {
    let critical = RouteSettings::new().priority(Priority::Critical);
    let receiver =
        ReceiverDeadlineLayer::new().route("/health", critical).route("/u/{id}/x", critical);
    let app = Router::new().fallback(async || format!("{:?}", Priority::current())).layer(receiver);
    let inside = ["/health", "/health/", "/health/./a", "/health/a/../b", "/health/..a", "/u/7/x"];
    let outside = [
        "/health/../search",
        "/health/%2e%2E/search",
        "/health/.%2e",
        "/health/..%2fsearch",
        "/health/..;a/search",
        "/health/..%5csearch",
        "/health/a%2fb/../../search",
        "/health//../search",
        "/u/../x",
        "/u/%2e/x",
    ];
    for (paths, priority) in [(&inside[..], "Critical"), (&outside, "Normal")] {
        for path in paths {
            let response =
                app.clone().oneshot(Request::get(*path).body(Body::empty()).unwrap()).await;
            assert_eq!(text(response.unwrap().into_body()).await, priority, "{path}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn series_name_the_route_by_option_and_count_what_is_in_flight() {
    let telemetry = Telemetry::capture();
    let receiver = ReceiverDeadlineLayer::new().name("edge").timeout(ms(100)).label_routes(true);
    let layers = (receiver, QueueLayer::new(1, 0).name("slots").label_routes(true));
    let app = Router::new().route("/users/{id}", any(std::future::pending::<()>)).layer(layers);
    let calls = [1, 2].map(|id| {
        tokio::spawn(
            app.clone().oneshot(Request::get(format!("/users/{id}")).body(Body::empty()).unwrap()),
        )
    });
    let shows = |line: &str| assert!(telemetry.metrics().contains(line), "{}", telemetry.metrics());
    tokio::time::sleep(ms(50)).await;
    shows("requests_in_flight{layer=\"edge\",route=\"/users/{id}\"} 1\n");
    shows("queue_refusals_total{layer=\"slots\",route=\"/users/{id}\",reason=\"full\"} 1\n");
    futures_util::future::join_all(calls).await;
    shows("requests_in_flight{layer=\"edge\",route=\"/users/{id}\"} 0\n");
    shows("timeouts_total{layer=\"edge\",route=\"/users/{id}\"} 1\n");
}

#[tokio::test(start_paused = true)]
async fn a_status_that_the_handler_chose_is_kept() {
    let app = |status: u16, works_on, retry_after: bool| {
        let handler = async move || {
            call(TimeoutLayer::new(ms(20))).await.unwrap_err();
            tokio::time::sleep(ms(works_on)).await;
            (
                StatusCode::from_u16(status).unwrap(),
                retry_after.then_some([("retry-after", "9")]),
                "own",
            )
        };
        Router::new().route("/", any(handler)).layer(ReceiverDeadlineLayer::new())
    };
    for (own, works_on, retry_after) in
        [(503, 100, false), (503, 0, true), (502, 0, false), (504, 0, false)]
    {
        assert_eq!(ask(&app(own, works_on, retry_after), &[]).await, (own, false, "own".into()));
    }
    assert_eq!(ask(&app(504, 0, false), &[(OURS, "10")]).await, (504, true, "own".into()));
    assert_eq!(status(&app(500, 100, false), &[]).await, (504, false));
    assert_eq!(status(&app(502, 0, false), &[(OURS, "10")]).await, (504, true));
}

#[tokio::test(start_paused = true)]
async fn an_expiry_is_not_lost_to_another_calls_retry_or_to_a_receiver_that_observes() {
    let handler = async || {
        let server = Upstream::new(|n, _| (if n == 0 { FOREVER } else { 0 }, ok()));
        let retried =
            (RetryLayer::http(), TimeoutLayer::new(ms(50))).layer(server).oneshot(get(&[]));
        let (failed, retried) = tokio::join!(biased; call(TimeoutLayer::new(ms(50))), retried);
        assert!(failed.is_err() && retried.is_ok());
        Opaque
    };
    let receivers = (ReceiverDeadlineLayer::new(), ReceiverDeadlineLayer::new().observe_only(true));
    assert_eq!(
        status(&Router::new().route("/", any(handler)).layer(receivers), &[]).await,
        (504, false)
    );
}

#[tokio::test(start_paused = true)]
async fn a_wrapped_body_keeps_the_expired_status_and_a_grpc_callers_code() {
    let wrap = async |it: Response| it.map(|body| Body::from_stream(body.into_data_stream()));
    let receiver = ReceiverDeadlineLayer::new().expired_status(StatusCode::from_u16(498).unwrap());
    let handler = async || Ok::<_, HandlerError>(call(TimeoutLayer::default()).await?);
    let app = Router::new().route("/", any(handler)).layer((receiver, map_response(wrap)));
    assert_eq!(status(&app, &[(OURS, "50")]).await, (498, true));
    assert_eq!(
        app.oneshot(get(&[(OURS, "50"), GRPC])).await.unwrap().headers()["grpc-status"],
        "4"
    );
}
