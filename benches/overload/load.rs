//! Open-loop Poisson load, and what became of it.

use std::time::Duration;

use fastrand::Rng;
use futures_util::{StreamExt, future::BoxFuture, stream};
use tokio::time::{Instant, sleep_until, timeout};

pub fn seconds(seconds: f64) -> Duration {
    Duration::from_secs_f64(seconds)
}

pub fn paused<T>(work: impl Future<Output = T>) -> T {
    // The jitter of retries is drawn from this thread's generator.
    fastrand::seed(1);
    tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build()
        .unwrap()
        .block_on(work)
}

#[derive(Clone, Copy)]
pub enum Work {
    Constant,
    /// With sigma 0.5.
    LogNormal,
}

impl Work {
    pub const BOTH: [Self; 2] = [Self::Constant, Self::LogNormal];

    /// A factor whose mean is 1.
    pub fn draw(self, random: &mut Rng) -> f64 {
        match self {
            Self::Constant => 1.0,
            Self::LogNormal => log_normal(0.5, random),
        }
    }
}

/// A factor whose mean is 1.
pub fn log_normal(sigma: f64, random: &mut Rng) -> f64 {
    let normal =
        (-2.0 * (1.0 - random.f64()).ln()).sqrt() * (std::f64::consts::TAU * random.f64()).cos();
    (sigma * normal - sigma * sigma / 2.0).exp()
}

/// Times are in seconds from the start of the run.
pub struct Outcome {
    pub sent: f64,
    /// When a success came, if it came within the deadline.
    pub answered: Option<f64>,
}

/// Starts calls at random, `rate` a second for `length` seconds, whatever becomes of earlier ones.
/// `call` gives each one's deadline in seconds, at which its caller gives up.
pub async fn offer(
    seed: u64,
    rate: f64,
    length: f64,
    mut call: impl FnMut(&mut Rng) -> (f64, BoxFuture<'static, bool>),
) -> Vec<Outcome> {
    let (mut random, start, mut at, mut calls) =
        (Rng::with_seed(seed), Instant::now(), 0.0, Vec::new());
    loop {
        at -= (1.0 - random.f64()).ln() / rate;
        if at >= length {
            return stream::iter(calls).then(|call| call).map(Result::unwrap).collect().await;
        }
        sleep_until(start + seconds(at)).await;
        let (sent, (allowed, response)) = (start.elapsed().as_secs_f64(), call(&mut random));
        let response = timeout(seconds(allowed), response);
        calls.push(tokio::spawn(async move {
            let succeeded = response.await == Ok(true);
            let now = start.elapsed().as_secs_f64();
            Outcome { sent, answered: (succeeded && now - sent < allowed).then_some(now) }
        }));
    }
}

/// Answers that came between two times, in percent of the most possible: the lesser of the calls
/// offered and what `capacity` a second allows.
pub fn goodput(outcomes: &[Outcome], period: std::ops::Range<f64>, capacity: f64) -> f64 {
    let offered = outcomes.iter().filter(|it| period.contains(&it.sent)).count() as f64;
    let answered =
        outcomes.iter().filter(|it| it.answered.is_some_and(|at| period.contains(&at))).count()
            as f64;
    100.0 * answered / offered.min(capacity * (period.end - period.start))
}
