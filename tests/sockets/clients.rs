//! hyper's client under the sender and the retry.

use std::sync::atomic::Ordering::SeqCst;

use axum::{Router, body::Body, routing::get};
use futures_util::stream;
use hyper_util::{
    client::legacy::Client,
    rt::{TokioExecutor, TokioIo},
    service::TowerToHyperService,
};
use tokio::{net::TcpStream, time::sleep};
use tower::{Layer, ServiceBuilder, ServiceExt, service_fn};
use tower_deadline::*;

use crate::kit::*;

#[tokio::test]
async fn a_put_is_sent_twice_unless_it_is_past_the_replay_limit() {
    for (kibibytes, status, attempts) in [(300, 200, 2), (4097, 503, 1)] {
        let ((address, bodies), (whole, chunks)) = (busy_once().await, upload(kibibytes));
        let put = request("PUT", address, "/", &[]).map(|_| Body::from_stream(chunks));
        assert_eq!(
            RetryLayer::http().layer(client(false)).oneshot(put).await.unwrap().status(),
            status
        );
        assert!(*bodies.lock().unwrap() == vec![whole; attempts]);
    }
}

#[tokio::test]
async fn a_hyper_proxy_replays_the_incoming_body() {
    let ((upstream, bodies), (listener, address)) = (busy_once().await, listen().await);
    let proxy = ServiceBuilder::new()
        .layer(ReceiverDeadlineLayer::new())
        .map_request(move |mut request: http::Request<hyper::body::Incoming>| {
            *request.uri_mut() = format!("http://{upstream}/").parse().unwrap();
            request
        })
        .layer(RetryLayer::http())
        .layer(SenderDeadlineLayer::new())
        .service(client(false));
    tokio::spawn(async move {
        let socket = TokioIo::new(listener.accept().await.unwrap().0);
        hyper::server::conn::http1::Builder::new()
            .serve_connection(socket, TowerToHyperService::new(proxy))
            .await
    });
    let put = request("PUT", address, "/", &[]).map(|_| Body::from("payload"));
    assert_eq!(client(false).request(put).await.unwrap().status(), 200);
    assert_eq!(*bodies.lock().unwrap(), ["payload"; 2]);
}

#[tokio::test]
async fn a_post_is_repeated_when_no_connection_was_made_whatever_the_cause() {
    let ((address, bodies), visits) = (busy_once().await, Visits::default());
    let connector = service_fn(move |_: http::Uri| {
        let is_first = visits.begin().1 == 0;
        Box::pin(async move {
            match is_first {
                true => Err(BoxError::from("no such host")),
                false => Ok(TokioIo::new(TcpStream::connect(address).await?)),
            }
        })
    });
    let client = RetryLayer::http().layer(Client::builder(TokioExecutor::new()).build(connector));
    let post = request("POST", address, "/", &[]).map(|_| Body::from("once"));
    assert_eq!(client.oneshot(post).await.unwrap().status(), 503);
    assert_eq!(*bodies.lock().unwrap(), ["once"]);
}

#[tokio::test]
async fn a_caller_who_breaks_off_an_upload_does_not_open_the_circuit() {
    let (address, _) = busy_once().await;
    for http2 in [false, true] {
        let service = CircuitBreakerLayer::http().min_calls(1).layer(client(http2));
        for _ in 0..3 {
            let body =
                Body::from_stream(stream::iter([Ok("half"), Err(std::io::Error::other("gone"))]));
            let result =
                service.clone().oneshot(request("PUT", address, "/", &[]).map(|_| body)).await;
            assert!(Error::find(&result.unwrap_err()).is_none(), "HTTP/2: {http2}");
        }
    }
}

#[tokio::test]
async fn keep_connection_reuses_connections_after_expiry() {
    let connections = async |layer: SenderDeadlineLayer| {
        let visits = Visits::default();
        let seen = visits.clone();
        let (address, connections) = serve_counting(
            Router::new()
                .route("/", get(async move || seen.work(|_| 30).await.to_string().repeat(1000))),
        )
        .await;
        let client = layer.layer(client(false));
        for _ in 0..100 {
            let result =
                after(15).scope(client.clone().oneshot(request("GET", address, "/", &[]))).await;
            // On a stalled machine the response can be there by the time that the expiry is seen.
            assert!(
                result.is_ok()
                    || Error::find(&result.unwrap_err()).unwrap().kind()
                        == ErrorKind::DeadlineExceeded
            );
        }
        sleep(ms(50)).await;
        connections.load(SeqCst)
    };
    let (kept, dropped) = tokio::join!(
        connections(SenderDeadlineLayer::new().keep_connection(ms(5000))),
        connections(SenderDeadlineLayer::new())
    );
    println!("connections for 100 expired calls: {kept} with keep_connection, {dropped} without");
    assert!(kept <= 10 && dropped >= 80);
}
