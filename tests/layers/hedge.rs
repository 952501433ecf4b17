use tokio::time::sleep;
use tower::{Layer, ServiceExt};
use tower_deadline::{ErrorKind::*, *};

use crate::kit::*;

/// Call `n` takes `script[n].0` and succeeds if `script[n].1`.
fn scripted(script: &'static [(u64, bool)]) -> Backend<Plain, usize> {
    Backend::new(|n, _| {
        (script[n].0, if script[n].1 { Ok(n) } else { Err(format!("failure {n}").into()) })
    })
}

fn hedge() -> HedgeLayer<Classifier<usize>> {
    HedgeLayer::new(retry_errors).delay(ms(50))
}

async fn run(
    layer: HedgeLayer<Classifier<usize>>,
    backend: &Backend<Plain, usize>,
) -> (Result<usize, String>, u64) {
    let (result, took) = timed(layer.layer(backend.clone()).oneshot(within(10_000))).await;
    (result.map_err(|error| error.to_string()), took)
}

#[tokio::test(start_paused = true)]
async fn the_first_success_wins_and_the_rest_are_dropped() {
    let backend = scripted(&[(1000, true), (1000, true), (10, true)]);
    assert_eq!(run(hedge().max_attempts(4), &backend).await, (Ok(2), 110));
    assert_eq!(backend.starts(), [0, 50, 100]);
    assert_eq!(
        backend.seen().iter().map(|it| it.dropped).collect::<Vec<_>>(),
        [Some(110), Some(110), None]
    );
    assert_eq!(run(hedge(), &scripted(&[(49, true)])).await, (Ok(0), 49));
    assert_eq!(run(hedge(), &scripted(&[(70, true), (30, true)])).await, (Ok(0), 70));
}

#[tokio::test(start_paused = true)]
async fn a_failure_starts_the_next_attempt_or_waits_for_one_that_runs() {
    assert_eq!(run(hedge(), &scripted(&[(5, false), (10, true)])).await, (Ok(1), 15));
    assert_eq!(run(hedge(), &scripted(&[(200, true), (10, false)])).await, (Ok(0), 200));
    assert_eq!(
        run(hedge(), &scripted(&[(5, false), (10, false)])).await,
        (Err("failure 1".into()), 15)
    );
}

#[tokio::test(start_paused = true)]
async fn with_no_budget_left_the_only_failure_is_returned_at_once() {
    let backend = scripted(&[(200, false)]);
    assert_eq!(run(hedge().budget(0.0, 0), &backend).await, (Err("failure 0".into()), 200));
    assert_eq!(backend.starts(), [0]);
}

#[tokio::test(start_paused = true)]
async fn there_is_no_hedge_without_time_for_it() {
    let backend = scripted(&[(FOREVER, true)]);
    let service = hedge().min_attempt_time(ms(20)).layer(backend.clone());
    assert_eq!(outcome(&service, within(69)).await, (Some(DeadlineExceeded), 69));
    assert_eq!(backend.starts(), [0]);
}

#[tokio::test(start_paused = true)]
async fn only_safe_requests_are_hedged() {
    let calls = async |layer: HedgeLayer, method: &str, path: &str| {
        let backend = Backend::new(|_, _| (100, ok()));
        let request =
            http::Request::builder().method(method).uri(path).body(String::new()).unwrap();
        outcome(&layer.delay(ms(10)).layer(backend.clone()), request).await;
        backend.seen().len()
    };
    assert_eq!(calls(HedgeLayer::http(), "GET", "/").await, 2);
    assert_eq!(calls(HedgeLayer::http(), "POST", "/").await, 1);
    let reads = || HedgeLayer::grpc().only_path("/shop.Cart/Get");
    assert_eq!(calls(reads(), "POST", "/shop.Cart/Get").await, 2);
    assert_eq!(calls(reads(), "POST", "/shop.Cart/GetAndClear").await, 1);
}

#[tokio::test(start_paused = true)]
async fn pushback_delays_the_next_attempt() {
    let backend =
        Backend::new(|n, _| (0, if n == 0 { answer(503, &[("retry-after", "2")]) } else { ok() }));
    outcome(&HedgeLayer::http().delay(ms(10)).layer(backend.clone()), get(&[])).await;
    assert!(matches!(backend.starts()[..], [0, 2000..=2400]));
}

#[tokio::test(start_paused = true)]
async fn the_delay_is_learned_and_tiny_deadlines_do_not_shorten_it() {
    let backend = sleeper();
    let service = HedgeLayer::new(retry_errors).layer(backend.clone());
    for _ in 0..100 {
        assert_eq!(outcome(&service, job(100, 1000)).await, (None, 100));
    }
    for _ in 0..2000 {
        outcome(&service, job(1, 3)).await;
        outcome(&service, job(100, 3)).await;
    }
    assert_eq!(backend.seen().len(), 4100, "equal calls are not hedged");
    start(&service, job(500, 1000));
    sleep(ms(200)).await;
    assert_eq!(backend.starts()[4101] - backend.starts()[4100], 101);
}

#[tokio::test(start_paused = true)]
async fn a_pushback_of_over_a_minute_is_not_waited_for() {
    let backend = Backend::new(|_, _| (0, answer(503, &[("retry-after", "61")])));
    assert_eq!(outcome(&HedgeLayer::http().layer(backend), get(&[])).await, (None, 0));
}

#[tokio::test(start_paused = true)]
async fn one_attempts_pushback_outlasts_anothers_plain_failure() {
    let backend = Backend::new(|n, _| match n {
        0 => (20, answer(503, &[("retry-after", "2")])),
        1 => (20, answer(503, &[])),
        _ => (0, ok()),
    });
    outcome(&HedgeLayer::http().delay(ms(15)).max_attempts(3).layer(backend.clone()), get(&[]))
        .await;
    assert!(matches!(backend.starts()[..], [0, 15, 2020..=2420]));
}
