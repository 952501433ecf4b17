//! The `gateway` example, as a program.

use std::net::SocketAddr;

use axum::{Router, body::Body, routing::any};
use futures_util::future::join_all;
use http::{StatusCode, Uri};
use support::Gateway;
use tokio::time::Instant;
use tonic::{Code, Status, transport::Server};
use tonic_health::pb::health_client::HealthClient;
use tower_deadline::ReceiverDeadlineLayer;

use crate::kit::*;

async fn start(
    upstream: SocketAddr,
    config: Option<&'static str>,
    flags: &'static [&str],
) -> Gateway {
    blocking(move || Gateway::start("gateway", upstream, config.map(str::as_bytes), flags)).await
}

/// Echoes the target and the body. Call `n` takes `takes(n)` ms, and gets 503 if that is odd.
async fn http_backend(takes: fn(usize) -> u64) -> (SocketAddr, Visits) {
    let visits = Visits::default();
    let seen = visits.clone();
    let handler = async move |uri: Uri, body: String| match takes(seen.work(takes).await) % 2 {
        0 => Ok(format!("{uri} {body}")),
        _ => Err(StatusCode::SERVICE_UNAVAILABLE),
    };
    (serve(Router::new().fallback(any(handler)).layer(ReceiverDeadlineLayer::new())).await, visits)
}

/// The same for gRPC, where the request must be about "payload".
async fn grpc_backend(takes: fn(usize) -> u64) -> (SocketAddr, Visits) {
    let visits = Visits::default();
    let service = health(&visits, move |request, visits| async move {
        assert_eq!(request.get_ref().service, "payload");
        match takes(visits.work(takes).await) % 2 {
            0 => Ok(()),
            _ => Err(Status::unavailable("busy")),
        }
    });
    (
        serve_tonic!(Server::builder().layer(ReceiverDeadlineLayer::new()).add_service(service)),
        visits,
    )
}

#[tokio::test]
async fn retries_and_hedges_http_and_grpc_with_their_bodies() {
    let busy_once: fn(usize) -> u64 = |n| (n == 0).into();
    let stuck_once: fn(usize) -> u64 = |n| if n == 0 { 60_000 } else { 0 };
    for (config, takes) in [(None, busy_once), (Some("hedge.delay = '200ms'"), stuck_once)] {
        let (upstream, visits) = http_backend(takes).await;
        let gateway = start(upstream, config, &[]).await;
        let put = request("PUT", gateway.address, "/a?b=c", &[(OURS, "20000")])
            .map(|_| Body::from("payload"));
        let response = collect(client(false).request(put).await.unwrap()).await.unwrap();
        assert_eq!(response.into_body().to_bytes(), "/a?b=c payload");
        assert_left(visits.ended(2).await[1], 10_000..=20_000);

        let (upstream, visits) = grpc_backend(takes).await;
        let gateway = start(upstream, config, &[]).await;
        HealthClient::new(channel(gateway.address)).check(about("payload")).await.unwrap();
        assert_eq!(visits.ended(2).await[0].dropped, config.is_some());
        assert_eq!(raw_grpc(&client(true), gateway.address, "Watch", "500m").await, "4");
    }
}

#[tokio::test]
async fn an_unreachable_upstream_is_502_or_unavailable_until_the_circuit_opens() {
    // Bound and not listening, so connections are refused and no other test can take the port.
    let nobody = tokio::net::TcpSocket::new_v4().unwrap();
    nobody.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let gateway = start(
        nobody.local_addr().unwrap(),
        Some("breaker = { min_calls = 2, open_for = '1m' }"),
        &[],
    )
    .await;
    for (status, message) in
        [(502, "cannot be reached"), (502, "cannot be reached"), (503, "is open")]
    {
        let response = fetch(gateway.address, "/", &[]).await.unwrap();
        assert_eq!(
            (response.status().as_u16(), response.headers().contains_key("retry-after")),
            (status, status == 503)
        );
        let refused =
            HealthClient::new(channel(gateway.address)).check(about("")).await.unwrap_err();
        assert!(
            refused.code() == Code::Unavailable && refused.message().contains(message),
            "{refused:?}"
        );
    }
}

#[tokio::test]
async fn serves_its_metrics() {
    let gateway = start(http_backend(|_| 0).await.0, None, &["--metrics", "127.0.0.1:0"]).await;
    fetch(gateway.address, "/", &[(OURS, "20000")]).await.unwrap();
    let address = gateway
        .process
        .stderr()
        .lines()
        .find_map(|it| it.strip_prefix("metrics on ")?.parse().ok());
    let metrics = fetch(address.unwrap(), "/metrics", &[]).await.unwrap().into_body();
    assert!(metrics.contains(r#"tower_deadline_received_total{layer="receiver"} 1"#), "{metrics}");
    assert!(metrics.contains("# TYPE tower_deadline_time_left_seconds histogram"), "{metrics}");
}

/// Sends 20 requests to a gateway that runs 8, and SIGTERM once all are accepted. Gives their
/// statuses, the gateway's last line, and how long it took to stop.
async fn terminate_under_load(takes: fn(usize) -> u64) -> (Vec<u16>, String, std::time::Duration) {
    let config = "queue.concurrency = 8\nretry = { initial_interval = '1s', jitter = 0 }";
    let mut gateway =
        start(http_backend(takes).await.0, Some(config), &["--metrics", "127.0.0.1:0"]).await;
    let address = gateway.address;
    let metrics = gateway
        .process
        .stderr()
        .lines()
        .find_map(|it| it.strip_prefix("metrics on ")?.parse().ok())
        .unwrap();
    let calls = join_all((0..20).map(|_| async move {
        fetch(address, "/", &[(OURS, "60000")]).await.unwrap().status().as_u16()
    }));
    let calls = tokio::spawn(calls);
    let patience = after(20_000);
    while !fetch(metrics, "/metrics", &[])
        .await
        .unwrap()
        .body()
        .contains("received_total{layer=\"receiver\"} 20")
    {
        patience.check().unwrap();
    }
    let signalled = Instant::now();
    gateway.process.signal("TERM");
    while tokio::net::TcpStream::connect(address).await.is_ok() {
        patience.check().unwrap();
        tokio::time::sleep(ms(10)).await;
    }
    let (status, log) =
        blocking(move || (gateway.process.wait(ms(20_000)), gateway.process.stderr())).await;
    assert!(status.unwrap().success(), "{log}");
    (calls.await.unwrap(), log.lines().last().unwrap().to_owned(), signalled.elapsed())
}

#[tokio::test]
async fn sigterm_finishes_running_queued_and_backing_off_requests() {
    let (statuses, last_line, _) = terminate_under_load(|n| if n < 4 { 1 } else { 1500 }).await;
    assert_eq!(statuses, [200; 20]);
    assert!(last_line.ends_with("finished, 0 dropped"), "{last_line}");
}

#[tokio::test]
async fn a_hung_backend_cannot_hold_the_process() {
    let (statuses, last_line, took) = terminate_under_load(|_| 600_000).await;
    assert_eq!((statuses, &*last_line), (vec![503; 20], "stopped: 0 finished, 20 dropped"));
    println!("stopped after {took:?}");
    assert!(took < ms(13_000));
}

#[tokio::test]
async fn forwards_messages_as_a_proxy_must() {
    let echo = async |headers: http::HeaderMap, body: String| {
        let names = ["cookie", "te", "proxy-connection", "x-hop", "via", "max-forwards"];
        let values = names.map(|name| Vec::from_iter(headers.get_all(name)));
        ([("keep-alive", "timeout=5")], format!("{values:?} {body}"))
    };
    let gateway = start(serve(Router::new().fallback(any(echo))).await, None, &[]).await;
    let ask = async |http2, method, headers: &[(&str, &str)], body: Body| {
        let request = request(method, gateway.address, "/", headers).map(|_| body);
        let (head, body) =
            collect(client(http2).request(request).await.unwrap()).await.unwrap().into_parts();
        assert!(!head.headers.contains_key("keep-alive"));
        (String::from_utf8(body.to_bytes().into()).unwrap(), head.headers.get("via").cloned())
    };
    let chunked = Body::from_stream(futures_util::stream::iter([Ok::<_, Status>("query")]));
    let hops = [
        ("transfer-encoding", "chunked"),
        ("te", "gzip"),
        ("proxy-connection", "keep-alive"),
        ("connection", "x-hop"),
        ("x-hop", "1"),
    ];
    let (seen, via) = ask(false, "GET", &hops, chunked).await;
    assert_eq!(
        (&*seen, via.unwrap()),
        (r#"[[], [], [], [], ["1.1 gateway"], []] query"#, "1.1 gateway".parse().unwrap())
    );
    let split = [("cookie", "a=1"), ("cookie", "b=2"), ("te", "trailers"), ("max-forwards", "3")];
    let (seen, _) = ask(true, "OPTIONS", &split, Body::empty()).await;
    assert_eq!(seen, r#"[["a=1; b=2"], ["trailers"], [], [], ["2 gateway"], ["2"]] "#);
    assert_eq!(
        ask(false, "OPTIONS", &[("max-forwards", "0")], Body::empty()).await,
        (String::new(), None)
    );
}
