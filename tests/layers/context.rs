//! A call's context is its own: wherever its future is kept, whoever polls it, and however late.

use std::{
    future::{pending, poll_fn},
    sync::mpsc,
    task::Poll,
    thread,
    time::Duration,
};

use axum::{Router, routing};
use futures_util::{FutureExt, future::BoxFuture};
use http::{Request, Response};
use http_body_util::BodyExt;
use tokio::{
    runtime::Builder,
    sync::oneshot,
    time::{sleep, timeout},
};
use tower::{Layer, Service, ServiceBuilder, ServiceExt, service_fn};
use tower_deadline::{ErrorKind::*, *};

use crate::kit::*;

/// Runs `work` as the handler of a request that has `allowed` milliseconds.
async fn handling<T>(allowed: u64, work: impl Future<Output = T>) -> Result<T, BoxError> {
    let mut work = Some(work.map(Ok::<_, BoxError>));
    let handler = service_fn(|_| work.take().unwrap());
    TimeoutLayer::new(ms(allowed)).layer(handler).oneshot(unlimited()).await
}

fn call_now<S: Service<Req>, Req>(mut service: S, request: Req) -> S::Future {
    assert!(service.ready().now_or_never().is_some());
    service.call(request)
}

#[tokio::test(start_paused = true)]
async fn two_versions_of_the_crate_leave_nothing_behind_for_the_next_request() {
    for limit in [50, 60_000] {
        let other = twin::TimeoutLayer::new(ms(60_000)).layer(service_fn(|_| async { ok() }));
        TimeoutLayer::new(ms(limit)).layer(other).oneshot(get(&[])).await.unwrap();
        let queue = QueueLayer::new(1, 1).layer(sleeper());
        assert_eq!(outcome(&queue, job(20_000, 1000)).await, (Some(DeadlineExceeded), 1000));
    }
}

#[test]
fn a_runtime_that_is_not_driven_holds_up_no_timeout_on_another() {
    let (done, finished) = mpsc::channel();
    thread::spawn(move || {
        let runtime = || Builder::new_current_thread().enable_time().build().unwrap();
        let (first, second) = (runtime(), runtime());
        let hung = TimeoutLayer::new(ms(100)).layer(service_fn(|_| pending::<Result<(), Error>>()));
        let mut moved = hung.clone().oneshot(unlimited());
        first.block_on(async { assert!((&mut moved).now_or_never().is_none()) });
        first.block_on(handling(50, tokio::task::yield_now())).unwrap();
        let kinds = second.block_on(async {
            assert!((&mut moved).now_or_never().is_none());
            let (moved, fresh) = tokio::join!(moved, hung.oneshot(unlimited()));
            [kind(&moved), kind(&fresh)]
        });
        done.send(kinds).unwrap();
    });
    assert_eq!(finished.recv_timeout(Duration::from_secs(20)), Ok([Some(Timeout); 2]));
}

#[tokio::test(start_paused = true)]
async fn a_call_that_outlives_the_layer_around_it_still_ends_in_time() {
    for outer in [50, 100, 1000] {
        let mut stored = None;
        let handler = async {
            let mut call = call_now(TimeoutLayer::new(ms(100)).layer(sleeper()), job(FOREVER, 900));
            assert!(poll_fn(|cx| Poll::Ready(call.poll_unpin(cx))).await.is_pending());
            stored = Some(call);
        };
        handling(outer, handler).await.unwrap();
        // Only a wake-up that the first poll asked for can end this wait.
        let mut is_woken = false;
        let woken = poll_fn(|_| match std::mem::replace(&mut is_woken, true) {
            true => Poll::Ready(()),
            false => Poll::Pending,
        });
        assert_eq!(timed(timeout(ms(5000), woken)).await.1, outer.min(100));
        assert_eq!(timed(stored.unwrap()).await.1, 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_shared_call_takes_nothing_from_the_request_that_polls_it() {
    let (log, signals) = Log::pair();
    let fetch = TimeoutLayer::new(ms(5000)).layer(service_fn(move |_| {
        let log = log.clone();
        async move {
            log.push(Cancellation::current());
            sleep(ms(200)).await;
            Ok::<_, BoxError>(Deadline::current())
        }
    }));
    let own = after(5000);
    let token = call_now(fetch, unlimited()).map(Result::ok).shared();
    assert_eq!(kind(&after(10).scope(handling(10, token.clone())).await), Some(DeadlineExceeded));
    assert_eq!(handling(10_000, token).await.unwrap(), Some(Some(own)));
    assert_eq!(signals.take()[0].reason(), None);
}

#[tokio::test(start_paused = true)]
async fn a_request_that_joins_an_inherited_call_does_not_shorten_its_retries() {
    let backend = Backend::new(|n, _| (20, if n == 0 { Err("once".into()) } else { Ok(()) }));
    let client = RetryLayer::new(retry_errors).jitter(0.0).layer(backend);
    let call = after(10_000).sync_scope(|| Deadline::inherit(client.oneshot(unlimited())));
    let mut shared = call.map(|result| result.is_ok()).shared();
    assert!(after(50).scope(&mut shared).now_or_never().is_none());
    assert_eq!(kind(&handling(50, shared.clone()).await), Some(Timeout));
    assert_eq!(timed(shared).await, (true, 90));
}

#[tokio::test(start_paused = true)]
async fn a_scope_around_a_call_reaches_every_layer_of_it() {
    let backend = service_fn(async |_: Plain| Err::<(), _>("failed"));
    let client = ServiceBuilder::new()
        .layer(QueueLayer::new(1, 1))
        .layer(RetryLayer::new(retry_errors).jitter(0.0))
        .service(backend);
    let (result, took) = timed(after(150).scope(call_now(client, unlimited()))).await;
    assert_eq!((result.unwrap_err().to_string(), took), ("failed".to_owned(), 100));
}

#[tokio::test(start_paused = true)]
async fn a_call_that_is_spawned_keeps_its_requests_shutdown_and_signal() {
    for (leaves, reason) in [(FOREVER, None), (5, Some(CancelReason::CallerGone))] {
        let (shutdown, (log, reasons)) = (Shutdown::new(), Log::pair());
        let client = TimeoutLayer::default().shutdown(&shutdown).layer(service_fn(move |_| {
            let log = log.clone();
            async move {
                sleep(ms(1000)).await;
                log.push(Cancellation::current().reason());
                Ok::<_, BoxError>(())
            }
        }));
        let server = QueueLayer::new(1, 1).shutdown(&shutdown).layer(service_fn(move |_| {
            tokio::spawn(call_now(client.clone(), unlimited()));
            sleep(ms(10)).map(Ok::<_, BoxError>)
        }));
        let (_, spent) = timed(timeout(ms(leaves), server.oneshot(unlimited()))).await;
        let (drained, took) = timed(shutdown.drain(ms(5000))).await;
        assert_eq!((drained.finished(), spent + took, reasons.take()), (1, 1000, vec![reason]));
    }
}

#[tokio::test(start_paused = true)]
async fn each_shutdown_that_accepted_a_request_waits_for_it_and_can_stop_it() {
    let (outer, inner) = (Shutdown::new(), Shutdown::new());
    let service = ServiceBuilder::new()
        .layer(TimeoutLayer::default().shutdown(&outer))
        .layer(QueueLayer::new(1, 1).shutdown(&inner).background(drop))
        .service(sleeper());
    assert_eq!(outcome(&service, WithDeadline::new(FOREVER)).await, (None, 0));
    let (first, second) = tokio::join!(timed(outer.drain(ms(100))), timed(inner.drain(ms(500))));
    assert_eq!((first.0.dropped(), first.1, second.0.finished(), second.1), (1, 100, 1, 100));
}

#[tokio::test(start_paused = true)]
async fn run_to_end_spares_the_handler_and_not_the_calls_that_it_makes() {
    let backend = Backend::<_, Response<String>>::taking(60_000);
    let client = QueueLayer::new(1, 1).layer(backend.clone());
    let forward = service_fn(move |request: Request<String>| client.clone().oneshot(request));
    let receiver = ReceiverDeadlineLayer::new().timeout(ms(100)).run_to_end(true);
    assert_eq!(receiver.layer(forward).oneshot(get(&[])).await.unwrap().status(), 504);
    sleep(ms(1)).await;
    assert_eq!(backend.seen()[0].dropped, Some(100));

    let (log, finished) = Log::pair();
    let handler = async move || {
        sleep(ms(300)).await;
        log.push(())
    };
    let queue = ServiceBuilder::new().layer(ErrorResponseLayer::new()).layer(QueueLayer::new(1, 1));
    let app = Router::new().route("/", routing::get(handler).layer(queue)).layer(receiver);
    assert_eq!(app.oneshot(get(&[])).await.unwrap().status(), 504);
    sleep(ms(201)).await;
    assert_eq!(finished.take().len(), 1);
}

/// Starts a call of 10 ms when it is dropped, and logs whether that succeeded.
struct Rollback(Log<bool>);

impl Drop for Rollback {
    fn drop(&mut self) {
        let log = self.0.clone();
        spawn(async move {
            let result = TimeoutLayer::default().layer(sleeper()).oneshot(WithDeadline::new(10));
            log.push(result.await.is_ok() && !Cancellation::current().is_cancelled());
        });
    }
}

fn rolling_back(log: &Log<bool>) -> BoxFuture<'static, Result<Response<String>, BoxError>> {
    let rollback = Rollback(log.clone());
    pending().map(move |()| (drop(rollback), ok()).1).boxed()
}

#[tokio::test(start_paused = true)]
async fn a_destructor_starts_work_with_no_deadline_that_a_shutdown_waits_for() {
    let (log, rolled_back) = Log::pair();
    let shared = &log;
    let handler = service_fn(|_: Request<String>| rolling_back(shared));
    let shutdown = Shutdown::new();
    let limit = TimeoutLayer::new(ms(100)).shutdown(&shutdown);
    limit.layer(handler).oneshot(get(&[])).await.unwrap_err();
    limit.layer(QueueLayer::new(1, 1).layer(handler)).oneshot(get(&[])).await.unwrap_err();
    let left = after(1).scope(timeout(ms(5), limit.layer(handler).oneshot(get(&[]))));
    drop(left.await);
    assert_eq!(timed(shutdown.drain(ms(1000))).await.1, 10);
    assert_eq!(rolled_back.take(), [true; 3]);

    let streaming = service_fn(move |_| {
        let rollback = Rollback(log.clone());
        let body = paced(FOREVER, [data("x")]).map_frame(move |frame| (&rollback, frame).1);
        async { Ok::<_, BoxError>(Response::new(body)) }
    });
    let proxy = ReceiverDeadlineLayer::new().layer(streaming);
    let response = proxy.oneshot(get(&[("x-request-timeout-ms", "100")])).await.unwrap();
    after(0).scope(response.into_body().collect()).await.unwrap_err();
    sleep(ms(11)).await;
    assert_eq!(rolled_back.take(), [true]);
}

/// Spawns its successor from inside a scope, so that each context descends from the one before.
fn relay(left: u32, done: oneshot::Sender<Cancellation>) {
    after(FOREVER).sync_scope(|| match left {
        0 => drop(done.send(Cancellation::current())),
        _ => drop(spawn(async move { relay(left - 1, done) })),
    });
}

#[tokio::test(start_paused = true)]
async fn a_long_chain_of_contexts_does_not_overflow_the_stack() {
    let (done, last) = oneshot::channel();
    relay(100_000, done);
    assert_eq!(last.await.unwrap().reason(), None);
}

#[test]
fn futures_are_unpin_where_their_inner_futures_are() {
    fn is_unpin<S: Service<Request<String>, Future: Unpin>>(_: S) {}
    let inner = || service_fn(|_| std::future::ready(ok()));
    is_unpin(ReceiverDeadlineLayer::new().layer(QueueLayer::new(1, 1).layer(inner())));
    is_unpin(RetryLayer::http().layer(HedgeLayer::http().layer(inner())));
    let timed = TimeoutLayer::default().layer(SenderDeadlineLayer::new().layer(inner()));
    is_unpin(ErrorResponseLayer::new().layer(CircuitBreakerLayer::http().layer(timed)));
}

#[tokio::test(start_paused = true)]
async fn run_to_end_reaches_a_queue_through_a_buffer_and_through_async_middleware() {
    let handler = Backend::<_, Response<String>>::taking(300);
    let queue = QueueLayer::new(2, 1).layer(handler.clone());
    let receiver = ReceiverDeadlineLayer::new().timeout(ms(100)).run_to_end(true);
    let buffered = ServiceBuilder::new().layer(&receiver).buffer(1).service(queue.clone());
    let filtered =
        tower::filter::AsyncFilter::new(queue, async |request| Ok::<_, BoxError>(request));
    let _ = tokio::join!(buffered.oneshot(get(&[])), receiver.layer(filtered).oneshot(get(&[])));
    sleep(ms(201)).await;
    assert_eq!(Vec::from_iter(handler.seen().iter().map(|it| it.finished)), [Some(300); 2]);

    let backend = Backend::<_, Response<String>>::taking(60_000);
    let client = QueueLayer::new(1, 1).layer(backend.clone());
    let forward = service_fn(move |request| call_now(client.clone(), request));
    receiver.layer(forward).oneshot(get(&[])).await.unwrap();
    sleep(ms(1)).await;
    assert_eq!(backend.seen()[0].dropped, Some(100));
}

#[tokio::test(start_paused = true)]
async fn acceptance_crosses_a_buffer() {
    let shutdown = Shutdown::new();
    let service = ServiceBuilder::new()
        .layer(TimeoutLayer::default().shutdown(&shutdown))
        .buffer(1)
        .layer(QueueLayer::new(1, 1))
        .service_fn(async |_: Plain| Ok::<_, BoxError>(spawn(sleep(ms(1000)))));
    service.oneshot(unlimited()).await.unwrap();
    let (drained, took) = timed(shutdown.drain(ms(5000))).await;
    assert_eq!((drained.finished(), took), (1, 1000));
}

#[tokio::test(start_paused = true)]
async fn a_cached_call_that_nobody_awaits_keeps_no_shutdown_waiting() {
    let shutdown = Shutdown::new();
    let client = TimeoutLayer::default().shutdown(&shutdown).layer(sleeper());
    let cached = Deadline::ignore(client.oneshot(WithDeadline::new(200))).map(Result::ok).shared();
    let handler = service_fn(|_| cached.clone().map(Ok::<_, BoxError>));
    TimeoutLayer::new(ms(10))
        .shutdown(&shutdown)
        .layer(handler)
        .oneshot(unlimited())
        .await
        .unwrap_err();
    assert_eq!(timed(shutdown.drain(ms(5000))).await.1, 0);
}

#[tokio::test(start_paused = true)]
async fn callers_who_poll_late_open_no_circuit() {
    let service = CircuitBreakerLayer::new(retry_errors)
        .min_calls(1)
        .layer(TimeoutLayer::new(ms(100)).layer(sleeper()));
    let late = call_now(service.clone(), unlimited());
    sleep(ms(200)).await;
    assert_eq!(kind(&late.await), Some(Timeout));
    assert_eq!(outcome(&service, unlimited()).await.0, None);
}

#[tokio::test(start_paused = true)]
async fn neither_a_hedge_nor_a_handlers_body_starts_after_the_deadline() {
    let backend = Backend::new(|_, _| (0, answer(503, &[("retry-after", "1")])));
    let mut call =
        call_now(HedgeLayer::http().layer(backend.clone()), get(&[("grpc-timeout", "2S")]));
    assert!((&mut call).now_or_never().is_none());
    let streaming = service_fn(async |_| {
        let work = futures_util::stream::poll_fn(|_| -> Poll<Option<Result<_, BoxError>>> {
            panic!("started")
        });
        Ok::<_, BoxError>(Response::new(http_body_util::StreamBody::new(work)))
    });
    let response =
        ReceiverDeadlineLayer::new().layer(streaming).oneshot(get(&[("grpc-timeout", "2S")])).await;
    sleep(ms(5000)).await;
    assert_eq!((kind(&call.await), backend.starts()), (Some(DeadlineExceeded), vec![0]));
    assert_eq!(kind(&response.unwrap().into_body().collect().await), Some(DeadlineExceeded));
}

#[tokio::test(start_paused = true)]
async fn a_drivers_call_keeps_the_deadline_that_it_was_begun_with() {
    let mut call = outbound::Outbound::new("driver").begin().unwrap();
    let shared = async move { call.run(sleep(ms(200))).await.is_ok() }.shared();
    assert_eq!(kind(&handling(10, shared.clone()).await), Some(Timeout));
    assert!(shared.await);
}

#[test]
fn a_runtime_that_polls_a_shared_call_and_goes_idle_does_not_take_its_timer() {
    let runtime = || Builder::new_current_thread().enable_time().build().unwrap();
    let (awaiting, idle) = (runtime(), runtime());
    let hung = TimeoutLayer::new(ms(100)).layer(service_fn(|_| pending::<Result<(), Error>>()));
    let shared = hung.oneshot(unlimited()).map(|result| kind(&result)).shared();
    let task = awaiting.spawn(shared.clone());
    awaiting.block_on(tokio::task::yield_now());
    idle.block_on(async { shared.now_or_never() });
    let ended = awaiting.block_on(async { timeout(ms(20_000), task).await });
    assert_eq!(ended.unwrap().unwrap(), Some(Timeout));
}

#[tokio::test(start_paused = true)]
async fn a_scope_borrows_a_future_no_longer_than_it_is_used() {
    let mut work = Box::pin(sleep(ms(10)));
    let mut scoped = after(5).scope(&mut work);
    assert!((&mut scoped).now_or_never().is_none());
    work.await;

    let route = ErrorResponseLayer::new().layer(
        TimeoutLayer::default().layer(service_fn(|_| pending::<Result<Response<String>, Error>>())),
    );
    assert_eq!(timed(after(100).scope(call_now(route, get(&[])))).await.1, 100);
}

#[tokio::test(start_paused = true)]
async fn calls_that_have_ended_leave_no_timer_for_a_paused_clock_to_jump_to() {
    let service = TimeoutLayer::new(ms(FOREVER)).layer(sleeper());
    let deadlines =
        [0, 1, 2].map(|it| Deadline::after(ms(1000) + std::time::Duration::from_nanos(it)));
    for deadline in deadlines {
        assert_eq!(outcome(&service, WithDeadline::new(1).until(deadline)).await, (None, 1));
    }
    let (send, received) = oneshot::channel();
    std::thread::spawn(move || {
        std::thread::sleep(ms(20));
        send.send(())
    });
    assert_eq!(timed(received).await.1, 0);
}
