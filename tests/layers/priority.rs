//! Priorities and fair shares.

use futures_util::{FutureExt, future::join_all};
use http::{Request, Response};
use tokio::time::sleep;
use tower::{Layer, ServiceBuilder, ServiceExt, service_fn};
use tower_deadline::{ErrorKind::*, Priority::*, *};

use crate::kit::*;

const HEADER: &str = "x-request-priority";

#[tokio::test(start_paused = true)]
async fn a_queue_serves_the_highest_first_and_drops_the_lowest() {
    let service = QueueLayer::new(1, 3).layer(sleeper());
    let calls = [Normal, Low, Normal, High, Critical, Low]
        .map(|priority| priority.scope(outcome(&service, WithDeadline::new(10))));
    let refused = (Some(Overloaded), 0);
    assert_eq!(
        join_all(calls).await,
        [(None, 10), refused, (None, 40), (None, 30), (None, 20), refused]
    );
}

#[tokio::test(start_paused = true)]
async fn a_route_with_a_priority_gets_through_a_full_queue() {
    for queue in [QueueLayer::new(8, 2), QueueLayer::adaptive().max_concurrency(8).capacity(2)] {
        let receiver =
            ReceiverDeadlineLayer::new().route("/health", RouteSettings::new().priority(Critical));
        let server = receiver.layer(queue.layer(Backend::<_, Response<String>>::taking(100)));
        let _others = [(); 20].map(|()| start(&server, get(&[(HEADER, "critical")])));
        let health = start(&server, Request::get("/health").body(String::new()).unwrap());
        let (response, took) = health.await.unwrap();
        assert_eq!((response.unwrap().status().as_u16(), took), (200, 200));
    }
}

#[tokio::test(start_paused = true)]
async fn a_caller_can_lower_its_priority_and_raise_it_only_if_trusted() {
    let through = async |receiver: &ReceiverDeadlineLayer, value: &str| {
        let (log, seen) = Log::pair();
        let upstream = service_fn(move |request: Request<String>| {
            let sent = request.headers().get(HEADER).map(|it| it.to_str().unwrap().to_owned());
            log.push((Priority::current(), sent.unwrap_or("normal".into())));
            async { ok() }
        });
        let proxy = receiver.layer(SenderDeadlineLayer::new().layer(upstream));
        proxy.oneshot(get(&[(HEADER, value)])).await.unwrap();
        seen.take().remove(0)
    };
    let wary = ReceiverDeadlineLayer::new();
    let (trusting, high) = (wary.clone().trust_priority(true), wary.clone().priority(High));
    assert_eq!(through(&wary, "low").await, (Low, "low".into()));
    assert_eq!(through(&wary, "critical").await, (Normal, "normal".into()));
    assert_eq!(through(&wary, "é").await, (Normal, "normal".into()));
    assert_eq!(through(&trusting, " Critical ").await, (Critical, "critical".into()));
    assert_eq!(through(&high, "critical").await, (High, "high".into()));
    assert_eq!(through(&high, "low").await, (Low, "low".into()));
}

#[tokio::test(start_paused = true)]
async fn a_priority_travels_wherever_the_deadline_does() {
    let current = service_fn(async |_: Plain| Ok::<_, BoxError>(Priority::current()));
    let limit = TimeoutLayer::new(ms(0));
    let buffered =
        ServiceBuilder::new().layer(limit.clone()).buffer(1).layer(limit).service(current);
    assert_eq!(High.scope(buffered.oneshot(unlimited())).await.unwrap(), High);
    let spawned = High.scope(async { spawn(async { Priority::current() }).await });
    assert_eq!(spawned.await.unwrap(), High);

    let batcher = BatchLayer::new(3, ms(10)).layer(service_fn(async |_: Batch<Plain>| {
        Ok::<_, BoxError>(BatchResponse::all(Priority::current()))
    }));
    let members = [Low, High, Normal].map(|it| it.scope(batcher.clone().oneshot(unlimited())));
    assert_eq!(join_all(members.map(|it| it.map(Result::unwrap))).await, [High; 3]);
    assert_eq!(Priority::current(), Normal);
}

#[tokio::test(start_paused = true)]
async fn one_tenants_backlog_does_not_keep_another_waiting() {
    let of = |tenant| get(&[("x-tenant", tenant)]);
    for capacity in [1000, 100] {
        let queue = QueueLayer::new(4, capacity).fair_by_header("x-tenant".parse().unwrap());
        let service = queue.layer(Backend::<_, Response<String>>::taking(100));
        let _flood = Vec::from_iter((0..500).map(|_| start(&service, of("big"))));
        sleep(ms(150)).await;
        let _more = Vec::from_iter((0..10).map(|_| start(&service, of("big"))));
        assert_eq!(after(2000).scope(outcome(&service, of("small"))).await, (None, 150));
    }
}

#[tokio::test(start_paused = true)]
async fn the_keys_that_wait_are_limited() {
    let service = QueueLayer::new(1, 10).fair_by(|it: &Plain| **it).max_keys(2).layer(sleeper());
    let _held = [10, 11, 12].map(|takes| start(&service, WithDeadline::new(takes)));
    let refused = service.clone().oneshot(WithDeadline::new(13)).await.unwrap_err();
    assert_eq!(refused.to_string(), "`queue` is full (max_keys is 2)");
    assert_eq!(High.scope(outcome(&service, WithDeadline::new(14))).await, (None, 24));
}

#[tokio::test(start_paused = true)]
async fn slots_that_were_taken_with_no_wait_count_against_their_key() {
    let service = QueueLayer::new(4, 10).fair_by(|it: &Plain| **it % 2).layer(sleeper());
    let _held = [1000, 1000, 1000, 11].map(|takes| start(&service, WithDeadline::new(takes)));
    let calls = [10, 10, 11, 11].map(|takes| ended(start(&service, WithDeadline::new(takes))));
    assert_eq!(join_all(calls).await.iter().map(|it| it.1).collect::<Vec<_>>(), [43, 53, 22, 33]);
}
