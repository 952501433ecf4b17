//! Calls of 10 ms, of which 2% take 20 times as long.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use futures_util::FutureExt;
use http::{Request, Response};
use tokio::time::sleep;
use tower::{BoxError, Layer, ServiceExt, service_fn};
use tower_deadline::HedgeLayer;

use crate::load::{offer, paused, seconds};

/// The p99 in milliseconds, and the calls per request.
async fn run(layer: HedgeLayer) -> (f64, f64) {
    let calls = Arc::new(AtomicUsize::new(0));
    let counted = calls.clone();
    let service = layer.layer(service_fn(move |_| {
        counted.fetch_add(1, Relaxed);
        sleep(seconds(if fastrand::f64() < 0.02 { 0.2 } else { 0.01 }))
            .map(|()| Ok::<_, BoxError>(Response::new(())))
    }));
    let call = |_: &mut _| {
        (1.0, service.clone().oneshot(Request::new(String::new())).map(|it| it.is_ok()).boxed())
    };
    let outcomes = offer(2, 500.0, 100.0, call).await;
    let mut latencies: Vec<_> = outcomes.iter().map(|it| it.answered.unwrap() - it.sent).collect();
    latencies.sort_by(f64::total_cmp);
    (
        latencies[latencies.len() * 99 / 100] * 1e3,
        calls.load(Relaxed) as f64 / outcomes.len() as f64,
    )
}

pub fn report() {
    let ((plain, _), (hedged, calls)) =
        (paused(run(HedgeLayer::http().max_attempts(1))), paused(run(HedgeLayer::http())));
    let more = (calls - 1.0) * 100.0;
    println!(
        "\nHedging: p99 from {plain:.0} ms to {hedged:.0} ms ({:.1}x), for {more:.1}% more calls",
        plain / hedged
    );
}
