//! Breakers where calls are slow, or come in bursts. Each case runs the same traffic with no breaker too.

use std::hash::{BuildHasherDefault, DefaultHasher};

use fastrand::Rng;
use http::{Request, Response};
use tokio::time::{Instant, sleep_until, timeout};
use tower::{
    Layer, ServiceBuilder, ServiceExt,
    balance::p2c::Balance,
    discover::ServiceList,
    load::{CompleteOnResponse, PendingRequests},
    util::{BoxCloneSyncService, rng::HasherRng},
};
use tower_deadline::{breaker::CircuitState, *};

use crate::kit::*;

/// From the time and a request's own dice: how long the call takes, and its status.
type Script = fn(u64, &mut Rng) -> (u64, u16);

struct Case {
    arrivals: Vec<u64>,
    script: Script,
    /// With more than one, they are balanced.
    endpoints: usize,
    attempts: u32,
    allowed: u64,
}

fn steady(gap: usize, until: u64, script: Script) -> Case {
    let arrivals = (0..until).step_by(gap).collect();
    Case { arrivals, script, endpoints: 1, attempts: 1, allowed: 120_000 }
}

impl Case {
    /// How many calls succeed with no breaker, and with one for each endpoint.
    async fn successes(&self) -> [usize; 2] {
        [self.run(true).await, self.run(false).await]
    }

    async fn run(&self, observe_only: bool) -> usize {
        let (start, script) = (Instant::now(), self.script);
        let endpoints = (0..self.endpoints).map(|_| {
            let server = Backend::new(move |_, request: Request<String>| {
                let mut dice = Rng::with_seed(request.body().parse().unwrap());
                let (takes, status) = script(start.elapsed().as_millis() as u64, &mut dice);
                (takes, answer(status, &[]))
            });
            let breaker = CircuitBreakerLayer::http().unready_when_open(self.endpoints > 1);
            let layers = (breaker.observe_only(observe_only), TimeoutLayer::new(ms(30_000)));
            layers.layer(PendingRequests::new(server, CompleteOnResponse::default()))
        });
        let endpoints = ServiceList::new::<Request<String>>(Vec::from_iter(endpoints));
        let random = HasherRng::with_hasher(BuildHasherDefault::<DefaultHasher>::default());
        let client = BoxCloneSyncService::new(
            ServiceBuilder::new()
                .map_response(|response: Response<String>| response.status())
                .layer(RetryLayer::http().jitter(0.0).max_attempts(self.attempts))
                .buffer(1024)
                .service(Balance::from_rng(endpoints, random)),
        );
        let (mut calls, mut seeds) = (Vec::new(), Rng::with_seed(1));
        for at in &self.arrivals {
            sleep_until(start + ms(*at)).await;
            let request = Request::new(seeds.u64(..).to_string());
            calls.push(tokio::spawn(after(self.allowed).scope(client.clone().oneshot(request))));
        }
        let ends = futures_util::future::try_join_all(calls).await.unwrap();
        ends.into_iter().flatten().filter(|status| *status == 200).count()
    }
}

#[tokio::test(start_paused = true)]
async fn a_probe_that_takes_longer_than_open_for_closes_the_circuit() {
    let case = steady(100, 60_000, |at, _| if at < 3000 { (1, 503) } else { (6000, 200) });
    // It opens at 1.9 s, and the probe at 7 s ends at 13 s. Another is let through at 12 s.
    assert_eq!(case.successes().await, [570, 472]);
}

#[tokio::test(start_paused = true)]
async fn the_first_failures_of_a_burst_open_nothing_in_whatever_order_they_come() {
    let mut case = steady(10, 3000, |_, dice| match dice.u8(..10) {
        0 => (dice.u64(5..25), 503),
        _ => (200, 200),
    });
    case.arrivals.splice(..0, [0; 1000]);
    let [without, with] = case.successes().await;
    assert!(with == without && with > 1100, "{without} {with}");
}

#[tokio::test(start_paused = true)]
async fn retried_quick_failures_do_not_outweigh_slow_successes() {
    let case = steady(10, 5000, |_, dice| if dice.u8(..20) < 7 { (2, 503) } else { (4000, 200) });
    let [without, with] = Case { attempts: 3, ..case }.successes().await;
    assert!(with == without && with > 290, "{without} {with}");
}

#[tokio::test(start_paused = true)]
async fn waves_of_slow_calls_with_some_quick_failures_take_no_endpoint_out() {
    let mut case =
        steady(1, 10_000, |_, dice| if dice.u8(..5) == 0 { (2, 503) } else { (500, 200) });
    case.arrivals.retain(|at| at % 2000 < 300);
    let [without, with] = Case { endpoints: 3, allowed: 600, ..case }.successes().await;
    assert!(with == without && with > 1100, "{without} {with}");
}

#[tokio::test(start_paused = true)]
async fn timeouts_that_come_long_after_the_recovery_open_nothing() {
    let hangs = |at, _: &mut Rng| (if (15_000..27_000).contains(&at) { FOREVER } else { 10 }, 200);
    assert_eq!(steady(50, 65_000, hangs).successes().await, [1060; 2]);
}

#[tokio::test(start_paused = true)]
async fn balanced_endpoints_that_start_late_cost_no_more_than_their_lateness() {
    let scripts: [Script; 2] = [
        |at, _| (1, if at < 700 { 503 } else { 200 }),
        // So many fail together that they reach the failure rate.
        |at, _| (80, if at < 300 { 503 } else { 200 }),
    ];
    for script in scripts {
        let case = Case { endpoints: 3, attempts: 3, allowed: 2000, ..steady(1, 4000, script) };
        let [without, with] = case.successes().await;
        assert!(with >= without && with > 3300, "{without} {with}");
    }
}

#[tokio::test(start_paused = true)]
async fn after_a_blip_balanced_endpoints_do_not_wait_for_a_slow_probe() {
    let case = steady(5, 6000, |at, _| if at < 150 { (1, 503) } else { (8000, 200) });
    let case = Case { endpoints: 3, attempts: 3, allowed: 9000, ..case };
    assert_eq!(case.successes().await, [1200; 2]);
}

#[tokio::test(start_paused = true)]
async fn old_long_polls_and_callers_who_leave_do_not_hide_a_dead_server() {
    let layer = CircuitBreakerLayer::http();
    let client =
        layer.layer(Backend::new(|n, _| (if n < 2000 { FOREVER } else { 5 }, answer(503, &[]))));
    let _polls = Vec::from_iter((0..2000).map(|_| start(&client, get(&[]))));
    tokio::time::sleep(ms(11_000)).await;
    for patience in [1, 1, 10].repeat(20) {
        assert_eq!(layer.circuit().state(), CircuitState::Closed);
        let _ = timeout(ms(patience), client.clone().oneshot(get(&[]))).await;
    }
    assert_eq!(layer.circuit().state(), CircuitState::Open);
}
