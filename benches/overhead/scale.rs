//! Many requests at once: the cost of a long line, and how late deadlines fire.

use std::{convert::Infallible, future::pending, time::Duration};

use futures_util::{FutureExt, StreamExt, stream};
use tokio::time::{Instant, sleep_until};
use tower::{Layer, Service, service_fn};
use tower_deadline::{Deadline, QueueLayer, TimeoutLayer, WithDeadline};

use crate::harness::{Harness, Inner, median, request, runtime};

const ROUNDS: usize = 15;

/// Seconds per waiter to join a line of `count`, and then to be served or to leave it.
async fn line(count: usize, cancel: bool) -> f64 {
    let mut service = QueueLayer::new(1, count).layer(Inner);
    let start = Instant::now();
    let mut waiters: Vec<_> =
        (0..=count).map(|_| Some(Box::pin(service.call(request())))).collect();
    for waiter in waiters.iter_mut().flatten() {
        assert!(waiter.now_or_never().is_none());
    }
    if cancel {
        // From the middle outward, so that all but the last have neighbours on both sides.
        for step in 0..count / 2 {
            (waiters[count / 2 - step], waiters[count / 2 + 1 + step]) = (None, None);
        }
    }
    for waiter in waiters.into_iter().flatten() {
        waiter.await.unwrap();
    }
    start.elapsed().as_secs_f64() / count as f64
}

/// The 99th percentile of how late 10,000 waits end, in seconds. They are spread over 200 ms.
async fn lateness<F: Future<Output: Send> + Send + 'static>(
    mut wait: impl FnMut(Instant) -> F,
) -> f64 {
    let first = Instant::now() + Duration::from_millis(100);
    let waits = (0..10_000).map(|n| {
        let at = first + Duration::from_micros(20 * n);
        tokio::spawn(wait(at).map(move |_| at.elapsed().as_secs_f64()))
    });
    let mut late: Vec<_> =
        stream::iter(Vec::from_iter(waits)).then(|wait| wait).map(Result::unwrap).collect().await;
    late.sort_by(f64::total_cmp);
    late[9900]
}

pub fn measure(harness: &Harness) {
    let runtime = runtime(0);
    for (name, cancel) in [("waiters-served", false), ("waiters-cancelled", true)] {
        if harness.wants(name) {
            let round = |_| {
                (runtime.block_on(line(10_000, cancel)), runtime.block_on(line(100_000, cancel)))
            };
            let (few, many) = (0..ROUNDS).map(round).unzip();
            let (few, many) = (median(few) * 1e9, median(many) * 1e9);
            println!(
                "{name}: {few:.0} ns each at 10,000, {many:.0} ns at 100,000, {:.2}x",
                many / few
            );
        }
    }
    if harness.wants("lateness") {
        let mut service =
            TimeoutLayer::default().layer(service_fn(|_| pending::<Result<(), Infallible>>()));
        let mut ours = |at| service.call(WithDeadline::new(()).until(Deadline::at(at)));
        let round =
            |_| (runtime.block_on(lateness(&mut ours)), runtime.block_on(lateness(sleep_until)));
        let (ours, bare) = (0..ROUNDS).map(round).unzip();
        println!(
            "lateness: p99 {:.2} ms, and {:.2} ms for tokio's sleep",
            median(ours) * 1e3,
            median(bare) * 1e3
        );
    }
}
