use std::io;

use futures_util::future::join_all;
use tokio::time::sleep;
use tower::{Layer, ServiceBuilder, ServiceExt, service_fn};
use tower_deadline::{ErrorKind::*, *};

use crate::kit::*;

type Echo = Backend<Batch<Plain>, BatchResponse<u64>>;

/// Answers each item with itself, and logs each batch.
fn echo(takes: impl Fn(usize) -> u64 + Send + Sync + 'static) -> (Echo, Log<Vec<u64>>) {
    let (log, batches) = Log::pair();
    let backend = Backend::new(move |n, batch: Batch<Plain>| {
        let items: Vec<u64> = batch.iter().map(|item| **item).collect();
        log.push(items.clone());
        (takes(n), Ok(BatchResponse::each(items)))
    });
    (backend, batches)
}

fn item(value: u64) -> Plain {
    WithDeadline::new(value)
}

#[tokio::test(start_paused = true)]
async fn the_batch_has_the_latest_deadline_and_each_caller_its_own() {
    let (backend, _) = echo(|_| 2000);
    let service = BatchLayer::new(3, ms(100)).layer(backend.clone());
    let [first, second, third] =
        [job(1, 1000), job(2, 3000), item(3)].map(|it| start(&service, it));
    assert_eq!(ended(first).await, (Some(DeadlineExceeded), 1000));
    for (call, expected) in [(second, 2), (third, 3)] {
        let (result, took) = call.await.unwrap();
        assert_eq!((result.unwrap(), took), (expected, 2000));
    }
    assert_eq!(backend.time_left(), [Some(3000)]);
}

#[tokio::test(start_paused = true)]
async fn a_member_with_no_deadline_takes_on_the_batchs() {
    let (backend, _) = echo(|_| 5000);
    let service = BatchLayer::new(2, ms(100)).layer(backend.clone());
    let ends =
        join_all([job(1, 1000), item(2), item(3), item(4)].map(|it| ended(start(&service, it))))
            .await;
    assert_eq!(
        ends,
        [
            (Some(DeadlineExceeded), 1000),
            (Some(DeadlineExceeded), 1000),
            (None, 5000),
            (None, 5000)
        ]
    );
    assert_eq!(backend.time_left(), [Some(1000), None]);
}

#[tokio::test(start_paused = true)]
async fn the_openers_task_deadline_does_not_leak_in() {
    let (backend, _) = echo(|_| 500);
    let service = BatchLayer::new(2, ms(100)).layer(backend.clone());
    let ends =
        tokio::join!(after(200).scope(outcome(&service, item(1))), outcome(&service, job(2, 900)));
    assert_eq!(ends, ((Some(DeadlineExceeded), 200), (None, 500)));
    assert_eq!(backend.time_left(), [Some(900)]);
}

#[tokio::test(start_paused = true)]
async fn members_that_left_count_toward_nothing() {
    let (backend, batches) = echo(|_| 0);
    let service = BatchLayer::new(3, ms(100)).layer(backend.clone());
    let [leaves, _stays] = [job(1, 9000), job(2, 5000)].map(|it| start(&service, it));
    leaves.abort();
    sleep(ms(10)).await;
    assert_eq!(outcome(&service, item(3)).await, (None, 90));
    assert_eq!((batches.take(), backend.time_left()), (vec![vec![2, 3]], vec![Some(4900)]));

    start(&service, item(4)).abort();
    sleep(ms(1000)).await;
    assert!(batches.take().is_empty(), "an empty batch is never sent");
}

#[tokio::test(start_paused = true)]
async fn a_member_that_expires_unpolled_is_not_sent() {
    let (backend, batches) = echo(|_| 0);
    let mut service = BatchLayer::new(5, ms(10)).layer(backend.ready_after(100));
    let unpolled = tower::Service::call(&mut service, job(1, 50));
    assert_eq!(outcome(&service, item(2)).await, (None, 100));
    assert_eq!(batches.take(), [[2]]);
    assert_eq!(kind(&unpolled.await), Some(DeadlineExceeded));
}

#[tokio::test(start_paused = true)]
async fn the_call_is_cancelled_when_the_last_member_leaves() {
    let (backend, _) = echo(|_| FOREVER);
    let service = BatchLayer::new(2, ms(100)).layer(backend.clone());
    for call in [item(1), item(2)].map(|it| start(&service, it)) {
        sleep(ms(10)).await;
        call.abort();
    }
    sleep(ms(10)).await;
    assert_eq!(backend.seen()[0].dropped, Some(20));
}

#[tokio::test(start_paused = true)]
async fn an_urgent_member_is_flushed_early_and_others_still_fill_batches() {
    let (backend, batches) = echo(|_| 100);
    let service = BatchLayer::new(10, ms(1000)).layer(backend);
    assert_eq!(outcome(&service, within(500)).await, (None, 150), "the very first");
    assert_eq!(outcome(&service, within(500)).await, (None, 400), "twice the learned time ahead");
    batches.take();
    let mut calls = Vec::new();
    for _ in 0..30 {
        calls.push(ended(start(&service, within(5000))));
        sleep(ms(90)).await;
    }
    assert!(join_all(calls).await.iter().all(|(error, _)| error.is_none()));
    assert_eq!(batches.take().iter().map(Vec::len).collect::<Vec<_>>(), [10, 10, 10]);
}

#[tokio::test(start_paused = true)]
async fn the_margin_is_a_floor_under_the_learned_lead() {
    let service = BatchLayer::new(10, ms(1000)).flush_margin(ms(300)).layer(echo(|_| 10).0);
    outcome(&service, unlimited()).await;
    assert_eq!(outcome(&service, within(500)).await, (None, 210));
}

#[tokio::test(start_paused = true)]
async fn early_flushing_follows_a_service_that_has_slowed() {
    let service = BatchLayer::new(10, ms(1000)).layer(echo(|n| if n < 5 { 10 } else { 200 }).0);
    let mut errors = Vec::new();
    for _ in 0..10 {
        errors.push(outcome(&service, within(500)).await.0.is_some());
    }
    assert_eq!(errors, [false, false, false, false, false, true, false, false, false, false]);
}

#[tokio::test(start_paused = true)]
async fn tiny_deadlines_do_not_shorten_the_learned_lead() {
    let service = BatchLayer::new(10, ms(1000)).layer(echo(|n| if n % 2 == 0 { 100 } else { 1 }).0);
    outcome(&service, unlimited()).await;
    for _ in 0..101 {
        outcome(&service, within(5)).await;
    }
    assert_eq!(outcome(&service, within(500)).await, (None, 400));
}

#[tokio::test(start_paused = true)]
async fn weights_never_exceed_the_size_except_for_one_item_alone() {
    let (backend, batches) = echo(|_| 0);
    let service =
        BatchLayer::new(10, ms(100)).weight(|item: &Plain| **item as usize).layer(backend);
    let ends = join_all([4, 5, 2, 25, 7, 3, 1].map(|it| ended(start(&service, item(it))))).await;
    assert_eq!(batches.take(), [vec![4, 5], vec![2], vec![25], vec![7, 3], vec![1]]);
    assert_eq!(ends, [0, 0, 0, 0, 0, 0, 100].map(|at| (None, at)));
}

#[tokio::test(start_paused = true)]
async fn partitions_are_apart_and_limited() {
    let (backend, batches) = echo(|_| 0);
    let service = BatchLayer::new(10, ms(100))
        .partition(|item: &Plain| **item / 10)
        .max_partitions(2)
        .layer(backend);
    let ends = join_all([11, 21, 31, 12].map(|it| ended(start(&service, item(it))))).await;
    assert_eq!(ends, [(None, 100), (None, 100), (Some(Overloaded), 0), (None, 100)]);
    let mut sent = batches.take();
    sent.sort();
    assert_eq!(sent, [vec![11, 12], vec![21]]);
    assert_eq!(outcome(&service, item(31)).await, (None, 100));
}

#[tokio::test(start_paused = true)]
async fn batches_in_flight_and_members_waiting_are_limited() {
    let (backend, _) = echo(|_| 100);
    let service = BatchLayer::new(2, ms(10)).max_in_flight(1).max_waiting(3).layer(backend.clone());
    let first = [1, 2].map(|it| start(&service, item(it)));
    sleep(ms(1)).await;
    let ends = join_all([3, 4, 5, 6].map(|it| ended(start(&service, item(it))))).await;
    assert_eq!(ends, [(None, 199), (None, 199), (None, 299), (Some(Overloaded), 0)]);
    assert_eq!(backend.starts(), [0, 100, 200]);
    drop(first);
}

#[tokio::test(start_paused = true)]
async fn every_member_learns_of_a_failure_and_the_next_batch_works() {
    let backend = Backend::new(|n, _: Batch<Plain>| {
        (
            0,
            match n {
                0 => Err(Error::new(Overloaded).into()),
                1 => Err(tonic::Status::not_found("gone").into()),
                2 => Err(io::Error::new(io::ErrorKind::StorageFull, "disk").into()),
                3 => Ok(BatchResponse::each([1])),
                4 => panic!("in the batch service"),
                5 => Ok(BatchResponse::results([Ok(1), Err("mine")])),
                6 => Ok(BatchResponse::all(9)),
                _ => Err(std::fmt::Error.into()),
            },
        )
    });
    let service = BatchLayer::new(2, ms(10)).layer(backend);
    let pair = async || join_all([1, 2].map(|it| service.clone().oneshot(item(it)))).await;
    let both =
        async |check: fn(BoxError)| pair().await.into_iter().for_each(|it| check(it.unwrap_err()));
    both(|error| assert_eq!(error.downcast::<Error>().unwrap().kind(), Overloaded)).await;
    both(|error| assert_eq!(error.downcast::<tonic::Status>().unwrap().message(), "gone")).await;
    both(|error| {
        let error = error.downcast::<io::Error>().unwrap();
        assert_eq!((error.kind(), &*error.to_string()), (io::ErrorKind::StorageFull, "disk"));
    })
    .await;
    both(|error| assert_eq!(error.to_string(), "a batch of 2 was answered with 1 results")).await;
    both(|error| assert!(error.to_string().contains("panicked"))).await;
    let shown = async || {
        pair().await.into_iter().map(|it| it.map_err(|it| it.to_string())).collect::<Vec<_>>()
    };
    assert_eq!(shown().await, [Ok(1), Err("mine".to_owned())]);
    assert_eq!(shown().await, [Ok(9), Ok(9)]);
    both(|error| assert!(error.source().unwrap().is::<std::fmt::Error>())).await;
}

#[tokio::test(start_paused = true)]
async fn callers_get_an_error_when_the_batch_service_is_dropped() {
    let hung =
        service_fn(|_: Batch<Plain>| std::future::pending::<Result<BatchResponse<()>, BoxError>>());
    let (buffer, worker) =
        tower::buffer::Buffer::pair(tower::limit::ConcurrencyLimit::new(hung, 0), 1);
    let worker = tokio::spawn(worker);
    let service = BatchLayer::new(1, ms(10)).layer(buffer);
    let calls = [1, 2, 3].map(|it| start(&service, item(it)));
    drop(service);
    sleep(ms(50)).await;
    worker.abort();
    for call in calls {
        let (result, took) = call.await.unwrap();
        assert_eq!((result.is_err(), took), (true, 50));
    }
}

#[test]
fn callers_get_an_error_when_the_batchs_runtime_is_dropped() {
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    let first = runtime();
    let mut service = BatchLayer::new(2, ms(FOREVER)).layer(echo(|_| 0).0);
    let call = {
        let _entered = first.enter();
        tower::Service::call(&mut service, item(1))
    };
    drop(first);
    assert!(runtime().block_on(call).unwrap_err().to_string().contains("dropped"));
}

#[tokio::test(start_paused = true)]
async fn the_other_layers_stack_below() {
    let backend = Backend::new(|n, _: Batch<Plain>| {
        (if n == 0 { FOREVER } else { 10 }, Ok(BatchResponse::all(())))
    });
    let service = ServiceBuilder::new()
        .layer(BatchLayer::new(1, ms(10)))
        .layer(QueueLayer::new(1, 1))
        .layer(RetryLayer::otlp().jitter(0.0))
        .layer(CircuitBreakerLayer::grpc())
        .layer(TimeoutLayer::new(ms(500)))
        .service(backend.clone());
    assert_eq!(outcome(&service, within(1000)).await, (None, 610));
    assert_eq!(backend.time_left(), [Some(500), Some(400)]);
}
