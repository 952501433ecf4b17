//! Twice the capacity of an axum service, over HTTP/1.1 on loopback and on the real clock.

use std::convert::Infallible;

use axum::{Router, body::Body, serve::ListenerExt};
use futures_util::FutureExt;
use http::{Request, Response};
use hyper_util::{client::legacy::Client, rt::TokioExecutor};
use tokio::{net::TcpListener, time::sleep};
use tower::{Layer, ServiceBuilder, service_fn};
use tower_deadline::{Deadline, ErrorResponseLayer, QueueLayer, ReceiverDeadlineLayer};

use crate::{
    load::{Work, goodput, offer, seconds},
    queues::{SLOTS, Stack},
};

const MEAN: f64 = 0.05;
const CAPACITY: f64 = SLOTS as f64 / MEAN;
const LENGTH: f64 = 20.0;

async fn run(stack: Stack) -> f64 {
    let worker = service_fn(async |request: Request<Body>| {
        sleep(seconds(request.uri().path()[1..].parse().unwrap())).await;
        Ok::<_, Infallible>(Response::new(Body::empty()))
    });
    let service = stack.around(10.0 * MEAN, worker);
    let app = match stack {
        Stack::Ours => Router::new().fallback_service(ReceiverDeadlineLayer::new().layer(service)),
        _ => Router::new().fallback_service(ErrorResponseLayer::new().layer(service)),
    };
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(
        axum::serve(listener.tap_io(|socket| socket.set_nodelay(true).unwrap()), app).into_future(),
    );

    let client = Client::builder(TokioExecutor::new()).build_http();
    let outcomes = offer(1, 2.0 * CAPACITY, LENGTH, |random| {
        let request =
            Request::get(format!("http://{address}/{}", MEAN * Work::LogNormal.draw(random)));
        let request = request
            .header("x-request-timeout-ms", (10_000.0 * MEAN) as u64)
            .body(Body::empty())
            .unwrap();
        (
            10.0 * MEAN,
            client.request(request).map(|result| result.is_ok_and(|it| it.status() == 200)).boxed(),
        )
    });
    goodput(&outcomes.await, 0.0..LENGTH, CAPACITY)
}

pub fn report() {
    println!("\nGoodput in percent over sockets, at 2x load with log-normal work of 50 ms");
    for stack in Stack::ALL {
        println!(
            "| {:<44} | {:5.1} |",
            stack.name(),
            tokio::runtime::Runtime::new().unwrap().block_on(run(stack))
        );
    }
}

/// A handler that burns 5 ms of CPU and never awaits, on one worker, at twice its capacity.
async fn run_blocking(queue: Option<QueueLayer>) -> f64 {
    let burn = async || {
        let end = Deadline::after(seconds(0.005));
        while !end.is_expired() {}
    };
    let layers = ServiceBuilder::new().layer(ReceiverDeadlineLayer::new());
    let app = match queue {
        Some(queue) => Router::new().fallback(burn).layer(layers.layer(queue)),
        None => Router::new().fallback(burn).layer(layers),
    };
    let server =
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
    let listener = server.spawn(TcpListener::bind("127.0.0.1:0")).await.unwrap().unwrap();
    let address = listener.local_addr().unwrap();
    server.spawn(
        axum::serve(listener.tap_io(|socket| socket.set_nodelay(true).unwrap()), app).into_future(),
    );

    let client = Client::builder(TokioExecutor::new()).build_http();
    let outcomes = offer(1, 400.0, LENGTH, |_| {
        let request =
            Request::get(format!("http://{address}/")).header("x-request-timeout-ms", 200);
        let response = client.request(request.body(Body::empty()).unwrap());
        (0.2, response.map(|result| result.is_ok_and(|it| it.status() == 200)).boxed())
    });
    let goodput = goodput(&outcomes.await, 0.0..LENGTH, 200.0);
    server.shutdown_background();
    goodput
}

pub fn report_blocking() {
    println!(
        "\nGoodput in percent over sockets: 5 ms of CPU with no await, one worker, 400 a second"
    );
    let queues = [
        ("adaptive()", Some(QueueLayer::adaptive())),
        ("new(1)", Some(QueueLayer::new(1, 1000))),
        ("no queue", None),
    ];
    for (name, queue) in queues {
        let client = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        println!("| {name} | {:.1} |", client.block_on(run_blocking(queue)));
    }
}
