//! What a request costs in allocations, memory and timers.

use std::{
    convert::Infallible,
    future::{pending, poll_fn},
    pin::pin,
    sync::Arc,
    task::{Context, Poll, Wake, Waker},
    time::Duration,
};

use allocation_counter::measure;
use bytes::Bytes;
use futures_util::{FutureExt, stream};
use http::{Request, Response};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use tower::{Layer, Service, ServiceBuilder, ServiceExt, service_fn};
use tower_deadline::*;

const SECOND: Duration = Duration::from_secs(1);

fn request() -> Request<String> {
    let mut request = Request::default();
    request.set_deadline(Some(Deadline::after(10 * SECOND)));
    request
}

fn pending_once(_: Request<String>) -> impl Future<Output = Result<Response<()>, Infallible>> {
    let mut polled = false;
    poll_fn(move |_| {
        if std::mem::replace(&mut polled, true) {
            Poll::Ready(Ok(Response::default()))
        } else {
            Poll::Pending
        }
    })
}

async fn hang(_: Request<String>) -> Result<Response<String>, Infallible> {
    pending().await
}

/// The allocations of 1,000 requests, after one that makes the thread's timer.
fn allocations(mut service: impl Service<Request<String>>) -> u64 {
    let mut call = |request| {
        assert!(service.ready().now_or_never().is_some());
        let mut call = pin!(service.call(request));
        assert!((&mut call).now_or_never().is_none());
        assert!(call.now_or_never().is_some_and(|result| result.is_ok()));
    };
    call(request());
    let requests: Vec<_> = (0..1000).map(|_| request()).collect();
    measure(|| requests.into_iter().for_each(call)).count_total
}

#[tokio::test(start_paused = true)]
async fn the_fast_paths_allocate_nothing() {
    let inner = service_fn(pending_once);
    assert_eq!(allocations(TimeoutLayer::new(SECOND).layer(inner)), 0);
    assert_eq!(allocations(TimeoutLayer::new(60 * SECOND).layer(inner)), 0);
    assert_eq!(allocations(QueueLayer::new(1, 1).layer(inner)), 0);
    assert_eq!(allocations(CircuitBreakerLayer::http().layer(inner)), 0);
    assert!(
        allocations(RetryLayer::http().layer(inner)) >= 1000,
        "the counter works: a retry keeps a copy"
    );
}

/// How many clones of its waker a pending call has left with timers.
fn timers(mut service: impl Service<Request<String>>) -> usize {
    struct Counted;
    impl Wake for Counted {
        fn wake(self: Arc<Self>) {}
    }
    let counted = Arc::new(Counted);
    let waker = Waker::from(counted.clone());
    assert!(service.ready().now_or_never().is_some());
    let mut call = pin!(service.call(request()));
    assert!(call.as_mut().poll(&mut Context::from_waker(&waker)).is_pending());
    Arc::strong_count(&counted) - 2
}

#[tokio::test(start_paused = true)]
async fn a_stack_arms_one_timer_unless_an_inner_limit_is_shorter() {
    let stack = |inner_limit| {
        ServiceBuilder::new()
            .layer(ReceiverDeadlineLayer::new().timeout(2 * SECOND))
            .layer(QueueLayer::new(1, 1))
            .layer(RetryLayer::http())
            .layer(CircuitBreakerLayer::http())
            .layer(TimeoutLayer::new(inner_limit))
            .layer(SenderDeadlineLayer::new())
            .service_fn(hang)
    };
    let one = timers(TimeoutLayer::new(SECOND).layer(service_fn(hang)));
    assert!(one > 0);
    assert_eq!(
        [timers(stack(2 * SECOND)), timers(stack(3 * SECOND)), timers(stack(SECOND))],
        [one, one, 2 * one]
    );
}

#[test]
fn a_timer_left_by_one_runtime_is_not_used_in_another() {
    let runtime = || {
        tokio::runtime::Builder::new_current_thread()
            .enable_time()
            .start_paused(true)
            .build()
            .unwrap()
    };
    let (first, second) = (runtime(), runtime());
    let leave_a_timer = async || {
        assert_eq!(allocations(TimeoutLayer::new(SECOND).layer(service_fn(pending_once))), 0)
    };
    let time_out = async || {
        let start = tokio::time::Instant::now();
        let call = TimeoutLayer::new(2 * SECOND).layer(service_fn(hang)).oneshot(request());
        assert!(tokio::time::timeout(5 * SECOND, call).await.unwrap().is_err());
        assert_eq!(start.elapsed(), 2 * SECOND);
    };
    first.block_on(leave_a_timer());
    second.block_on(time_out());
    second.block_on(leave_a_timer());
    drop(second);
    first.block_on(time_out());
}

/// Bytes for each waiter beyond its request, after every other one has left from the middle.
fn waiter_size(count: usize) -> u64 {
    let mut service = QueueLayer::new(1, count).layer(service_fn(hang));
    let requests: Vec<_> = (0..=count).map(|_| request()).collect();
    let peak = measure(|| {
        let mut waiters = Vec::with_capacity(requests.len());
        for request in requests {
            let mut waiter = Box::pin(service.call(request));
            assert!((&mut waiter).now_or_never().is_none());
            waiters.push(Some(waiter));
        }
        for index in (1..count).step_by(2) {
            waiters[index] = None;
            waiters[index] = Some(Box::pin(service.call(request())));
        }
    });
    peak.bytes_max / count as u64 - size_of::<Request<String>>() as u64
}

#[tokio::test(start_paused = true)]
async fn a_waiter_costs_under_a_kibibyte_however_many_there_are() {
    let (few, many) = (waiter_size(10_000), waiter_size(100_000));
    println!("a waiter costs {few} bytes at 10,000, and {many} at 100,000");
    assert!(few < 1024 && many < 1024 && 2 * many <= 3 * few);
}

#[tokio::test(start_paused = true)]
async fn a_replay_holds_no_more_than_its_limit() {
    const LIMIT: usize = 1 << 20;
    // Tiny frames would cost more to list than they hold, and each slice pins a whole buffer.
    for (frame, buffer, frames) in [(1, 1, 2 * LIMIT), (1000, 64_000, 3000), (64_000, 64_000, 1000)]
    {
        let piece =
            move |_| Ok::<_, Infallible>(Frame::data(Bytes::from(vec![0; buffer]).slice(..frame)));
        let server = service_fn(async |request: Request<ReplayBody>| {
            let (mut body, mut received) = (request.into_body(), 0);
            while let Some(frame) = body.frame().await {
                received += frame?.into_data().unwrap().len();
            }
            Ok::<_, BoxError>(Response::new(received))
        });
        let call = RetryLayer::http().replay_limit(LIMIT).layer(server);
        let call =
            call.oneshot(Request::new(StreamBody::new(stream::iter((0..frames).map(piece)))));
        let peak = measure(|| {
            assert_eq!(call.now_or_never().unwrap().unwrap().into_body(), frame * frames)
        })
        .bytes_max;
        // This counter sees a buffer that grows as two, the old one and the new.
        assert!(peak < (2 * LIMIT + 2 * buffer) as u64, "{peak}");
    }
}
