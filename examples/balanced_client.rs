//! A client that balances over three servers, and leaves out one that fails until it has recovered.
//!
//! ```text
//! cargo run --example balanced_client
//! ```

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use axum::{Router, body::Body};
use http::{Request, StatusCode};
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use tokio::{net::TcpListener, time::interval};
use tower::{
    ServiceBuilder, ServiceExt,
    balance::p2c::Balance,
    discover::ServiceList,
    load::{CompleteOnResponse, PendingRequests},
};
use tower_deadline::{
    BoxError, CircuitBreakerLayer, Deadline, RetryLayer, SenderDeadlineLayer, TimeoutLayer,
};

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let servers = [Server::start().await?, Server::start().await?, Server::start().await?];

    let endpoints = servers.iter().map(|server| {
        let address = server.address;
        let http = Client::builder(TokioExecutor::new()).build_http::<Body>();
        let http = http.map_request(move |mut request: Request<Body>| {
            *request.uri_mut() = format!("http://{address}{}", request.uri()).parse().unwrap();
            request
        });
        // A new breaker for each endpoint, since the clones of one would share a circuit.
        let breaker = CircuitBreakerLayer::http().name(&address.to_string());
        ServiceBuilder::new()
            .layer(breaker.open_for(Duration::from_secs(1)).unready_when_open(true))
            .layer(TimeoutLayer::new(Duration::from_millis(500)))
            .layer(SenderDeadlineLayer::new())
            .service(PendingRequests::new(http, CompleteOnResponse::default()))
    });
    // The retry is above the balancer, so that another attempt can go to another server. It also
    // writes the deadline on the request, which carries it through the buffer.
    let client = ServiceBuilder::new()
        .layer(RetryLayer::http().initial_interval(Duration::from_millis(5)))
        .buffer(1024)
        .service(Balance::new(ServiceList::new::<Request<Body>>(Vec::from_iter(endpoints))));

    for (second, is_failing) in (1..).zip([false, true, true, false, false]) {
        servers[0].is_failing.store(is_failing, Relaxed);
        let (mut ticks, mut calls) = (interval(Duration::from_millis(2)), Vec::new());
        for _ in 0..500 {
            ticks.tick().await;
            let call = client.clone().oneshot(Request::new(Body::empty()));
            calls.push(tokio::spawn(Deadline::after(Duration::from_secs(2)).scope(call)));
        }
        let mut failed = 0;
        for call in calls {
            failed += usize::from(!call.await?.is_ok_and(|it| it.status().is_success()));
        }
        let shares = servers.each_ref().map(|server| server.calls.swap(0, Relaxed));
        let state = if is_failing { "failing" } else { "healthy" };
        println!("second {second}, first server {state}: calls {shares:?}, {failed} of 500 failed");
    }
    Ok(())
}

struct Server {
    address: SocketAddr,
    is_failing: Arc<AtomicBool>,
    calls: Arc<AtomicUsize>,
}

impl Server {
    async fn start() -> Result<Self, BoxError> {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let server = Self {
            address: listener.local_addr()?,
            is_failing: <_>::default(),
            calls: <_>::default(),
        };
        let (is_failing, calls) = (server.is_failing.clone(), server.calls.clone());
        let app = Router::new().fallback(async move || {
            calls.fetch_add(1, Relaxed);
            if is_failing.load(Relaxed) { StatusCode::SERVICE_UNAVAILABLE } else { StatusCode::OK }
        });
        tokio::spawn(axum::serve(listener, app).into_future());
        Ok(server)
    }
}
