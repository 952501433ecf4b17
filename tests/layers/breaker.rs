use futures_util::future::join_all;
use tokio::time::sleep;
use tower::{Layer, ServiceBuilder, ServiceExt};
use tower_deadline::{ErrorKind::*, *};

use crate::kit::*;

const FAILS: u64 = 13;

/// Like `sleeper`, but a request for `FAILS` fails at once.
fn backend() -> Backend<Plain, u64> {
    Backend::new(
        |_, it: Plain| if *it == FAILS { (0, Err("failed".into())) } else { (*it, Ok(*it)) },
    )
}

fn breaker() -> CircuitBreakerLayer<Classifier<u64>> {
    CircuitBreakerLayer::new(retry_errors).min_calls(4)
}

async fn send(layer: &CircuitBreakerLayer<Classifier<u64>>, requests: &[u64]) -> Vec<bool> {
    let mut refused = Vec::new();
    for request in requests {
        refused.push(
            outcome(&layer.layer(backend()), WithDeadline::new(*request)).await.0
                == Some(CircuitOpen),
        );
    }
    refused
}

async fn half_open(
    layer: CircuitBreakerLayer<Classifier<u64>>,
) -> CircuitBreakerLayer<Classifier<u64>> {
    assert_eq!(send(&layer, &[FAILS; 5]).await, [false, false, false, false, true]);
    sleep(ms(5000)).await;
    layer
}

#[tokio::test(start_paused = true)]
async fn opens_at_the_rate_then_probes_and_closes() {
    let layer = breaker();
    assert_eq!(
        send(&layer, &[0, 0, 0, FAILS, FAILS, FAILS, 0]).await,
        [false, false, false, false, false, false, true]
    );
    sleep(ms(4000)).await;
    let refused = layer.layer(backend()).oneshot(unlimited()).await.unwrap_err();
    assert_eq!(Error::find(&refused).unwrap().retry_after(), Some(ms(1000)));
    sleep(ms(1000)).await;
    assert_eq!(send(&layer, &[FAILS, 0]).await, [false, true], "a failed probe opens it again");
    sleep(ms(5000)).await;
    assert_eq!(send(&layer, &[0, FAILS, 0]).await, [false; 3], "it closes with an empty window");
}

#[tokio::test(start_paused = true)]
async fn old_results_slide_out_of_the_window() {
    for (pause, opens) in [(9000, true), (10_000, false), (FOREVER, false)] {
        let layer = breaker();
        send(&layer, &[FAILS; 3]).await;
        sleep(ms(pause)).await;
        assert_eq!(send(&layer, &[FAILS, 0]).await[1], opens, "{pause}");
    }
}

#[tokio::test(start_paused = true)]
async fn impatient_callers_never_open_it_but_its_own_timeouts_do() {
    let service =
        ServiceBuilder::new().layer(breaker()).layer(TimeoutLayer::new(ms(500))).service(backend());
    for _ in 0..100 {
        assert_eq!(outcome(&service, job(100, 1)).await, (Some(DeadlineExceeded), 1));
        let _ = tokio::time::timeout(ms(1), service.clone().oneshot(job(100, 1000))).await;
    }
    for _ in 0..4 {
        assert_eq!(outcome(&service, job(FOREVER, 1000)).await, (Some(Timeout), 500));
    }
    assert_eq!(outcome(&service, unlimited()).await, (Some(CircuitOpen), 0));
}

#[tokio::test(start_paused = true)]
async fn a_probe_that_is_dropped_or_does_not_count_frees_its_place() {
    let layer = half_open(breaker()).await;
    let service = layer.layer(backend());
    let probe = start(&service, job(100, 1000));
    assert_eq!(send(&layer, &[0]).await, [true]);
    probe.abort();
    sleep(ms(1)).await;
    assert_eq!(outcome(&service, job(100, 5)).await, (Some(DeadlineExceeded), 5));
    assert_eq!(send(&layer, &[FAILS, 0]).await, [false, true], "the next request is the probe");
}

#[tokio::test(start_paused = true)]
async fn probes_are_limited_across_clones() {
    for probes in [1, 3] {
        let (layer, backend) = (half_open(breaker().probes(probes)).await, backend());
        let ends = join_all(
            (0..50).map(|_| ended(start(&layer.clone().layer(backend.clone()), job(10, 100)))),
        )
        .await;
        assert_eq!(backend.seen().len(), probes as usize);
        assert_eq!(
            ends.iter().filter(|end| **end == (Some(CircuitOpen), 0)).count(),
            50 - probes as usize
        );
        assert_eq!(send(&layer, &[FAILS, 0]).await, [false, false]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_from_before_the_circuit_opened_is_no_probe() {
    let layer = breaker();
    let straggler = start(&layer.layer(backend()), WithDeadline::new(5500));
    let layer = half_open(layer).await;
    let _probe = start(&layer.layer(backend()), WithDeadline::new(FOREVER));
    straggler.await.unwrap().0.unwrap();
    assert_eq!(send(&layer, &[0]).await, [true]);
}

#[tokio::test(start_paused = true)]
async fn an_open_circuit_refuses_without_waiting_for_a_dead_service() {
    let layer = breaker();
    send(&layer, &[FAILS; 4]).await;
    assert_eq!(
        outcome(&layer.layer(backend().ready_after(FOREVER)), unlimited()).await,
        (Some(CircuitOpen), 0)
    );
}

#[tokio::test(start_paused = true)]
async fn keys_have_their_own_circuits_up_to_a_limit() {
    let service = breaker().per_key(|request: &Plain| **request).max_circuits(2).layer(backend());
    let call = async |key| outcome(&service, WithDeadline::new(key)).await.0;
    for _ in 0..4 {
        call(FAILS).await;
    }
    assert_eq!(
        [call(FAILS).await, call(0).await, call(1).await],
        [Some(CircuitOpen), None, Some(Overloaded)]
    );
    sleep(ms(10_000)).await;
    assert_eq!(call(1).await, None, "idle circuits make room");
}

#[tokio::test(start_paused = true)]
async fn the_presets_count_server_errors_only_and_by_destination() {
    let opens = async |status: u16, headers: &'static [(&str, &str)]| {
        let layer = CircuitBreakerLayer::grpc().min_calls(1).per_destination(true);
        let service = layer.layer(Backend::new(move |_, _| (0, answer(status, headers))));
        let call = async |uri| outcome(&service, http::Request::get(uri).body(()).unwrap()).await.0;
        assert_eq!([call("http://a/1").await, call("http://b/1").await], [None, None]);
        call("http://a/2").await == Some(CircuitOpen)
    };
    assert!(
        opens(500, &[]).await
            && opens(504, &[]).await
            && opens(200, &[("grpc-status", "14")]).await
    );
    assert!(
        !opens(404, &[]).await
            && !opens(429, &[]).await
            && !opens(504, &[("x-deadline-expired", "1")]).await
    );
    assert!(
        !opens(200, &[("grpc-status", "4")]).await && !opens(200, &[("grpc-status", "5")]).await
    );
}
