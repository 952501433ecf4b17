use futures_util::future::join_all;
use tokio::time::sleep;
use tower::{Layer, ServiceExt};
use tower_deadline::{ErrorKind::*, *};

use crate::kit::*;

fn open_ended(takes: u64) -> Plain {
    WithDeadline::new(takes)
}

async fn teach(queue: &QueueLayer, takes: u64, calls: usize) {
    for _ in 0..calls {
        queue.layer(sleeper()).oneshot(open_ended(takes)).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_full_queue_refuses_at_once() {
    let queue = QueueLayer::new(2, 1);
    let service = queue.layer(sleeper());
    let calls = [100, 100, 100].map(|takes| start(&service, open_ended(takes)));
    assert_eq!((queue.in_flight(), queue.depth()), (2, 1));
    let (refused, took) = timed(service.oneshot(unlimited())).await;
    assert_eq!((kind(&refused), took), (Some(Overloaded), 0));
    assert_eq!(refused.unwrap_err().to_string(), "`queue` is full (capacity is 1)");
    assert_eq!(join_all(calls.map(ended)).await, [(None, 100), (None, 100), (None, 200)]);
    assert_eq!((queue.in_flight(), queue.depth()), (0, 0));
}

#[tokio::test(start_paused = true)]
async fn without_fail_fast_callers_wait_in_order_until_their_deadlines() {
    for capacity in [0, 1] {
        let service = QueueLayer::new(1, capacity).fail_fast(false).layer(sleeper());
        let requests = [
            open_ended(100),
            open_ended(100),
            job(100, 1000),
            job(1, 150),
            open_ended(3_600_000),
            open_ended(1),
        ];
        let ends = join_all(requests.map(|request| ended(start(&service, request)))).await;
        let expected = [
            (None, 100),
            (None, 200),
            (None, 300),
            (Some(DeadlineExceeded), 150),
            (None, 3_600_300),
            (None, 3_600_301),
        ];
        assert_eq!(ends, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn blocked_callers_are_limited() {
    let service = QueueLayer::new(1, 1).fail_fast(false).max_blocked(2).layer(sleeper());
    let ends = join_all([10; 5].map(|takes| ended(start(&service, open_ended(takes))))).await;
    assert_eq!(ends, [(None, 10), (None, 20), (None, 30), (None, 40), (Some(Overloaded), 0)]);
}

#[tokio::test(start_paused = true)]
async fn a_waiter_leaves_the_middle_of_the_line_at_once() {
    let (queue, backend) = (QueueLayer::new(1, 4), sleeper());
    let service = queue.layer(backend.clone());
    let [_running, _first, expires, cancelled, last] =
        [open_ended(100), open_ended(10), job(1, 30), open_ended(1), open_ended(10)]
            .map(|it| start(&service, it));
    assert_eq!(ended(expires).await, (Some(DeadlineExceeded), 30));
    assert_eq!(queue.depth(), 3);
    cancelled.abort();
    sleep(ms(1)).await;
    assert_eq!(queue.depth(), 2);
    assert_eq!(ended(last).await, (None, 120));
    assert_eq!(backend.starts(), [0, 100, 110]);
}

#[tokio::test(start_paused = true)]
async fn a_granted_slot_that_is_never_picked_up_goes_to_the_next() {
    let mut service = QueueLayer::new(1, 2).layer(sleeper());
    let running = start(&service, open_ended(10));
    let unpolled = tower::Service::call(&mut service, open_ended(10));
    let next = start(&service, open_ended(10));
    running.await.unwrap().0.unwrap();
    drop(unpolled);
    assert_eq!(ended(next).await, (None, 20));
}

#[tokio::test(start_paused = true)]
async fn a_waiter_that_cannot_finish_is_passed_over_only_for_one_that_can() {
    let queue = QueueLayer::new(1, 10);
    teach(&queue, 100, 5).await;
    let service = queue.layer(sleeper());
    let ends = join_all(
        [open_ended(100), job(100, 150), job(100, 1000)].map(|it| ended(start(&service, it))),
    )
    .await;
    assert_eq!(ends, [(None, 100), (Some(InsufficientTime), 100), (None, 200)]);

    let ends = join_all([open_ended(100), job(20, 150)].map(|it| ended(start(&service, it)))).await;
    assert_eq!(ends, [(None, 100), (None, 120)], "a slot never idles");
}

#[tokio::test(start_paused = true)]
async fn cancelled_work_and_tiny_deadlines_leave_the_estimate_alone() {
    let queue = QueueLayer::new(1, 10);
    teach(&queue, 100, 10).await;
    let service = queue.layer(sleeper());
    for _ in 0..200 {
        assert_eq!(outcome(&service, job(100, 5)).await, (Some(DeadlineExceeded), 5));
        assert_eq!(outcome(&service, job(1, 5)).await, (None, 1));
        let _ = tokio::time::timeout(ms(1000), service.clone().oneshot(open_ended(FOREVER))).await;
    }
    assert_eq!(queue.estimate(), Some(ms(100)));
    teach(&queue, 10, 100).await;
    assert_eq!(queue.estimate().unwrap().as_millis(), 10, "it follows a recovery");
}

#[tokio::test(start_paused = true)]
async fn newest_first_applies_while_a_backlog_stands() {
    let queue = QueueLayer::new(1, 10).newest_first(true);
    teach(&queue, 100, 20).await;
    let service = queue.layer(sleeper());
    let ends =
        join_all([10, 100, 100, 100, 100].map(|takes| ended(start(&service, open_ended(takes)))))
            .await;
    assert_eq!(ends, [10, 110, 410, 310, 210].map(|at| (None, at)));
}

#[tokio::test(start_paused = true)]
async fn background_work_is_delivered_after_its_callers_deadline() {
    let (log, failures) = Log::pair();
    let backend = Backend::new(|n, _| match n {
        1 => (100, Err("second".into())),
        2 => panic!("third"),
        _ => (100, Ok(())),
    });
    let queue =
        QueueLayer::new(1, 1).fail_fast(false).background(move |error| log.push(error.to_string()));
    let service = queue.layer(backend.clone());
    assert_eq!(outcome(&service, within(10)).await, (None, 0));
    assert_eq!(outcome(&service, within(10)).await, (None, 0));
    assert_eq!(
        outcome(&service, within(10)).await,
        (Some(DeadlineExceeded), 10),
        "no space came in time"
    );
    assert_eq!(outcome(&service, within(95)).await, (None, 90));
    assert_eq!(outcome(&service, within(500)).await, (None, 100));
    sleep(ms(1000)).await;
    assert_eq!(backend.starts(), [0, 100, 200, 200]);
    assert_eq!(backend.time_left(), [None; 4]);
    assert_eq!(failures.take(), ["second", "the background work panicked"]);
    assert_eq!((queue.in_flight(), queue.depth()), (0, 0));
}

/// The share of the most possible answers that come in time, with 8 slots at twice their capacity.
async fn goodput(queue: QueueLayer, takes: impl Fn(u64) -> u64) -> f64 {
    let service = queue.layer(sleeper());
    let mut calls = Vec::new();
    for at in (0..20_000).step_by(5) {
        calls.push((at, start(&service, job(takes(at), 800))));
        sleep(ms(5)).await;
    }
    let mut answered = 0;
    for (at, call) in calls {
        let (result, took) = call.await.unwrap();
        answered += u64::from(result.is_ok() && (10_000..20_000).contains(&(at + took)));
    }
    answered as f64 / (8.0 * 10_000.0 / takes(20_000) as f64)
}

#[tokio::test(start_paused = true)]
async fn goodput_holds_in_overload_with_any_option() {
    let queue = || QueueLayer::new(8, 1000);
    for queue in [queue(), queue().newest_first(true), QueueLayer::new(8, 4).fail_fast(false)] {
        assert!(goodput(queue, |_| 80).await > 0.97);
    }
    assert!(goodput(queue(), |at| if at < 6000 { 80 } else { 240 }).await > 0.97);
}

#[tokio::test(start_paused = true)]
async fn a_cheap_request_with_a_short_deadline_keeps_its_place_in_a_passing_burst() {
    let service = QueueLayer::new(1, 10).layer(sleeper());
    for _ in 0..100 {
        outcome(&service, job(200, 2000)).await;
        outcome(&service, job(5, 50)).await;
    }
    let ends =
        join_all([job(20, 2000), job(5, 50), job(200, 2000)].map(|it| ended(start(&service, it))))
            .await;
    assert_eq!(ends, [(None, 20), (None, 25), (None, 225)]);
}

#[tokio::test(start_paused = true)]
async fn the_estimate_follows_more_requests_than_are_timed() {
    let queue = QueueLayer::new(1000, 0);
    let service = queue.layer(sleeper());
    for takes in [2, 20, 5] {
        // Ten a millisecond.
        for _ in 0..200 {
            (0..10).for_each(|_| drop(start(&service, WithDeadline::new(takes))));
            sleep(ms(1)).await;
        }
        sleep(ms(50)).await;
        assert!(queue.estimate().unwrap().abs_diff(ms(takes)) < ms(1) / 100);
        assert_eq!(queue.in_flight(), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn failures_that_are_not_timed_do_not_hold_up_the_estimates_recovery() {
    let queue = QueueLayer::new(1000, 0);
    teach(&queue, 5000, 128).await;
    // Twenty a millisecond, with deadlines far below the estimate. One in 101 fails.
    let result = |n: usize| if n % 101 == 100 { Err("failed".into()) } else { Ok(()) };
    let service = queue.layer(Backend::new(move |n, _: Plain| (2, result(n))));
    for _ in 0..500 {
        (0..20).for_each(|_| drop(start(&service, within(100))));
        sleep(ms(1)).await;
    }
    assert!(queue.estimate().unwrap() < ms(3), "{:?}", queue.estimate());
}

#[tokio::test(start_paused = true)]
async fn a_metrics_recorder_that_panics_leaks_no_slot() {
    use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, SharedString, Unit};
    struct Broken;
    impl metrics::Recorder for Broken {
        fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
        fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
        fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
        fn register_counter(&self, _: &Key, _: &Metadata<'_>) -> Counter {
            assert!(std::thread::panicking(), "in the recorder");
            Counter::noop()
        }
        fn register_gauge(&self, _: &Key, _: &Metadata<'_>) -> Gauge {
            assert!(std::thread::panicking(), "in the recorder");
            Gauge::noop()
        }
        fn register_histogram(&self, _: &Key, _: &Metadata<'_>) -> Histogram {
            assert!(std::thread::panicking(), "in the recorder");
            Histogram::noop()
        }
    }
    let queue = QueueLayer::new(1, 1);
    let service = queue.layer(sleeper());
    let call_and_panic = || {
        let call = || metrics::with_local_recorder(&Broken, || start(&service, job(10, 100)));
        assert!(std::panic::catch_unwind(std::panic::AssertUnwindSafe(call)).is_err());
    };
    call_and_panic();
    let running = start(&service, job(10, 100));
    call_and_panic();
    assert_eq!(ended(running).await, (None, 10));
    assert_eq!((queue.in_flight(), queue.depth()), (0, 0));
}
