use std::{rc::Rc, time::Duration};

use tokio::time::sleep;
use tower::{Layer, ServiceBuilder, ServiceExt, service_fn};
use tower_deadline::{ErrorKind::*, *};

use crate::kit::*;

const NONE: Duration = Duration::ZERO;

#[tokio::test(start_paused = true)]
async fn checked_with_no_maximum_passes_the_deadline_or_its_absence_on() {
    let backend = sleeper();
    let service = TimeoutLayer::new(NONE).min_timeout(ms(50)).layer(backend.clone());
    assert_eq!(outcome(&service, within(0)).await, (Some(DeadlineExceeded), 0));
    assert_eq!(outcome(&service, within(50)).await, (Some(InsufficientTime), 0));
    assert_eq!(outcome(&service, within(51)).await, (None, 0));
    assert_eq!(outcome(&service, unlimited()).await, (None, 0));
    assert_eq!(backend.time_left(), [Some(51), None]);
}

#[tokio::test(start_paused = true)]
async fn checked_with_a_maximum_caps_and_never_lengthens() {
    let backend = sleeper();
    let service = TimeoutLayer::new(ms(200)).min_timeout(ms(50)).layer(backend.clone());
    for request in [within(50), within(100), within(300), unlimited()] {
        outcome(&service, request).await;
    }
    assert_eq!(backend.time_left(), [Some(100), Some(200), Some(200)]);
}

#[tokio::test(start_paused = true)]
async fn unchecked_with_a_maximum_calls_even_when_expired() {
    let backend = sleeper();
    let service = TimeoutLayer::new(ms(200)).unchecked().layer(backend.clone());
    assert_eq!(outcome(&service, job(10, 0)).await, (Some(DeadlineExceeded), 0));
    assert_eq!(outcome(&service, job(900, 300)).await, (Some(Timeout), 200));
    assert_eq!(backend.time_left(), [Some(0), Some(200)]);
}

#[tokio::test(start_paused = true)]
async fn erase_removes_the_deadline_and_outlives_a_dropped_caller() {
    let backend = sleeper();
    let service = TimeoutLayer::erase().layer(backend.clone());
    assert_eq!(after(10).scope(outcome(&service, job(100, 0))).await, (None, 100));
    drop(tower::Service::call(service.clone().ready().await.unwrap(), job(100, 10)));
    sleep(ms(500)).await;
    assert_eq!(backend.time_left(), [None, None]);
    assert_eq!(backend.seen()[1].finished, Some(200));
}

#[tokio::test(start_paused = true)]
async fn erase_strips_the_headers_that_would_revive_the_deadline() {
    let service = ServiceBuilder::new()
        .layer(TimeoutLayer::erase())
        .layer(SenderDeadlineLayer::new())
        .service(Backend::new(|_, request: http::Request<String>| {
            (100, answer(200 + request.headers().len() as u16, &[]))
        }));
    let response = service.oneshot(get(&[("grpc-timeout", "1m"), ("trpc-timeout", "1")])).await;
    assert_eq!(response.unwrap().status(), 200);
}

#[tokio::test(start_paused = true)]
async fn detached_work_is_limited_to_ten_thousand() {
    let service = TimeoutLayer::erase().layer(sleeper());
    (0..10_000).for_each(|_| start(&service, job(100, 1)).abort());
    assert_eq!(outcome(&service, unlimited()).await, (Some(Overloaded), 0));
    sleep(ms(101)).await;
    assert_eq!(outcome(&service, unlimited()).await, (None, 0));
}

#[tokio::test(start_paused = true)]
async fn a_call_gets_the_least_of_the_callers_the_services_and_its_own_limit() {
    let backend = sleeper();
    let client = backend.clone();
    let service = TimeoutLayer::new(ms(1000)).layer(service_fn(move |_: Plain| {
        let client = client.clone();
        async move {
            let call =
                |limit| TimeoutLayer::new(ms(limit)).layer(client.clone()).oneshot(unlimited());
            call(5000).await?;
            call(500).await?;
            sleep(ms(200)).await;
            call(1000).await
        }
    }));
    assert_eq!(outcome(&service, within(2000)).await, (None, 200));
    assert_eq!(backend.time_left(), [Some(1000), Some(500), Some(800)]);
}

#[tokio::test(start_paused = true)]
async fn the_middle_of_a_chain_stops_when_the_first_services_time_is_spent() {
    let c = sleeper();
    let to_c = TimeoutLayer::new(ms(10_000)).layer(c.clone());
    let (log, b_ends) = Log::pair();
    let b = TimeoutLayer::new(ms(15_000)).layer(service_fn(move |_: Plain| {
        let to_c = to_c.clone();
        async move {
            sleep(ms(12_000)).await;
            to_c.oneshot(unlimited()).await
        }
    }));
    let a = TimeoutLayer::new(ms(20_000)).layer(service_fn(move |_: Plain| {
        let (b, log) = (b.clone(), log.clone());
        async move {
            sleep(ms(12_000)).await;
            let (result, took) = timed(b.oneshot(unlimited())).await;
            log.push((kind(&result), took));
            result
        }
    }));
    assert_eq!(outcome(&a, unlimited()).await, (Some(Timeout), 20_000));
    assert_eq!(b_ends.take(), [(Some(DeadlineExceeded), 8000)]);
    sleep(ms(60_000)).await;
    assert_eq!(c.seen(), []);
}

#[tokio::test(start_paused = true)]
async fn the_error_says_whose_limit_ran_out() {
    let service = ServiceBuilder::new()
        .layer(TimeoutLayer::new(ms(500)).name("db"))
        .layer(QueueLayer::new(1, 1))
        .service(sleeper());
    let own = service.clone().oneshot(job(FOREVER, 2000)).await.unwrap_err();
    assert_eq!(
        own.to_string(),
        "`db` ran out of its own limit of 500ms, with 1.5s left of the caller's deadline"
    );
    let own = Error::find(&own).unwrap();
    assert_eq!(
        (own.kind(), own.layer(), own.limit(), own.time_left()),
        (Timeout, "db", Some(ms(500)), Some(ms(1500)))
    );

    let callers = service.clone().oneshot(job(FOREVER, 300)).await.unwrap_err();
    assert_eq!(
        callers.to_string(),
        "the caller's deadline ran out at `queue`, where it allowed 300ms"
    );
    assert_eq!(
        outcome(&service, job(FOREVER, 500)).await,
        (Some(DeadlineExceeded), 500),
        "a tie is the caller's"
    );
}

#[tokio::test(start_paused = true)]
async fn a_shorter_limit_further_down_is_not_taken_for_the_cap() {
    let service = ServiceBuilder::new()
        .layer(TimeoutLayer::new(ms(500)))
        .layer(SenderDeadlineLayer::new())
        .service(Backend::new(|_, _| (FOREVER, ok())));
    assert_eq!(
        outcome(&service, get(&[("x-request-timeout-ms", "100")])).await,
        (Some(DeadlineExceeded), 100)
    );
    assert_eq!(outcome(&service, get(&[])).await, (Some(Timeout), 500));
}

#[tokio::test(start_paused = true)]
async fn reserve_leaves_time_for_a_fallback() {
    let backend = sleeper();
    let limited = TimeoutLayer::new(ms(5000)).reserve(ms(100)).layer(backend.clone());
    assert_eq!(outcome(&limited, job(FOREVER, 1000)).await, (Some(DeadlineExceeded), 900));
    assert_eq!(outcome(&limited, within(100)).await, (Some(InsufficientTime), 0));
    assert_eq!(outcome(&limited, unlimited()).await, (None, 0));
    assert_eq!(backend.time_left(), [Some(900), Some(5000)]);

    let with_fallback = limited.map_result(|result: Result<u64, BoxError>| match result {
        Err(error) if Error::find(&error).is_some() => Ok(7),
        other => other,
    });
    let (result, took) = timed(with_fallback.oneshot(job(FOREVER, 1000))).await;
    assert_eq!((result.unwrap(), took), (7, 900));
}

#[tokio::test(start_paused = true)]
async fn a_calls_own_limit_lowers_or_replaces_but_never_lengthens_the_deadline() {
    let backend = sleeper();
    let service = TimeoutLayer::new(ms(500)).layer(backend.clone());
    use CallTimeout::*;
    for limit in [
        AtMost(ms(100)),
        AtMost(ms(900)),
        AtMost(NONE),
        Replace(ms(900)),
        Replace(ms(5000)),
        Replace(NONE),
    ] {
        outcome(&service, within(2000).with_call_timeout(limit)).await;
    }
    assert_eq!(backend.time_left(), [100, 500, 500, 900, 2000, 2000].map(Some));

    let mut request = tonic::Request::new(());
    request.extensions_mut().insert(AtMost(ms(100)));
    let service = TimeoutLayer::new(ms(500)).layer(Backend::<_, ()>::taking(FOREVER));
    assert_eq!(outcome(&service, request).await, (Some(Timeout), 100));
}

#[tokio::test(start_paused = true)]
async fn readiness_counts_against_the_limit_only_when_asked() {
    let layer = |count| TimeoutLayer::new(ms(100)).count_readiness(count);
    assert_eq!(
        outcome(&layer(false).layer(sleeper().ready_after(80)), job(50, FOREVER)).await,
        (None, 130)
    );
    assert_eq!(
        outcome(&layer(true).layer(sleeper().ready_after(80)), job(50, FOREVER)).await,
        (Some(Timeout), 100)
    );
}

#[tokio::test(start_paused = true)]
async fn a_checked_timeout_asks_nothing_of_its_service() {
    struct NotClone(Rc<u32>);
    let local = NotClone(Rc::new(1));
    let service = TimeoutLayer::default()
        .layer(service_fn(|_: Plain| async { Ok::<_, BoxError>(local.0.clone()) }));
    assert_eq!(*service.oneshot(unlimited()).await.unwrap(), 1);
}
