//! An axum router over loopback, with and without a receiver and a queue.

use axum::{Router, routing::get, serve::ListenerExt};
use http_body_util::BodyExt;
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use tokio::{net::TcpListener, runtime::Runtime};
use tower::{BoxError, ServiceBuilder, service_fn};
use tower_deadline::{QueueLayer, ReceiverDeadlineLayer};

use crate::harness::{Contender, Harness, PendingOnce, Request, contender, runtime};

/// Client and server share one thread, so the ratio is that of their work together.
fn served(runtime: &Runtime, app: Router) -> Contender<'_> {
    let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
    let uri: http::Uri = format!("http://{}/", listener.local_addr().unwrap()).parse().unwrap();
    let listener = listener.tap_io(|socket| socket.set_nodelay(true).unwrap());
    runtime.spawn(axum::serve(listener, app).into_future());
    contender(runtime, 8, Request::default, || {
        let client = Client::builder(TokioExecutor::new()).build_http();
        service_fn(move |mut request: Request| {
            *request.uri_mut() = uri.clone();
            request.headers_mut().insert("x-request-timeout-ms", 5000.into());
            let response = client.request(request);
            async {
                let response = response.await?;
                assert_eq!(response.status(), 200);
                Ok::<_, BoxError>(response.into_body().collect().await?.to_bytes())
            }
        })
    })
}

pub fn compare(harness: &mut Harness) {
    let runtime = runtime(0);
    let bare =
        Router::new().route("/", get(async || PendingOnce::default().await.map(|_| "hello")));
    let layers =
        ServiceBuilder::new().layer(ReceiverDeadlineLayer::new()).layer(QueueLayer::new(64, 1000));
    harness.compare("axum", served(&runtime, bare.clone().layer(layers)), served(&runtime, bare));
}
