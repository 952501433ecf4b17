//! Three hops that each retry, while the service behind the last is down for 10 s.

use std::sync::{Arc, Mutex};

use futures_util::FutureExt;
use http::{Request, Response};
use tokio::time::{Instant, Sleep, sleep};
use tower::{BoxError, Layer, ServiceExt, retry::Policy, service_fn, util::BoxCloneSyncService};
use tower_deadline::{Deadline, RetryLayer};

use crate::load::{offer, paused, seconds};

const RATE: f64 = 1000.0;
const DEADLINE: f64 = 5.0;
const OUTAGE: std::ops::Range<usize> = 20..30;

type Hop = BoxCloneSyncService<Request<String>, Response<()>, BoxError>;

/// The same attempts and waits as ours, with no budget and no deadline.
#[derive(Clone)]
struct Plain(u32);

impl Policy<Request<String>, Response<()>, BoxError> for Plain {
    type Future = Sleep;

    fn retry(
        &mut self,
        _: &mut Request<String>,
        result: &mut Result<Response<()>, BoxError>,
    ) -> Option<Sleep> {
        self.0 += 1;
        let has_failed = !result.as_ref().is_ok_and(|response| response.status() == 200);
        (has_failed && self.0 < 3)
            .then(|| sleep(seconds(0.1 * f64::from(self.0) * (0.8 + 0.4 * fastrand::f64()))))
    }

    fn clone_request(&mut self, request: &Request<String>) -> Option<Request<String>> {
        Some(request.clone())
    }
}

async fn run(name: &str, hop: fn(Hop) -> Hop) {
    let (start, arrivals) = (Instant::now(), Arc::new(Mutex::new([0.0; 60])));
    let counted = arrivals.clone();
    let last = service_fn(move |_| {
        let second = start.elapsed().as_secs() as usize;
        counted.lock().unwrap()[second] += 1.0 / RATE;
        let status = if OUTAGE.contains(&second) { 503 } else { 200 };
        sleep(seconds(0.005)).map(move |()| Ok(Response::builder().status(status).body(())?))
    });
    let chain = hop(hop(hop(Hop::new(last))));
    let outcomes = offer(1, RATE, 40.0, |_| {
        let call =
            Deadline::after(seconds(DEADLINE)).scope(chain.clone().oneshot(Request::default()));
        (DEADLINE, call.map(|result| result.is_ok_and(|it| it.status() == 200)).boxed())
    })
    .await;

    let during = arrivals.lock().unwrap()[OUTAGE].to_vec();
    let (mean, worst) =
        (during.iter().sum::<f64>() / 10.0, during.iter().copied().fold(0.0, f64::max));
    let is_poor = |tenth: &usize| {
        let sent: Vec<_> =
            outcomes.iter().filter(|it| (it.sent * 10.0) as usize == *tenth).collect();
        (sent.iter().filter(|it| it.answered.is_some()).count() as f64) < 0.95 * sent.len() as f64
    };
    let recovery = (OUTAGE.end * 10..400)
        .rfind(is_poor)
        .map_or(0.0, |tenth| (tenth + 1) as f64 / 10.0 - OUTAGE.end as f64);
    println!("| {name:<20} | {mean:5.2}x | {worst:5.2}x | {recovery:.1} s |");
}

pub fn report() {
    println!(
        "\nOutage: calls at the last service over the 10 s | in the worst second | time until goodput is 95%"
    );
    paused(run("RetryLayer::http()", |next| Hop::new(RetryLayer::http().layer(next))));
    paused(run("tower: plain retries", |next| Hop::new(tower::retry::Retry::new(Plain(0), next))));
}
