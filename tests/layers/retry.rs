use std::{collections::HashSet, time::Duration};

use futures_util::future::join_all;
use tower::{Layer, ServiceBuilder, ServiceExt};
use tower_deadline::{ErrorKind::*, *};

use crate::kit::*;

fn failing(takes: u64) -> Backend<Plain, ()> {
    Backend::new(move |n, _| (takes, Err(format!("failure {n}").into())))
}

fn exact() -> RetryLayer<Classifier<()>> {
    RetryLayer::new(retry_errors).jitter(0.0)
}

#[tokio::test(start_paused = true)]
async fn by_default_three_attempts_with_growing_waits() {
    let backend = failing(0);
    assert_eq!(
        exact().layer(backend.clone()).oneshot(unlimited()).await.unwrap_err().to_string(),
        "failure 2"
    );
    assert_eq!(backend.starts(), [0, 100, 300]);
}

#[tokio::test(start_paused = true)]
async fn returns_the_last_real_error_as_soon_as_no_attempt_can_start_in_time() {
    let backend = failing(0);
    let service = exact().max_attempts(100).max_elapsed(ms(60_000)).layer(backend.clone());
    let (result, took) = timed(service.oneshot(within(5000))).await;
    assert_eq!((result.unwrap_err().to_string(), took), ("failure 5".to_owned(), 3100));
    assert_eq!(backend.starts(), [0, 100, 300, 700, 1500, 3100]);
}

#[tokio::test(start_paused = true)]
async fn each_limit_ends_the_retries() {
    let starts = async |layer: RetryLayer<_>, request| {
        let backend = failing(0);
        let (_, took) = outcome(&layer.layer(backend.clone()), request).await;
        assert_eq!(Some(&took), backend.starts().last(), "it never sleeps in vain");
        backend.starts()
    };
    let many = || exact().max_attempts(6);
    assert_eq!(starts(many().max_elapsed(ms(699)), unlimited()).await, [0, 100, 300]);
    assert_eq!(
        starts(many().max_interval(ms(250)), unlimited()).await,
        [0, 100, 300, 550, 800, 1050]
    );
    assert_eq!(starts(many().min_attempt_time(ms(50)), within(349)).await, [0, 100]);
    assert_eq!(starts(many().min_attempt_time(ms(50)), within(350)).await, [0, 100, 300]);
    assert_eq!(starts(many().min_attempt_time(ms(0)), within(100)).await, [0]);
    assert_eq!(
        starts(many().initial_interval(Duration::MAX).max_interval(Duration::MAX), unlimited())
            .await,
        [0]
    );
    let slow = many().max_attempts(3).initial_interval(ms(100_000)).max_interval(Duration::MAX);
    assert_eq!(starts(slow.max_elapsed(ms(0)), unlimited()).await, [0, 100_000, 300_000]);
}

#[tokio::test(start_paused = true)]
async fn an_attempts_own_timeout_is_retried_and_the_callers_expiry_is_not() {
    let backend = Backend::taking(FOREVER);
    let stack =
        ServiceBuilder::new().layer(exact().max_attempts(9)).layer(TimeoutLayer::new(ms(400)));
    assert_eq!(
        outcome(&stack.service(backend.clone()), within(800)).await,
        (Some(DeadlineExceeded), 800)
    );
    assert_eq!(backend.time_left(), [Some(400), Some(300)]);
    assert_eq!((backend.seen()[0].dropped, backend.seen()[1].at), (Some(400), 500));
}

#[tokio::test(start_paused = true)]
async fn the_suites_errors_overrule_the_classifier() {
    for (error, attempts) in [
        (DeadlineExceeded, 1),
        (InsufficientTime, 1),
        (CircuitOpen, 1),
        (Closed, 1),
        (Timeout, 3),
        (Overloaded, 3),
    ] {
        let backend = Backend::new(move |_, _| (0, Err(Error::new(error).into())));
        assert_eq!(outcome(&exact().layer(backend.clone()), unlimited()).await.0, Some(error));
        assert_eq!(backend.seen().len(), attempts, "{error:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn later_attempts_can_have_a_shorter_limit() {
    let backend = Backend::taking(FOREVER);
    let retry = exact().later_attempt_timeout(ms(50));
    let worst_case = retry.worst_case(ms(600));
    let service = ServiceBuilder::new()
        .layer(retry)
        .layer(TimeoutLayer::new(ms(600)))
        .service(backend.clone());
    assert_eq!(outcome(&service, unlimited()).await, (Some(Timeout), 1000));
    assert_eq!(backend.time_left(), [600, 50, 50].map(Some));
    assert_eq!(worst_case, ms(1000));
}

#[test]
fn the_worst_case_is_the_attempts_and_the_waits() {
    assert_eq!(exact().max_attempts(2).initial_interval(ms(500)).worst_case(ms(1000)), ms(2500));
    assert_eq!(RetryLayer::http().worst_case(ms(1000)), ms(3360));
    assert_eq!(exact().max_attempts(u32::MAX).worst_case(ms(1000)), ms(61_000));
    assert_eq!(exact().max_elapsed(ms(0)).worst_case(Duration::MAX), Duration::MAX);
}

#[tokio::test(start_paused = true)]
async fn requests_that_fail_together_wait_differently() {
    let backend = failing(0);
    let service = RetryLayer::new(retry_errors).max_attempts(2).layer(backend.clone());
    join_all((0..100).map(|_| start(&service, unlimited()))).await;
    let retries = &backend.starts()[100..];
    assert_eq!(retries.len(), 100);
    assert!(retries.iter().all(|at| (80..=120).contains(at)));
    assert!(retries.iter().collect::<HashSet<_>>().len() > 20);
}

#[tokio::test(start_paused = true)]
async fn services_of_one_layer_share_its_budget() {
    let calls = async |layer: RetryLayer<_>| {
        let backend = failing(0);
        let layer = layer.max_attempts(2).initial_interval(ms(0));
        for _ in 0..1000 {
            outcome(&layer.clone().layer(backend.clone()), unlimited()).await;
        }
        backend.seen().len()
    };
    assert_eq!(calls(exact()).await, 1000 + 100 + 200);
    assert_eq!(calls(exact().budget(0.1, 0)).await, 1100);
    assert_eq!(calls(exact().no_budget()).await, 2000);
}

#[tokio::test(start_paused = true)]
async fn a_classifier_can_ask_for_a_wait() {
    let backend = failing(0);
    let layer = RetryLayer::new(|_| Verdict::RetryAfter(ms(150))).jitter(0.0);
    outcome(&layer.layer(backend.clone()), unlimited()).await;
    assert_eq!(backend.starts(), [0, 150, 350]);
}

#[tokio::test(start_paused = true)]
async fn a_limit_in_the_requests_header_covers_all_attempts_together() {
    let backend = Backend::new(|_, _| (100, answer(503, &[])));
    let stack = ServiceBuilder::new()
        .layer(RetryLayer::http().jitter(0.0))
        .layer(SenderDeadlineLayer::new());
    assert_eq!(
        outcome(&stack.service(backend.clone()), get(&[("x-request-timeout-ms", "400")])).await,
        (None, 300)
    );
    assert_eq!(backend.time_left(), [Some(400), Some(200)]);
}
