//! Against grpcio, Envoy and the Connect client.

use std::net::SocketAddr;

use axum::{
    Router,
    routing::{get, post},
};
use support::{Process, free_port, output, script, venv_program, wait_for_port};
use tonic::{Code, transport::Server};
use tonic_health::pb::health_client::HealthClient;
use tower::{Layer, ServiceBuilder, ServiceExt};
use tower_deadline::*;

use crate::kit::*;

#[tokio::test]
async fn grpcio_as_the_client() {
    let visits = Visits::default();
    let service = health(&visits, |_, visits| async move {
        visits.work(|n| if n == 0 { 0 } else { 60_000 }).await;
        Ok(())
    });
    let address =
        serve_tonic!(Server::builder().layer(ReceiverDeadlineLayer::new()).add_service(service));
    let call = |arguments: [&'static str; 3]| {
        blocking(move || output(script("grpc_client.py").arg(address.to_string()).args(arguments)))
    };

    assert_eq!(call(["Check", "20", "own"]).await, "OK 1");
    // gRPC's C core rounds its timeouts up, by 1% at most.
    assert_left(visits.all()[0], 15_000..=20_200);
    for timer in ["own", "header"] {
        assert_eq!(call(["Check", "0.5", timer]).await, "DEADLINE_EXCEEDED 0");
        let stream = call(["Watch", "1", timer]).await;
        assert!(stream.starts_with("DEADLINE_EXCEEDED") && !stream.ends_with(" 0"), "{stream}");
    }
    assert!(visits.ended(5).await[1..].iter().all(|visit| visit.dropped));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn grpcio_as_the_server() {
    let mut server = Process::start(&mut script("grpc_server.py"));
    let address = SocketAddr::from(([127, 0, 0, 1], server.line().parse().unwrap()));
    let stack = ServiceBuilder::new()
        .layer(RetryLayer::grpc().initial_interval(ms(10)))
        .layer(SenderDeadlineLayer::new());
    let mut client = HealthClient::new(stack.service(channel(address)));

    after(20_000).scope(client.check(about("flaky"))).await.unwrap();
    let [first, second, third] = [(); 3]
        .map(|()| server.line().split(' ').map(|it| it.parse().unwrap()).collect::<Vec<u64>>());
    assert_eq!([first[0], second[0], third[0]], [0, 1, 2]);
    assert!(third[1] - second[1] >= 700, "the pushback was not waited for");
    assert!(
        first[2] <= 20_200 && third[2] + 500 < first[2],
        "each attempt sends its own time left"
    );

    let refused = after(20_000).scope(client.check(about("refuse"))).await.unwrap_err();
    assert_eq!((refused.code(), refused.message()), (Code::Unavailable, "attempt 0"));
    server.line();

    assert_eq!(
        after(700).scope(client.check(about("hang"))).await.unwrap_err().code(),
        Code::DeadlineExceeded
    );
    server.line();
    assert_eq!(server.line(), "cancelled");

    let mut stream = after(1000).scope(client.watch(about(""))).await.unwrap().into_inner();
    let mut messages = 0;
    let end = loop {
        match stream.message().await {
            Ok(message) => messages += message.map(|_| 1).expect("the stream must not end well"),
            Err(status) => break status.code(),
        }
    };
    assert_eq!((end, messages > 0), (Code::DeadlineExceeded, true));
    assert_eq!(server.line(), "cancelled");
}

/// Envoy in front of `upstream`, with these settings for the route, and its port.
async fn envoy(upstream: SocketAddr, route: &str) -> (Process, u16) {
    envoy_with(upstream, "timeout: 60s", route).await
}

/// The same with `new` in place of some `old` text of its config.
async fn envoy_with(upstream: SocketAddr, old: &str, new: &str) -> (Process, u16) {
    let port = free_port();
    let config = include_str!("../python/envoy.yaml")
        .replace("LISTEN_PORT", &port.to_string())
        .replace("UPSTREAM_PORT", &upstream.port().to_string())
        .replace(old, new);
    blocking(move || {
        let flags = ["--disable-hot-restart", "--concurrency", "1", "--config-yaml", &config];
        let mut envoy = Process::start(venv_program("envoy").args(flags));
        wait_for_port(&mut envoy, port);
        (envoy, port)
    })
    .await
}

#[tokio::test]
async fn what_envoy_lets_through_is_not_cut() {
    let rows = || {
        let rows = futures_util::StreamExt::take(ticks(Ok::<_, std::fmt::Error>("x"), None), 60);
        axum::body::Body::from_stream(rows)
    };
    let upload = async |deadline: Option<Deadline>, body: String| {
        format!("{} {}", body.len(), deadline.is_some())
    };
    let app = Router::new().route("/", get(async move || rows()).post(upload));
    let upstream = serve(app.layer(ReceiverDeadlineLayer::new())).await;
    let (_envoy, port) =
        envoy(upstream, "timeout: 60s, retry_policy: { per_try_timeout: 1.5s }").await;
    let ask = async |method, headers: &[(&str, &str)], body| {
        let request = request(method, ([127, 0, 0, 1], port).into(), "/", headers).map(|_| body);
        collect(client(false).request(request).await.unwrap()).await.unwrap().into_body().to_bytes()
    };
    let answers = tokio::join!(
        ask("GET", &[], Default::default()),
        ask("POST", &[], rows()),
        ask("POST", &[("content-length", "60")], rows()),
    );
    assert_eq!(answers, ("x".repeat(60).into(), "60 false".into(), "60 true".into()));
}

#[tokio::test]
async fn envoy_carries_the_deadline_between_two_services() {
    let visits = Visits::default();
    let seen = visits.clone();
    let handler = async move |headers: http::HeaderMap| {
        assert!(
            !headers.contains_key("x-envoy-upstream-rq-timeout-ms") && !headers.contains_key(OURS)
        );
        seen.work(|n| if n == 0 { 0 } else { 60_000 }).await.to_string()
    };
    let b = serve(Router::new().route("/", get(handler)).layer(ReceiverDeadlineLayer::new())).await;

    let (_envoy, port) = envoy(b, "timeout: 60s").await;
    let to_envoy = SenderDeadlineLayer::new().dialect(Dialect::Envoy).layer(client(false));
    let forward = move || {
        let call =
            to_envoy.clone().oneshot(request("GET", ([127, 0, 0, 1], port).into(), "/", &[]));
        async { Ok::<_, HandlerError>(call.await?.status()) }
    };
    let a = serve(Router::new().route("/", get(forward)).layer(ReceiverDeadlineLayer::new())).await;

    assert_eq!(fetch(a, "/", &[(OURS, "20000")]).await.unwrap().status(), 200);
    assert_eq!(fetch(a, "/", &[(OURS, "1000")]).await.unwrap().status(), 504);
    let [answered, expired] = visits.ended(2).await[..] else { panic!("{:?}", visits.all()) };
    assert_left(answered, 10_000..=20_000);
    assert_left(expired, 1..=1000);
    assert!(expired.dropped);
}

#[tokio::test]
async fn a_connect_client_sees_deadline_exceeded() {
    let stream =
        async || ([("content-type", "application/connect+proto")], ticking_body(&[0; 5], None));
    let app = Router::new()
        .route("/test.Slow/Stream", post(stream))
        .fallback(std::future::pending::<()>)
        .layer(
            ReceiverDeadlineLayer::new()
                .route("/test.Slow/Picky", RouteSettings::new().min_timeout(ms(30_000))),
        );
    let url = format!("http://{}", serve(app).await);
    let output = blocking(move || output(script("connect_client.py").arg(url))).await;
    let expected = [
        "deadline_exceeded False True",
        "deadline_exceeded False True",
        "deadline_exceeded True True",
    ];
    assert_eq!(output.lines().collect::<Vec<_>>(), expected);
}

/// `ENVOY_POSTS` sets their number.
#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn no_post_runs_twice_behind_an_envoy_that_drains() {
    let posts: usize = std::env::var("ENVOY_POSTS").map_or(12_000, |it| it.parse().unwrap());
    let runs = std::sync::Arc::new(std::sync::Mutex::new(vec![0; posts]));
    let counted = runs.clone();
    let handler = async move |request: axum::extract::Request| {
        let id: usize = request.uri().path()[1..].parse().unwrap();
        counted.lock().unwrap()[id] += 1;
        if id % 4 >= 2 {
            let _ = axum::body::to_bytes(request.into_body(), 99).await;
        }
        tokio::time::sleep(ms(5)).await;
    };
    let draining = "stat_prefix: test
                drain_timeout: 1s
                common_http_protocol_options: { max_connection_duration: 0.5s }
                http2_protocol_options: { max_concurrent_streams: 100 }";
    let upstream = serve(Router::new().fallback(handler)).await;
    let (_envoy, port) = envoy_with(upstream, "stat_prefix: test", draining).await;

    let client = RetryLayer::http().layer(client(true));
    let callers = (0..150).map(|first| {
        let client = client.clone();
        tokio::spawn(async move {
            let mut failed = 0;
            for id in (first..posts).step_by(150) {
                let post = request("POST", ([127, 0, 0, 1], port).into(), &format!("/{id}"), &[]);
                let post = post.map(|empty| if id % 2 == 0 { empty } else { "once".into() });
                failed += usize::from(
                    !client.clone().oneshot(post).await.is_ok_and(|it| it.status() == 200),
                );
            }
            failed
        })
    });
    let failed: usize =
        futures_util::future::try_join_all(callers).await.unwrap().into_iter().sum();
    let twice = runs.lock().unwrap().iter().filter(|it| **it > 1).count();
    println!("{posts} posts: {failed} failed, {twice} ran twice");
    assert!(twice == 0 && failed < posts / 10, "{twice} ran twice, {failed} failed");
}
