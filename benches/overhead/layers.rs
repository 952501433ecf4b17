//! The cases that need no socket and no batch.

use std::{convert::Infallible, future::Ready, sync::LazyLock, time::Duration};

use bytes::Bytes;
use http_body_util::Full;

use metrics_exporter_prometheus::PrometheusBuilder;
use tokio::runtime::Runtime;
use tower::{Layer, ServiceBuilder, ServiceExt, retry::Policy};
use tower_deadline::{CircuitBreakerLayer, Priority, QueueLayer, RetryLayer, TimeoutLayer};
use tower_resilience::{circuitbreaker, retry};

use crate::{
    floor::{self, Floor},
    harness::{Contender, Harness, Inner, LIMIT, Request, Response, contender, request, runtime},
};

const CONCURRENCY: usize = 64;
const CAPACITY: usize = 1000;

/// Three attempts, as ours has.
#[derive(Clone)]
struct Attempts(u32);

impl<Request: Clone, E> Policy<Request, Response, E> for Attempts {
    type Future = Ready<()>;

    fn retry(&mut self, _: &mut Request, result: &mut Result<Response, E>) -> Option<Ready<()>> {
        self.0 -= 1;
        let has_failed = !result.as_ref().is_ok_and(|response| response.status().is_success());
        (has_failed && self.0 > 0).then(|| std::future::ready(()))
    }

    fn clone_request(&mut self, request: &Request) -> Option<Request> {
        Some(request.clone())
    }
}

fn stacks(
    runtime: &Runtime,
    tasks: u64,
    request: fn() -> Request,
) -> (Contender<'_>, Contender<'_>) {
    let ours = contender(runtime, tasks, request, || {
        let stack = ServiceBuilder::new()
            .layer(TimeoutLayer::new(LIMIT))
            .layer(QueueLayer::new(CONCURRENCY, CAPACITY));
        stack.layer(RetryLayer::http()).layer(TimeoutLayer::new(LIMIT)).service(Inner)
    });
    let peer = contender(runtime, tasks, request, || {
        let stack =
            ServiceBuilder::new().timeout(LIMIT).buffer(CAPACITY).concurrency_limit(CONCURRENCY);
        stack.retry(Attempts(3)).timeout(LIMIT).service(Inner)
    });
    (ours, peer)
}

fn queues(runtime: &Runtime, tasks: u64, concurrency: usize) -> (Contender<'_>, Contender<'_>) {
    let ours =
        contender(runtime, tasks, request, || QueueLayer::new(concurrency, CAPACITY).layer(Inner));
    let peer = contender(runtime, tasks, request, || {
        ServiceBuilder::new().buffer(CAPACITY).concurrency_limit(concurrency).service(Inner)
    });
    (ours, peer)
}

fn timeouts(runtime: &Runtime, request: fn() -> Request) -> (Contender<'_>, Contender<'_>) {
    let ours = contender(runtime, 1, request, || TimeoutLayer::new(LIMIT).layer(Inner));
    (ours, contender(runtime, 1, request, || tower::timeout::Timeout::new(Inner, LIMIT)))
}

/// A request with 12 headers and a body of 1 KiB.
fn with_headers() -> http::Request<Full<Bytes>> {
    static ORIGINAL: LazyLock<http::Request<Full<Bytes>>> = LazyLock::new(|| {
        let head = (0..12).fold(http::Request::put("/"), |it, n| {
            it.header(format!("x-header-{n}"), "some value")
        });
        head.body(Full::from(vec![0; 1024])).unwrap()
    });
    ORIGINAL.clone()
}

/// One of 1,000 tenants.
fn of_a_tenant() -> Request {
    let mut request = request();
    request.extensions_mut().insert(fastrand::u32(..1000));
    request
}

pub fn compare(harness: &mut Harness) {
    let (one, two) = (runtime(0), runtime(2));
    let breakers = (
        contender(&one, 1, request, || CircuitBreakerLayer::http().layer(Inner)),
        contender(&one, 1, request, || {
            circuitbreaker::CircuitBreakerLayer::builder().build().unwrap().layer(Inner)
        }),
    );
    let retries = (
        contender(&one, 1, request, || RetryLayer::http().layer(Inner)),
        contender(&one, 1, request, || {
            let builder = retry::RetryLayer::<Request, Response, Infallible>::builder();
            builder
                .max_attempts(3)
                .exponential_backoff(Duration::from_millis(100))
                .build()
                .layer(Inner)
        }),
    );
    let copies = || {
        let peer = || ServiceBuilder::new().retry(Attempts(3)).service(Inner);
        let ours = || RetryLayer::http().layer(Inner);
        (contender(&one, 1, with_headers, ours), contender(&one, 1, with_headers, peer))
    };
    let adaptive = contender(&one, 256, of_a_tenant, || {
        let by_tenant = |it: &Request| it.extensions().get::<u32>().copied();
        let priority = || [Priority::Low, Priority::Normal, Priority::High][fastrand::usize(..3)];
        let queue = QueueLayer::adaptive().max_concurrency(8).fair_by(by_tenant).layer(Inner);
        tower::service_fn(move |request| priority().scope(queue.clone().oneshot(request)))
    });
    let cases = [
        ("retry-headers", copies()),
        ("queue-adaptive", (adaptive, queues(&one, 256, 8).1)),
        ("stack-1t", stacks(&one, 1, request)),
        ("stack-2t", stacks(&two, 64, request)),
        ("timeout", timeouts(&one, request)),
        ("queue", queues(&one, 1, CONCURRENCY)),
        ("timeout-bare", timeouts(&one, Request::default)),
        ("stack-bare", stacks(&one, 1, Request::default)),
        ("queue-saturated", queues(&one, 256, 8)),
        ("breaker", breakers),
        ("retry", retries),
    ];
    for (name, (ours, peer)) in cases {
        harness.compare(name, ours, peer);
    }
    let floors = [
        (
            "floor-retry-headers",
            contender(&one, 1, with_headers, || Floor::new(floor::copying())),
            copies().1,
        ),
        (
            "floor-stack-1t",
            contender(&one, 1, request, || Floor::new(floor::copying()).capped().with_slots()),
            stacks(&one, 1, request).1,
        ),
        (
            "floor-queue",
            contender(&one, 1, request, || Floor::new(Inner).with_slots()),
            queues(&one, 1, CONCURRENCY).1,
        ),
        (
            "floor-queue-saturated",
            contender(&one, 256, request, || Floor::new(floor::waiting(8))),
            queues(&one, 256, 8).1,
        ),
    ];
    for (name, floor, peer) in floors {
        harness.compare(name, floor, peer);
    }
}

pub fn compare_with_recorder(harness: &mut Harness) {
    let (one, prometheus) = (runtime(0), PrometheusBuilder::new().install_recorder().unwrap());
    let (mut ours, peer) = stacks(&one, 1, request);
    let with_upkeep = move |rounds| {
        prometheus.run_upkeep();
        ours(rounds)
    };
    harness.compare("stack-metrics", Box::new(with_upkeep), peer);
}
