//! What a request costs in allocations, memory and timers.

use std::{
    convert::Infallible,
    future::pending,
    pin::{Pin, pin},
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
use tower::{Layer, Service, ServiceBuilder, ServiceExt, service_fn, util::MapResponseLayer};
use tower_deadline::*;

const SECOND: Duration = Duration::from_secs(1);

fn request() -> Request<String> {
    let mut request = Request::default();
    request.set_deadline(Some(Deadline::after(10 * SECOND)));
    request
}

/// Answers at once, or at its second poll.
#[derive(Clone)]
struct Inner(bool);

impl Service<Request<String>> for Inner {
    type Response = Response<()>;
    type Error = Infallible;
    type Future = Self;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, _: Request<String>) -> Self {
        self.clone()
    }
}

impl Future for Inner {
    type Output = Result<Response<()>, Infallible>;

    fn poll(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Self::Output> {
        if std::mem::take(&mut self.0) {
            Poll::Pending
        } else {
            Poll::Ready(Ok(Response::default()))
        }
    }
}

async fn hang(_: Request<String>) -> Result<Response<String>, Infallible> {
    pending().await
}

/// The allocations of one request that is answered at once, and of one that has to wait.
/// The few that a queue times are left out by the rounding.
fn allocations<L: Layer<Inner, Service: Service<Request<String>>>>(layer: L) -> [u64; 2] {
    [false, true].map(|waits| {
        let mut service = layer.layer(Inner(waits));
        let mut call = |request| {
            assert!(service.ready().now_or_never().is_some());
            let mut call = pin!(service.call(request));
            assert!(!waits || (&mut call).now_or_never().is_none());
            assert!(call.now_or_never().is_some_and(|result| result.is_ok()));
        };
        call(request());
        let requests: Vec<_> = (0..1000).map(|_| request()).collect();
        measure(|| requests.into_iter().for_each(call)).count_total / 1000
    })
}

#[tokio::test(start_paused = true)]
async fn a_layer_allocates_its_context_and_for_work_that_waits_its_timer() {
    assert_eq!(allocations(TimeoutLayer::new(SECOND)), [1, 3]);
    assert_eq!(allocations(TimeoutLayer::new(60 * SECOND)), [1, 3]);
    assert_eq!(allocations(QueueLayer::new(1, 1)), [1, 3]);
}

#[tokio::test(start_paused = true)]
async fn a_layer_that_narrows_nothing_allocates_nothing() {
    let outer = || TimeoutLayer::new(SECOND);
    let inner = (QueueLayer::new(1, 1), QueueLayer::adaptive(), TimeoutLayer::new(2 * SECOND));
    assert_eq!(allocations((outer(), inner)), allocations(outer()));
}

#[tokio::test(start_paused = true)]
async fn the_readmes_layers_allocate_a_record_and_a_timer() {
    let layers = (ReceiverDeadlineLayer::new().timeout(SECOND), QueueLayer::adaptive());
    assert_eq!(
        allocations((layers, MapResponseLayer::new(|it: Response<()>| it.map(|()| String::new())))),
        [1, 3]
    );
}

#[test]
fn a_request_that_starts_its_successor_leaves_nothing_behind() {
    fn serve(left: u32, last: tokio::sync::mpsc::Sender<()>) {
        let handler = service_fn(move |_| {
            (left > 0).then(|| serve(left - 1, last.clone()));
            std::future::ready(Ok::<_, Infallible>(Response::new(String::new())))
        });
        let call = ReceiverDeadlineLayer::new().layer(handler).oneshot(Request::new(()));
        spawn(Deadline::after(3600 * SECOND).scope(call));
    }
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    let run = async {
        let (last, mut ended) = tokio::sync::mpsc::channel(1);
        serve(30_000, last);
        ended.recv().await;
    };
    let peak = measure(|| runtime.block_on(run)).bytes_max;
    assert!(peak < 50_000, "{peak}");
}

#[test]
fn a_job_that_starts_its_successor_leaves_nothing_behind() {
    type Last = tokio::sync::oneshot::Sender<Cancellation>;
    fn job(left: u32, queue: Option<QueueLayer>, last: Last) {
        if left == 0 {
            return last.send(Cancellation::current()).unwrap();
        }
        let Some(queue) = queue else {
            return drop(spawn(Priority::Low.scope(async move { job(left - 1, None, last) })));
        };
        let next = queue.clone().layer(service_fn(move |last: WithDeadline<Last>| {
            job(left - 1, Some(queue.clone()), last.into_inner());
            std::future::ready(Ok::<_, Infallible>(()))
        }));
        spawn(next.oneshot(WithDeadline::new(last)));
    }
    for queue in [None, Some(QueueLayer::new(10, 10))] {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        let run = async {
            let (last, cancellation) = tokio::sync::oneshot::channel();
            job(100_000, queue, last);
            assert!(!cancellation.await.unwrap().is_cancelled());
        };
        let peak = measure(|| runtime.block_on(run)).bytes_max;
        assert!(peak < 50_000, "{peak}");
    }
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

#[cfg(target_os = "linux")]
#[test]
fn a_dropped_runtime_leaves_no_descriptor_open() {
    // No other test in this program opens one.
    let open = || std::fs::read_dir("/proc/self/fd").unwrap().count();
    let serve_one = || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let service = TimeoutLayer::new(SECOND).layer(service_fn(async |_| {
            tokio::task::yield_now().await;
            Ok::<_, Infallible>(Cancellation::current())
        }));
        runtime.block_on(service.oneshot(request())).unwrap()
    };
    // tokio keeps one pair for signals, for the life of the process.
    drop(tokio::runtime::Builder::new_current_thread().enable_all().build());
    let before = open();
    let _kept = serve_one();
    assert_eq!(open(), before);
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

#[test]
fn batchers_in_a_row_hold_each_shutdown_ticket_once() {
    type Stage = tower::util::BoxCloneSyncService<WithDeadline<()>, (), BoxError>;
    fn stage(layer: BatchLayer<WithDeadline<()>>, next: Stage) -> Stage {
        Stage::new(layer.layer(service_fn(move |batch: Batch<WithDeadline<()>>| {
            let calls = Vec::from_iter(batch.into_iter().map(|it| next.clone().oneshot(it)));
            futures_util::future::try_join_all(calls).map(|it| it.map(|_| BatchResponse::all(())))
        })))
    }
    let peak = |shutdown: Option<Shutdown>| {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        let layer = || BatchLayer::new(200, SECOND);
        let sink = Stage::new(service_fn(async |_| Ok(())));
        let first = shutdown.iter().fold(layer(), BatchLayer::shutdown);
        let service = stage(first, stage(layer(), stage(layer(), sink)));
        let calls = (0..200).map(|_| service.clone().oneshot(WithDeadline::new(())));
        measure(|| drop(runtime.block_on(futures_util::future::try_join_all(calls)).unwrap()))
            .bytes_max
    };
    let (with, without) = (peak(Some(Shutdown::new())), peak(None));
    assert!(with < 2 * without, "{with}, {without}");
}
