//! `flush_when_idle` beside full batches, on the paused clock.
//!
//! The sink takes 4 batches of 64 at once, and needs 5 ms for a batch of any size.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};
use tower::{BoxError, Layer, ServiceExt, service_fn};
use tower_deadline::{Batch, BatchLayer, BatchResponse, WithDeadline};

const WORK: Duration = Duration::from_millis(5);

/// The mean time of a call, and the calls per second. Each caller pauses between its calls.
#[tokio::main(flavor = "current_thread", start_paused = true)]
async fn run(eager: bool, callers: u32, pause: Duration) -> (Duration, f64) {
    const CALLS: u32 = 200;
    let layer =
        BatchLayer::new(64, Duration::from_millis(50)).max_in_flight(4).flush_when_idle(eager);
    let service = layer.layer(service_fn(async |_: Batch<WithDeadline<()>>| {
        sleep(WORK).await;
        Ok::<_, BoxError>(BatchResponse::all(()))
    }));
    let start = Instant::now();
    let caller = async |number| {
        let mut total = Duration::ZERO;
        sleep(pause * number / callers).await;
        for _ in 0..CALLS {
            let sent = Instant::now();
            service.clone().oneshot(().into()).await.unwrap();
            total += sent.elapsed();
            if !pause.is_zero() {
                sleep(pause.mul_f64(2.0 * fastrand::f64())).await;
            }
        }
        total
    };
    let total: Duration = join_all((0..callers).map(caller)).await.into_iter().sum();
    (total / (callers * CALLS), f64::from(callers * CALLS) / start.elapsed().as_secs_f64())
}

pub fn report() {
    fastrand::seed(1);
    let [full, eager] = [false, true].map(|eager| run(eager, 512, Duration::ZERO).1);
    println!(
        "batch-idle at full load: {eager:.0} calls a second, {:.1}% of full batches'",
        100.0 * eager / full
    );
    // The sink can take 800 batches, or 51,200 items, a second.
    for (load, pause) in [("batches", 8000), ("items", 120)] {
        let [full, eager] =
            [false, true].map(|eager| run(eager, 64, Duration::from_millis(pause)).0 - WORK);
        println!("batch-idle at 1% of the most {load}: adds {eager:.2?}, and {full:.2?} without");
    }
}
