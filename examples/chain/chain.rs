//! One request through three services, axum → tonic → hyper, with and without its deadline.
//!
//! ```text
//! cargo run --example chain
//! ```

use std::{
    net::SocketAddr,
    sync::{Arc, Mutex},
    time::Duration,
};

use axum::{Router, routing::get};
use http::{Request, Response};
use hyper_util::{
    client::legacy::Client,
    rt::{TokioExecutor, TokioIo},
    service::TowerToHyperService,
};
use tokio::{
    net::TcpListener,
    time::{Instant, sleep},
};
use tonic::{
    Status,
    transport::{Channel, Server, server::TcpIncoming},
};
use tonic_health::pb::{
    HealthCheckRequest, HealthCheckResponse,
    health_client::HealthClient,
    health_server::{Health, HealthServer},
};
use tower::{Layer, ServiceExt, service_fn, util::BoxCloneSyncService};
use tower_deadline::{
    BoxError, Deadline, HandlerError, ReceiverDeadlineLayer, SenderDeadlineLayer, Switch,
};

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let switch = Switch::new();
    let sender = SenderDeadlineLayer::new().switch(&switch);
    let timesheet = Timesheet::default();
    let c = start_c(timesheet.clone()).await?;
    let b = start_b(timesheet.clone(), &sender, c).await?;
    let a = start_a(timesheet.clone(), &sender, b).await?;

    // Like many proxies and pools, this caller keeps its connection open after it has given up. So
    // only the deadline can tell the services to stop.
    let caller = http_client(&sender.keep_connection(Duration::from_secs(5)), a);
    println!("A (axum) needs 200 ms, then B (tonic) 200 ms, then C (hyper) 600 ms.");
    for (allowed, propagate) in [(3000, true), (600, true), (600, false)] {
        switch.set(propagate);
        let mode = if propagate { "with" } else { "without" };
        println!("\nThe caller allows {allowed} ms, {mode} propagation:");
        let deadline = Deadline::after(Duration::from_millis(allowed));
        let outcome = deadline.scope(caller.clone().oneshot(())).await;
        let caller_left = Instant::now();
        sleep(Duration::from_millis(if outcome.is_ok() { 0 } else { 800 })).await;
        match outcome {
            Ok(status) => println!("  caller: {status}"),
            Err(error) => println!("  caller: {error}"),
        }
        let wasted = timesheet.take_work_after(caller_left);
        println!("  work wasted after the caller had gone: {} ms", wasted.as_millis());
    }
    Ok(())
}

/// It prints where the time went. In production, a log event says the same.
fn receiver(service: &'static str) -> ReceiverDeadlineLayer {
    ReceiverDeadlineLayer::new().on_timeout(move |error, _| {
        if let Some(account) = error.account() {
            println!("  {service} ran out of time: {account}");
        }
    })
}

async fn start_a(
    timesheet: Timesheet,
    sender: &SenderDeadlineLayer,
    b: SocketAddr,
) -> Result<SocketAddr, BoxError> {
    let channel = Channel::from_shared(format!("http://{b}"))?.connect().await?;
    let mut b = HealthClient::new(sender.clone().name("B").layer(channel));
    let handler = async move || {
        timesheet.work("A", 200).await;
        b.check(HealthCheckRequest::default()).await?;
        Ok::<_, HandlerError>(())
    };
    let app = Router::new().route("/", get(handler)).layer(receiver("A"));
    let (listener, address) = listen().await?;
    tokio::spawn(axum::serve(listener, app).into_future());
    Ok(address)
}

async fn start_b(
    timesheet: Timesheet,
    sender: &SenderDeadlineLayer,
    c: SocketAddr,
) -> Result<SocketAddr, BoxError> {
    let service = HealthServer::new(B { timesheet, c: http_client(&sender.clone().name("C"), c) });
    let server = Server::builder().layer(receiver("B")).add_service(service);
    let (listener, address) = listen().await?;
    tokio::spawn(server.serve_with_incoming(TcpIncoming::from(listener).with_nodelay(Some(true))));
    Ok(address)
}

/// gRPC's health service stands in for one of your own, so that no `protoc` is needed.
struct B {
    timesheet: Timesheet,
    c: HttpClient,
}

type Reply<T> = Result<tonic::Response<T>, Status>;

#[tonic::async_trait]
impl Health for B {
    type WatchStream = futures_util::stream::Empty<Result<HealthCheckResponse, Status>>;

    async fn check(&self, _: tonic::Request<HealthCheckRequest>) -> Reply<HealthCheckResponse> {
        self.timesheet.work("B", 200).await;
        let call = self.c.clone().oneshot(());
        call.await.map_err(Status::from_error)?;
        Ok(HealthCheckResponse::default().into())
    }

    async fn watch(&self, _: tonic::Request<HealthCheckRequest>) -> Reply<Self::WatchStream> {
        Err(Status::unimplemented("B has no stream"))
    }
}

async fn start_c(timesheet: Timesheet) -> Result<SocketAddr, BoxError> {
    let service = receiver("C").layer(service_fn(move |_| {
        let timesheet = timesheet.clone();
        async move {
            timesheet.work("C", 600).await;
            Ok::<_, BoxError>(Response::new(String::new()))
        }
    }));
    let (listener, address) = listen().await?;
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            let service = TowerToHyperService::new(service.clone());
            let http = hyper::server::conn::http1::Builder::new();
            tokio::spawn(http.serve_connection(TokioIo::new(socket), service));
        }
    });
    Ok(address)
}

type HttpClient = BoxCloneSyncService<(), http::StatusCode, BoxError>;

fn http_client(sender: &SenderDeadlineLayer, server: SocketAddr) -> HttpClient {
    let client = sender.layer(Client::builder(TokioExecutor::new()).build_http());
    let get = move |()| {
        Request::get(format!("http://{server}/")).body(String::new()).expect("a valid URL")
    };
    BoxCloneSyncService::new(client.map_request(get).map_response(|response| response.status()))
}

async fn listen() -> Result<(TcpListener, SocketAddr), BoxError> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    Ok((listener, address))
}

/// When each step of work started, and when it ended.
#[derive(Clone, Default)]
struct Timesheet(Arc<Mutex<Vec<(Instant, Instant)>>>);

impl Timesheet {
    async fn work(&self, service: &str, millis: u64) {
        match Deadline::current() {
            Some(deadline) => {
                println!("  {service} starts with {} ms left", deadline.remaining().as_millis())
            }
            None => println!("  {service} starts with no deadline"),
        }
        let end = Instant::now() + Duration::from_millis(millis);
        while let start = Instant::now()
            && start < end
        {
            sleep(Duration::from_millis(1)).await;
            self.0.lock().unwrap().push((start, Instant::now()));
        }
    }

    fn take_work_after(&self, instant: Instant) -> Duration {
        let steps = std::mem::take(&mut *self.0.lock().unwrap());
        steps.into_iter().map(|(start, end)| end.duration_since(start.max(instant))).sum()
    }
}
