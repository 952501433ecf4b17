//! Servers and clients on loopback.

use std::{
    convert::Infallible,
    net::SocketAddr,
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use axum::{Router, body::Body, extract::DefaultBodyLimit, routing::any, serve::ListenerExt};
use bytes::Bytes;
use futures_util::{
    StreamExt,
    future::BoxFuture,
    stream::{self, BoxStream},
};
use http::{Request, Response, StatusCode};
use http_body_util::{BodyExt, Collected};
use hyper_util::{
    client::legacy::{Client, connect::HttpConnector},
    rt::TokioExecutor,
};
use tokio::{net::TcpListener, time::sleep};
use tonic::{
    Status,
    transport::{Channel, server::TcpIncoming},
};
use tonic_health::pb::{
    HealthCheckRequest, HealthCheckResponse,
    health_server::{Health, HealthServer},
};
use tower_deadline::{BoxError, Deadline};

pub const OURS: &str = "x-request-timeout-ms";

pub fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub fn after(millis: u64) -> Deadline {
    Deadline::after(ms(millis))
}

pub fn millis_left() -> Option<u64> {
    Deadline::current().map(|it| it.remaining().as_millis() as u64)
}

pub async fn listen() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

pub async fn serve(app: Router) -> SocketAddr {
    serve_counting(app).await.0
}

/// Also gives the number of connections accepted.
pub async fn serve_counting(app: Router) -> (SocketAddr, Arc<AtomicUsize>) {
    let ((listener, address), connections) = (listen().await, Arc::new(AtomicUsize::new(0)));
    let counter = connections.clone();
    let listener = listener.tap_io(move |socket| {
        counter.fetch_add(1, SeqCst);
        socket.set_nodelay(true).unwrap();
    });
    tokio::spawn(axum::serve(listener, app).into_future());
    (address, connections)
}

pub async fn incoming() -> (TcpIncoming, SocketAddr) {
    let (listener, address) = listen().await;
    (TcpIncoming::from(listener).with_nodelay(Some(true)), address)
}

/// Serves a tonic `Router`.
macro_rules! serve_tonic {
    ($router:expr) => {{
        let (incoming, address) = $crate::kit::incoming().await;
        tokio::spawn($router.serve_with_incoming(incoming));
        address
    }};
}

pub(crate) use serve_tonic;

pub fn channel(address: SocketAddr) -> Channel {
    Channel::from_shared(format!("http://{address}")).unwrap().connect_lazy()
}

pub fn client<B: http_body::Body<Data: Send> + Send>(http2: bool) -> Client<HttpConnector, B> {
    let mut connector = HttpConnector::new();
    connector.set_nodelay(true);
    Client::builder(TokioExecutor::new()).http2_only(http2).build(connector)
}

pub fn request(
    method: &str,
    address: SocketAddr,
    path: &str,
    headers: &[(&str, &str)],
) -> Request<Body> {
    let request = Request::builder().method(method).uri(format!("http://{address}{path}"));
    headers
        .iter()
        .fold(request, |it, (name, value)| it.header(*name, *value))
        .body(Body::empty())
        .unwrap()
}

pub async fn collect<B: http_body::Body<Error: Into<BoxError>>>(
    response: Response<B>,
) -> Result<Response<Collected<B::Data>>, BoxError> {
    let (head, body) = response.into_parts();
    Ok(Response::from_parts(head, body.collect().await.map_err(Into::into)?))
}

/// A GET over HTTP/1.1 on a connection of its own, by a client with no timer.
pub async fn fetch(
    address: SocketAddr,
    path: &str,
    headers: &[(&str, &str)],
) -> Result<Response<String>, BoxError> {
    let response =
        collect(client(false).request(request("GET", address, path, headers)).await?).await?;
    Ok(response.map(|body| String::from_utf8_lossy(&body.to_bytes()).into_owned()))
}

/// The `grpc-status` of a health call by a client with no timer.
pub async fn raw_grpc(
    client: &Client<HttpConnector, Body>,
    address: SocketAddr,
    method: &str,
    timeout: &str,
) -> String {
    let headers =
        [("content-type", "application/grpc"), ("te", "trailers"), ("grpc-timeout", timeout)];
    let request = request("POST", address, &format!("/grpc.health.v1.Health/{method}"), &headers);
    let response = collect(client.request(request.map(|_| Body::from(vec![0; 5]))).await.unwrap())
        .await
        .unwrap();
    let status = response.body().trailers().unwrap_or(response.headers());
    status["grpc-status"].to_str().unwrap().to_owned()
}

/// What happened to one call of a handler.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Visit {
    pub millis_left: Option<u64>,
    pub finished: bool,
    pub dropped: bool,
}

/// A record of the calls that reach a handler.
#[derive(Clone, Default)]
pub struct Visits(Arc<Mutex<Vec<Visit>>>);

/// Marks its visit as dropped, unless it has finished.
pub struct Visiting(Visits, pub usize);

impl Drop for Visiting {
    fn drop(&mut self) {
        let visit = &mut self.0.0.lock().unwrap()[self.1];
        visit.dropped = !visit.finished;
    }
}

impl Visits {
    pub fn begin(&self) -> Visiting {
        let mut visits = self.0.lock().unwrap();
        visits.push(Visit { millis_left: millis_left(), finished: false, dropped: false });
        Visiting(self.clone(), visits.len() - 1)
    }

    /// Records a visit that works for as long as `millis` says for its number, and gives that.
    pub async fn work(&self, millis: impl Fn(usize) -> u64) -> usize {
        let visiting = self.begin();
        sleep(ms(millis(visiting.1))).await;
        self.0.lock().unwrap()[visiting.1].finished = true;
        visiting.1
    }

    pub fn all(&self) -> Vec<Visit> {
        self.0.lock().unwrap().clone()
    }

    /// The visits, once there are `count` and all have ended.
    pub async fn ended(&self, count: usize) -> Vec<Visit> {
        eventually(|| self.all().iter().filter(|it| it.finished || it.dropped).count() >= count)
            .await;
        self.all()
    }
}

pub async fn eventually(condition: impl Fn() -> bool) {
    let deadline = after(20_000);
    while !condition() {
        assert!(!deadline.is_expired(), "the condition never held");
        sleep(ms(5)).await;
    }
}

/// A body or stream that gives `item` every 50 ms.
pub fn ticks<T: Clone + Send + 'static>(
    item: T,
    visiting: Option<Visiting>,
) -> BoxStream<'static, T> {
    let tick = move |item| {
        let _held = &visiting;
        async move {
            sleep(ms(50)).await;
            item
        }
    };
    stream::repeat(item).then(tick).boxed()
}

pub fn ticking_body(item: &'static [u8], visiting: Option<Visiting>) -> Body {
    Body::from_stream(ticks(Ok::<_, Infallible>(Bytes::from_static(item)), visiting))
}

type Check = dyn Fn(tonic::Request<HealthCheckRequest>) -> BoxFuture<'static, Result<(), Status>>
    + Send
    + Sync;

/// A generated gRPC service. `Check` is the closure, and `Watch` ticks for ever.
pub struct Checker(Box<Check>, Visits);

pub fn health<F>(
    visits: &Visits,
    check: impl Fn(tonic::Request<HealthCheckRequest>, Visits) -> F + Send + Sync + 'static,
) -> HealthServer<Checker>
where
    F: Future<Output = Result<(), Status>> + Send + 'static,
{
    let for_check = visits.clone();
    HealthServer::new(Checker(
        Box::new(move |request| Box::pin(check(request, for_check.clone()))),
        visits.clone(),
    ))
}

pub fn health_taking(visits: &Visits, millis: u64) -> HealthServer<Checker> {
    health(visits, move |_, visits| async move {
        visits.work(|_| millis).await;
        Ok(())
    })
}

pub fn about(service: &str) -> HealthCheckRequest {
    HealthCheckRequest { service: service.to_owned() }
}

#[tonic::async_trait]
impl Health for Checker {
    type WatchStream = BoxStream<'static, Result<HealthCheckResponse, Status>>;

    async fn check(
        &self,
        request: tonic::Request<HealthCheckRequest>,
    ) -> Result<tonic::Response<HealthCheckResponse>, Status> {
        (self.0)(request).await.map(|()| HealthCheckResponse::default().into())
    }

    async fn watch(
        &self,
        _: tonic::Request<HealthCheckRequest>,
    ) -> Result<tonic::Response<Self::WatchStream>, Status> {
        Ok(ticks(Ok(HealthCheckResponse::default()), Some(self.1.begin())).into())
    }
}

/// Runs what blocks, such as waiting for another process, without stopping this test's servers.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    tokio::task::spawn_blocking(work).await.unwrap()
}

#[track_caller]
pub fn assert_left(visit: Visit, range: std::ops::RangeInclusive<u64>) {
    assert!(
        visit.millis_left.is_some_and(|left| range.contains(&left)),
        "{visit:?} is not in {range:?}"
    );
}

/// Answers its first request with 503, and keeps every body.
pub async fn busy_once() -> (SocketAddr, Arc<Mutex<Vec<Bytes>>>) {
    let bodies = Arc::new(Mutex::new(Vec::new()));
    let kept = bodies.clone();
    let handler = async move |body: Bytes| {
        let mut kept = kept.lock().unwrap();
        kept.push(body);
        if kept.len() == 1 { StatusCode::SERVICE_UNAVAILABLE } else { StatusCode::OK }
    };
    (serve(Router::new().fallback(any(handler)).layer(DefaultBodyLimit::disable())).await, bodies)
}

/// So many kibibytes that differ from each other, whole and as a stream.
pub fn upload(
    kibibytes: usize,
) -> (Bytes, impl futures_util::Stream<Item = Result<Bytes, Infallible>> + Send) {
    let chunks: Vec<Bytes> = (0..kibibytes).map(|n| format!("{n:1024}").into()).collect();
    (chunks.concat().into(), stream::iter(chunks.into_iter().map(Ok)))
}
