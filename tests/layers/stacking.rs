//! Several layers together, with the user's own code between them.

use std::task::{Context, Poll};

use futures_util::FutureExt;
use tokio::time::{advance, sleep};
use tower::{Layer, Service, ServiceBuilder, ServiceExt, service_fn};
use tower_deadline::{ErrorKind::*, *};

use crate::kit::*;

#[tokio::test(start_paused = true)]
async fn time_spent_by_a_users_layer_between_two_counts() {
    let backend = sleeper();
    let service = ServiceBuilder::new()
        .layer(QueueLayer::new(1, 1))
        .map_request(|request| {
            // The clock moves in the first poll, as it would for code that blocks.
            assert!(advance(ms(100)).now_or_never().is_none());
            request
        })
        .layer(TimeoutLayer::new(ms(50)))
        .service(backend.clone());
    assert_eq!(outcome(&service, job(0, 100)).await, (Some(DeadlineExceeded), 100));
    assert_eq!(outcome(&service, job(0, 1000)).await, (None, 100));
    assert_eq!(backend.time_left(), [Some(50)]);
}

/// A service that blocks for 100 ms in `poll_ready` or in `clone`.
struct Blocking(Backend<Plain, u64>, &'static str);

impl Blocking {
    fn block_in(&self, method: &str) {
        if self.1 == method {
            assert!(advance(ms(100)).now_or_never().is_none());
        }
    }
}

impl Clone for Blocking {
    fn clone(&self) -> Self {
        self.block_in("clone");
        Self(self.0.clone(), self.1)
    }
}

impl Service<Plain> for Blocking {
    type Response = u64;
    type Error = BoxError;
    type Future = <Backend<Plain, u64> as Service<Plain>>::Future;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.block_in("poll_ready");
        self.0.poll_ready(cx)
    }

    fn call(&mut self, request: Plain) -> Self::Future {
        self.0.call(request)
    }
}

#[tokio::test(start_paused = true)]
async fn time_spent_in_a_users_readiness_clone_or_key_counts() {
    let backend = sleeper();
    let timeout = |method| TimeoutLayer::new(ms(50)).layer(Blocking(backend.clone(), method));
    let key = |_: &Plain| advance(ms(100)).now_or_never();
    let queue = QueueLayer::new(1, 1).layer(timeout("poll_ready"));
    let retry = RetryLayer::new(retry_errors).layer(timeout("clone"));
    let breaker = CircuitBreakerLayer::new(retry_errors).per_key(key).layer(timeout(""));
    queue.oneshot(job(0, 1000)).await.unwrap();
    retry.oneshot(job(0, 1000)).await.unwrap();
    breaker.oneshot(job(0, 1000)).await.unwrap();
    assert_eq!(backend.time_left(), [Some(50); 3]);
}

// A paused clock reads the same twice, and would hide the fault.
#[tokio::test]
async fn a_zero_in_a_header_is_refused_below_another_layer() {
    let backend = Backend::new(|_, _: http::Request<String>| (0, ok()));
    let service = TimeoutLayer::default().layer(RetryLayer::http().layer(backend.clone()));
    let (kind, _) = outcome(&service, get(&[("grpc-timeout", "0n")])).await;
    assert_eq!((kind, backend.starts()), (Some(DeadlineExceeded), vec![]));
}

#[tokio::test(start_paused = true)]
async fn a_deadline_set_by_a_users_layer_between_two_counts() {
    let service = ServiceBuilder::new()
        .layer(TimeoutLayer::new(ms(1000)))
        .map_request(|request: Plain| request.until(after(30)))
        .layer(QueueLayer::new(1, 1))
        .service(sleeper());
    assert_eq!(outcome(&service, job(FOREVER, 500)).await, (Some(DeadlineExceeded), 30));
}

#[tokio::test(start_paused = true)]
async fn a_layer_below_erase_knows_nothing_of_the_one_above() {
    let backend = sleeper();
    let service = ServiceBuilder::new()
        .layer(QueueLayer::new(1, 1))
        .layer(TimeoutLayer::erase())
        .layer(QueueLayer::new(1, 1))
        .service(backend.clone());
    assert_eq!(outcome(&service, job(100, 10)).await, (Some(DeadlineExceeded), 10));
    sleep(ms(100)).await;
    assert_eq!((backend.time_left(), backend.seen()[0].finished), (vec![None], Some(100)));
}

#[tokio::test(start_paused = true)]
async fn an_inner_layers_shutdown_handle_counts_its_requests() {
    let shutdown = Shutdown::new();
    let service = ServiceBuilder::new()
        .layer(TimeoutLayer::new(ms(1000)))
        .layer(QueueLayer::new(1, 1).shutdown(&shutdown))
        .service_fn(async |_: Plain| {
            spawn(sleep(ms(70)));
            Ok::<_, BoxError>(())
        });
    assert_eq!(outcome(&service, within(500)).await, (None, 0));
    assert_eq!(timed(shutdown.drain(ms(1000))).await.1, 70);
}

#[tokio::test(start_paused = true)]
async fn the_signal_fires_for_a_hedges_loser_and_for_a_caller_who_left() {
    let (log, signals) = Log::pair();
    let started = tokio::time::Instant::now();
    let backend = service_fn(move |_: Plain| {
        let log = log.clone();
        async move {
            log.push(Cancellation::current());
            sleep(ms(if started.elapsed() == ms(10) { 1 } else { FOREVER })).await;
            Ok::<_, BoxError>(())
        }
    });
    let service = ServiceBuilder::new()
        .layer(QueueLayer::new(1, 1))
        .layer(HedgeLayer::new(retry_errors).delay(ms(10)))
        .layer(CircuitBreakerLayer::new(retry_errors))
        .layer(TimeoutLayer::new(ms(5000)))
        .service(backend);
    let reasons = || signals.take().iter().map(Cancellation::reason).collect::<Vec<_>>();

    assert_eq!(outcome(&service, within(1000)).await, (None, 11));
    assert_eq!(reasons(), [Some(CancelReason::CallerGone), None]);
    assert!(tokio::time::timeout(ms(5), service.oneshot(within(1000))).await.is_err());
    assert_eq!(reasons(), [Some(CancelReason::CallerGone)]);
}
