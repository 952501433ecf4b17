//! Responses that go on after their heads.

use std::convert::Infallible;

use axum::{
    Router,
    body::Body,
    response::{Sse, sse::Event},
    routing::get,
};
use futures_util::{StreamExt, stream};
use http_body_util::BodyExt;
use tokio::sync::mpsc;
use tonic::transport::Server;
use tower_deadline::*;

use crate::kit::*;

async fn server() -> std::net::SocketAddr {
    let events =
        async || Sse::new(ticks(Ok::<_, Infallible>(Event::default().data("tick")), None).take(20));
    let app = Router::new()
        .route("/events", get(events))
        .route("/fixed", get(async || "12345"))
        .route("/endless", get(async || ticking_body(b"x", None)))
        .route("/counted", get(async || ([("content-length", "1000")], ticking_body(b"x", None))));
    serve(app.layer(ReceiverDeadlineLayer::new().timeout(ms(300)))).await
}

#[tokio::test]
async fn an_event_stream_outlives_the_local_timeout() {
    let events = fetch(server().await, "/events", &[]).await.unwrap();
    assert_eq!(events.body().matches("tick").count(), 20);
}

#[cfg(feature = "websocket")]
#[tokio::test]
async fn a_websocket_outlives_the_local_timeout() {
    use axum::extract::WebSocketUpgrade;
    use futures_util::SinkExt;
    use tokio_tungstenite::tungstenite::Message;

    let echo = async |upgrade: WebSocketUpgrade| {
        upgrade.on_upgrade(async |mut socket| {
            while let Some(Ok(message)) = socket.recv().await {
                let _ = socket.send(message).await;
            }
        })
    };
    let app = Router::new().route("/socket", get(echo));
    let address = serve(app.layer(ReceiverDeadlineLayer::new().timeout(ms(300)))).await;
    let socket = tokio::net::TcpStream::connect(address).await.unwrap();
    let (mut socket, _) =
        tokio_tungstenite::client_async(format!("ws://{address}/socket"), socket).await.unwrap();
    tokio::time::sleep(ms(1000)).await;
    socket.send(Message::text("a second later")).await.unwrap();
    assert_eq!(socket.next().await.unwrap().unwrap(), Message::text("a second later"));
}

#[tokio::test]
async fn content_length_survives() {
    let response = fetch(server().await, "/fixed", &[(OURS, "20000")]).await.unwrap();
    assert_eq!((&response.headers()["content-length"], &**response.body()), (&5.into(), "12345"));
}

#[tokio::test]
async fn a_body_that_is_cut_off_never_looks_complete() {
    let address = server().await;
    for (http2, path) in
        [(false, "/endless"), (true, "/endless"), (false, "/counted"), (true, "/counted")]
    {
        let response =
            client(http2).request(request("GET", address, path, &[(OURS, "500")])).await.unwrap();
        assert_eq!(response.status(), 200);
        assert!(collect(response).await.is_err(), "{path}");
    }
}

#[tokio::test]
async fn a_grpc_stream_ends_with_status_4_in_its_trailers() {
    let visits = Visits::default();
    let address = serve_tonic!(
        Server::builder()
            .layer(ReceiverDeadlineLayer::new())
            .add_service(health_taking(&visits, 0))
    );
    assert_eq!(raw_grpc(&client(true), address, "Watch", "400m").await, "4");
    assert!(visits.ended(1).await[0].dropped);
}

#[tokio::test]
async fn a_grpc_response_of_a_declared_length_ends_with_status_4_too() {
    let counted = async || ([("content-length", "1000")], ticking_body(b"\0\0\0\0\0", None));
    let address = serve(Router::new().fallback(counted).layer(ReceiverDeadlineLayer::new())).await;
    assert_eq!(raw_grpc(&client(true), address, "Watch", "400m").await, "4");
}

#[tokio::test]
async fn a_response_that_arrives_whole_cancels_nothing() {
    /// Sends the request's cancellation when the server lets go of the body.
    struct Signal(mpsc::UnboundedSender<Cancellation>, Cancellation);

    impl Drop for Signal {
        fn drop(&mut self) {
            self.0.send(self.1.clone()).unwrap();
        }
    }

    let (seen, mut signals) = mpsc::unbounded_channel();
    let handler = async move |cancellation| {
        let signal = Signal(seen, cancellation);
        let chunks =
            stream::iter(["he", "llo"]).map(move |it| (&signal, Ok::<_, Infallible>(it)).1);
        ([("content-length", "5")], Body::from_stream(chunks))
    };
    let address =
        serve(Router::new().route("/", get(handler)).layer(ReceiverDeadlineLayer::new())).await;
    for (method, expected) in [("GET", "hello"), ("HEAD", "")] {
        let request = http::Request::builder().method(method).uri(format!("http://{address}/"));
        let response = client(false).request(request.body(Body::empty()).unwrap()).await.unwrap();
        assert_eq!(response.into_body().collect().await.unwrap().to_bytes(), expected);
        assert_eq!(signals.recv().await.unwrap().reason(), None, "{method}");
    }
}
