//! The layers in axum and in tonic.

use axum::{
    Router,
    error_handling::HandleErrorLayer,
    routing::{Route, get},
    serve::ListenerExt,
};
use http::StatusCode;
use http_body_util::BodyExt;
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use tokio::{net::TcpListener, runtime::Runtime};
use tonic::transport::{Channel, Server, server::TcpIncoming};
use tonic_health::{
    pb::{HealthCheckRequest, health_client::HealthClient},
    server::health_reporter,
};
use tower::{
    BoxError, Layer, ServiceExt, layer::layer_fn, limit::GlobalConcurrencyLimitLayer,
    load_shed::LoadShedLayer, service_fn,
};
use tower_deadline::{
    CircuitBreakerLayer, QueueLayer, ReceiverDeadlineLayer, RetryLayer, SenderDeadlineLayer,
    TimeoutLayer,
};

use crate::{
    floor::{self, Floor},
    harness::{Contender, Harness, LIMIT, PendingOnce, Request, contender, runtime},
};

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
    let layers = (ReceiverDeadlineLayer::new().timeout(LIMIT), QueueLayer::adaptive());
    let ours = || served(&runtime, bare.clone().layer(layers.clone()));
    harness.compare("axum", ours(), served(&runtime, bare.clone()));
    let timeout =
        tower_http::timeout::TimeoutLayer::with_status_code(StatusCode::GATEWAY_TIMEOUT, LIMIT);
    let peer = bare.clone().layer((timeout, GlobalConcurrencyLimitLayer::new(64)));
    harness.compare("axum-peer", ours(), served(&runtime, peer.clone()));
    let floor = served(&runtime, bare.clone().layer(floor::server()));
    harness.compare("floor-axum-peer", floor, served(&runtime, peer));

    let ours = (ReceiverDeadlineLayer::new(), QueueLayer::new(1, 0));
    let shed = HandleErrorLayer::new(async |_| StatusCode::SERVICE_UNAVAILABLE);
    let peer = (shed, LoadShedLayer::new(), GlobalConcurrencyLimitLayer::new(1));
    let hung = || Router::new().route("/", get(std::future::pending::<()>));
    let peer = || full(&runtime, hung().layer(peer.clone()));
    harness.compare("refusal", full(&runtime, hung().layer(ours)), peer());
    let floor = hung().layer(layer_fn(|inner| {
        service_fn(move |request| {
            // axum clones a layer's service for each request, with the route in it.
            let _kept: &Route = &inner;
            floor::refuse(request)
        })
    }));
    harness.compare("floor-refusal", full(&runtime, floor), peer());

    let [ours, floor, bare, again] = grpc(&runtime);
    harness.compare("tonic", ours, bare);
    harness.compare("floor-tonic", floor, again);
}

/// A router whose one slot is taken.
fn full(runtime: &Runtime, app: Router) -> Contender<'_> {
    let app = app.with_state(());
    runtime.spawn(app.clone().oneshot(Request::default()));
    runtime.block_on(tokio::task::yield_now());
    let refused = |response: axum::response::Response| assert_eq!(response.status(), 503);
    contender(runtime, 1, Request::default, || ServiceExt::<Request>::map_response(app, refused))
}

/// The README's layers and a breaker, their floor, and twice tonic alone.
fn grpc(runtime: &Runtime) -> [Contender<'_>; 4] {
    let _runtime = runtime.enter();
    let listen = || {
        let incoming =
            TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap().with_nodelay(Some(true));
        let uri = format!("http://{}", incoming.local_addr().unwrap());
        (incoming, Channel::from_shared(uri).unwrap().connect_lazy())
    };
    let (health, (ours, to_ours), (bare, to_bare)) = (health_reporter().1, listen(), listen());
    let layers = (ReceiverDeadlineLayer::new().timeout(LIMIT), QueueLayer::adaptive());
    runtime.spawn(Server::builder().layer(layers).serve_with_incoming(health.clone(), ours));
    let (least, to_least) = listen();
    runtime
        .spawn(Server::builder().layer(floor::server()).serve_with_incoming(health.clone(), least));
    runtime.spawn(Server::builder().serve_with_incoming(health, bare));

    let layers = (
        RetryLayer::grpc(),
        CircuitBreakerLayer::grpc(),
        TimeoutLayer::new(LIMIT),
        SenderDeadlineLayer::new(),
    );
    let (ours, bare) = (HealthClient::new(layers.layer(to_ours)), HealthClient::new(to_bare));
    let ours = service_fn(move |request: HealthCheckRequest| {
        let mut client = ours.clone();
        async move { client.check(request).await }
    });
    let floor = HealthClient::new(Floor::new(to_least.map_request(floor::send)).capped());
    let floor = service_fn(move |request: HealthCheckRequest| {
        let mut client = floor.clone();
        async move { client.check(request).await }
    });
    let bare = service_fn(move |request: HealthCheckRequest| {
        let (mut client, mut request) = (bare.clone(), tonic::Request::new(request));
        request.set_timeout(LIMIT);
        async move { client.check(request).await }
    });
    [
        contender(runtime, 8, Default::default, || ours),
        contender(runtime, 8, Default::default, || floor),
        contender(runtime, 8, Default::default, || bare.clone()),
        contender(runtime, 8, Default::default, || bare),
    ]
}
