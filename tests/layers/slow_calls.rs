//! Breakers where calls are slow, or come in bursts. A `Case` runs the same traffic with no breaker too.

use std::sync::Arc;

use fastrand::Rng;
use http::{Request, Response};
use tokio::time::{Instant, sleep_until, timeout};
use tower::{
    Layer, ServiceBuilder, ServiceExt,
    util::{BoxCloneSyncService, option_layer},
};
use tower_deadline::{breaker::CircuitState, *};

use crate::kit::*;

/// From the time and a request's own dice: how long the call takes, and its status.
type Script = dyn Fn(u64, &mut Rng) -> (u64, u16) + Send + Sync;

struct Case {
    arrivals: Vec<u64>,
    script: Arc<Script>,
    /// With more than one, they are balanced.
    endpoints: usize,
    attempts: u32,
    allowed: u64,
}

fn steady(
    gap: usize,
    until: u64,
    script: impl Fn(u64, &mut Rng) -> (u64, u16) + Send + Sync + 'static,
) -> Case {
    let arrivals = (0..until).step_by(gap).collect();
    Case { arrivals, script: Arc::new(script), endpoints: 1, attempts: 1, allowed: 120_000 }
}

impl Case {
    /// How many calls succeed with no breaker, and with one for each endpoint.
    async fn successes(&self) -> [usize; 2] {
        [self.run(false).await, self.run(true).await]
            .map(|ends| ends.into_iter().filter(|it| *it).count())
    }

    /// Whether each call succeeds.
    async fn run(&self, has_breaker: bool) -> Vec<bool> {
        let start = Instant::now();
        let endpoints = (0..self.endpoints).map(|_| {
            let script = self.script.clone();
            let server = Backend::new(move |_, request: Request<String>| {
                let mut dice = Rng::with_seed(request.body().parse().unwrap());
                let (takes, status) = script(start.elapsed().as_millis() as u64, &mut dice);
                (takes, answer(status, &[]))
            });
            let breaker = CircuitBreakerLayer::http().unready_when_open(self.endpoints > 1);
            (option_layer(has_breaker.then_some(breaker)), TimeoutLayer::new(ms(30_000)))
                .layer(server)
        });
        let client = BoxCloneSyncService::new(
            ServiceBuilder::new()
                .map_response(|response: Response<String>| response.status())
                .layer(RetryLayer::http().jitter(0.0).max_attempts(self.attempts))
                .buffer(1024)
                .service(balance(endpoints)),
        );
        let (mut calls, mut seeds) = (Vec::new(), Rng::with_seed(1));
        for at in &self.arrivals {
            sleep_until(start + ms(*at)).await;
            let request = Request::new(seeds.u64(..).to_string());
            calls.push(tokio::spawn(after(self.allowed).scope(client.clone().oneshot(request))));
        }
        let ends = futures_util::future::try_join_all(calls).await.unwrap();
        ends.into_iter().map(|it| it.is_ok_and(|status| status == 200)).collect()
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
    // In the second case, so many fail together that they reach the failure rate.
    for (takes, late) in [(1, 700), (80, 300)] {
        let case = steady(1, 4000, move |at, _| (takes, if at < late { 503 } else { 200 }));
        let case = Case { endpoints: 3, attempts: 3, allowed: 2000, ..case };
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

#[tokio::test(start_paused = true)]
async fn a_balancer_recovers_when_calls_need_most_of_their_time() {
    let script =
        |at, _: &mut Rng| if (20_000..40_000).contains(&at) { (1, 503) } else { (8000, 200) };
    let case = Case { endpoints: 3, attempts: 3, allowed: 10_000, ..steady(20, 200_000, script) };
    let [without, with] = case.successes().await;
    assert!(with * 10 >= without * 9 && without > 8900, "{without} {with}");
}

#[tokio::test(start_paused = true)]
async fn quick_failures_do_not_pass_off_calls_that_hang_as_successes() {
    let layer = CircuitBreakerLayer::http().failure_rate(1.0);
    let server = Backend::new(|n, _| (if n % 2 == 0 { FOREVER } else { 5 }, answer(503, &[])));
    let client = (layer.clone(), TimeoutLayer::new(ms(1000))).layer(server);
    for _ in 0..=50 {
        assert_eq!(layer.circuit().state(), CircuitState::Closed);
        start(&client, get(&[]));
        tokio::time::sleep(ms(19)).await;
    }
    tokio::time::sleep(ms(50)).await;
    assert_eq!(layer.circuit().state(), CircuitState::Open);
}

#[tokio::test(start_paused = true)]
async fn a_stream_that_fails_counts_unless_it_is_older_than_the_window() {
    for (lasts, state) in [(9000, CircuitState::Open), (11_000, CircuitState::Closed)] {
        let layer = CircuitBreakerLayer::grpc().min_calls(1);
        let server = tower::service_fn(move |_| async move {
            let status = http::HeaderMap::from_iter([("grpc-status".parse()?, 14.into())]);
            Ok::<_, BoxError>(Response::new(paced(lasts, [http_body::Frame::trailers(status)])))
        });
        let client = (layer.clone(), SenderDeadlineLayer::new()).layer(server);
        let response = client.oneshot(get(&[("content-type", "application/grpc")])).await;
        text(response.unwrap().into_body()).await;
        assert_eq!(layer.circuit().state(), state);
    }
}

#[tokio::test(start_paused = true)]
async fn every_drawn_client_recovers_from_an_outage() {
    let seeds = std::env::var("RECOVERY_SEEDS").map_or(20, |it| it.parse().unwrap());
    let mut stuck = Vec::new();
    for seed in 0..seeds {
        let mut random = Rng::with_seed(seed);
        let mut between = |least: f64, most: f64| least * (most / least).powf(random.f64());
        let (takes, room) = (between(2.0, 20_000.0) as u64, between(1.1, 10.0));
        let (allowed, length) = ((takes as f64 * room) as u64 + 2, between(20.0, 40_000.0) as u64);
        let (begins, fails_in) = (between(1.0, 60_000.0) as u64, between(1.0, 60_000.0) as u64);
        let (jitter, fails_in) = (takes / random.u64(1..20), [1, fails_in][random.usize(..2)]);
        // Its last failures have come by then, and there has been time for a few probes.
        let recovered = begins + length + 15_000 + 4 * allowed.min(60_000);
        let until = recovered + 20_000;
        let case =
            steady(until as usize / random.usize(500..3000), until, move |at, dice| match (begins
                ..begins + length)
                .contains(&at)
            {
                true => (fails_in, 503),
                false => (takes - dice.u64(..=jitter), 200),
            });
        let case =
            Case { endpoints: random.usize(1..5), attempts: random.u32(1..4), allowed, ..case };
        let ends = std::iter::zip(&case.arrivals, case.run(true).await);
        let last = ends.filter(|it| !it.1).map(|it| *it.0).max().filter(|at| *at > recovered);
        stuck.extend(
            last.map(|at| {
                format!("seed {seed}: {takes} of {allowed} ms, failed at {at} of {until}")
            }),
        );
    }
    assert!(stuck.is_empty(), "{stuck:#?}");
}

#[tokio::test(start_paused = true)]
async fn long_polls_that_never_give_a_result_keep_no_circuit_from_closing() {
    let script = |at, dice: &mut Rng| match (at < 15_000, dice.u8(..100)) {
        (true, _) => (1, 503),
        (false, 0) => (10, 200),
        (false, _) => (FOREVER, 200),
    };
    for endpoints in [1, 3] {
        let case = Case { endpoints, allowed: 20_000, ..steady(20, 100_000, script) };
        // From 55 s on.
        let [without, with] =
            [case.run(false).await, case.run(true).await].map(|it| it[2750..].to_vec());
        assert!(with == without && with.contains(&true), "{endpoints}");
    }
}

#[tokio::test(start_paused = true)]
async fn one_quick_success_does_not_make_a_burst_of_slow_calls_look_hung() {
    let mut case = steady(10, 4000, |at, dice| match (at, dice.u8(..20)) {
        (0, _) => (5, 200),
        (_, 0) => (dice.u64(1..50), 503),
        _ => (3000, 200),
    });
    case.arrivals.splice(1..1, [10; 1000]);
    let [without, with] = case.successes().await;
    assert!(with == without && with > 1300, "{without} {with}");
}

#[tokio::test(start_paused = true)]
async fn a_lone_call_long_after_an_outage_is_the_probe_however_little_time_it_has() {
    let breaker = CircuitBreakerLayer::http().failures_in_a_row(1);
    let client =
        breaker.layer(Backend::new(|n, _| (10, answer(if n == 0 { 503 } else { 200 }, &[]))));
    after(10_000).scope(outcome(&client, get(&[]))).await;
    tokio::time::sleep(ms(60_000)).await;
    assert_eq!(after(50).scope(outcome(&client, get(&[]))).await, (None, 10));
}

#[tokio::test(start_paused = true)]
async fn a_slow_probes_success_counts_though_a_later_probe_has_failed() {
    let layer = CircuitBreakerLayer::http().failures_in_a_row(1);
    let client =
        layer.layer(Backend::new(|n, _| if n == 1 { (8000, ok()) } else { (0, answer(503, &[])) }));
    outcome(&client, get(&[])).await;
    tokio::time::sleep(ms(5000)).await;
    let slow = start(&client, get(&[]));
    tokio::time::sleep(ms(5000)).await;
    outcome(&client, get(&[])).await;
    assert_eq!(layer.circuit().state(), CircuitState::Open);
    assert_eq!((ended(slow).await, layer.circuit().state()), ((None, 8000), CircuitState::Closed));
}

#[tokio::test(start_paused = true)]
async fn a_rare_slow_failure_does_not_make_a_quarter_of_quick_ones_look_like_all() {
    let case = steady(10, 8000, |at, _| match at / 10 {
        0 => (5, 200),
        n if n % 4 == 0 => (2, 503),
        n if n % 50 == 1 => (5000, 504),
        _ => (15_000, 200),
    });
    assert_eq!(case.successes().await, [585; 2]);
}

#[tokio::test(start_paused = true)]
async fn a_lone_call_is_the_probe_also_after_one_that_told_nothing() {
    let breaker = CircuitBreakerLayer::http().failures_in_a_row(1);
    let client = breaker.layer(Backend::new(|n, _| (10, answer([503, 429, 200][n], &[]))));
    for allowed in [10_000, 10_000, 50] {
        assert_eq!(after(allowed).scope(outcome(&client, get(&[]))).await, (None, 10));
        tokio::time::sleep(ms(60_000)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn successes_from_before_and_after_a_failed_probe_add_up() {
    let layer = CircuitBreakerLayer::http().failures_in_a_row(1).probes(2);
    let client = layer.layer(Backend::new(|n, _| match n {
        0 | 2 => (0, answer(503, &[])),
        _ => (8000, ok()),
    }));
    outcome(&client, get(&[])).await;
    tokio::time::sleep(ms(5000)).await;
    let first = start(&client, get(&[]));
    tokio::time::sleep(ms(1)).await;
    outcome(&client, get(&[])).await;
    tokio::time::sleep(ms(5000)).await;
    let second = start(&client, get(&[]));
    for (probe, state) in [(first, CircuitState::HalfOpen), (second, CircuitState::Closed)] {
        assert_eq!((ended(probe).await, layer.circuit().state()), ((None, 8000), state));
    }
}

#[tokio::test(start_paused = true)]
async fn one_good_probe_of_two_does_not_turn_a_blip_into_a_long_opening() {
    // It succeeds after the other probe has failed, or before.
    for (good_takes, bad_takes) in [(10, 1), (1, 10)] {
        let layer = CircuitBreakerLayer::http().unready_when_open(true).probes(2);
        let client = layer.layer(Backend::new(move |n, _| match n {
            0..=4 => (1, answer(503, &[])),
            6 => (bad_takes, answer(503, &[])),
            _ => (good_takes, ok()),
        }));
        for _ in 0..5 {
            outcome(&client, get(&[])).await;
        }
        tokio::time::sleep(ms(20)).await;
        let _probes = [start(&client, get(&[])), start(&client, get(&[]))];
        tokio::time::sleep(ms(100)).await;
        assert_eq!(layer.circuit().state(), CircuitState::Open);
        assert_eq!(outcome(&client, get(&[])).await, (None, good_takes));
    }
}

/// Sends a call at each time. Its head comes so much later with that status, and its body takes so long.
async fn states_after(probes: u32, calls: &[(u64, u64, u16, u64)]) -> Vec<CircuitState> {
    let layer = CircuitBreakerLayer::http().failures_in_a_row(1).probes(probes);
    let server = tower::service_fn(|request: Request<String>| async move {
        let (head, status, body): (u64, u16, u64) = *request.extensions().get().unwrap();
        tokio::time::sleep(ms(head)).await;
        Response::builder().status(status).body(paced(body, [data("x")]))
    });
    let client = (layer.clone(), SenderDeadlineLayer::new()).layer(server);
    let (start, mut states) = (Instant::now(), Vec::new());
    for &(at, head, status, body) in calls {
        sleep_until(start + ms(at)).await;
        let mut request = get(&[]);
        request.extensions_mut().insert((head, status, body));
        let call = client.clone().oneshot(request);
        tokio::spawn(async { Some(text(call.await.ok()?.into_body()).await) });
        tokio::time::sleep(ms(5)).await;
        states.push(layer.circuit().state());
    }
    states
}

#[tokio::test(start_paused = true)]
async fn a_probe_that_streams_past_anothers_failure_counts_when_it_ends_well() {
    use CircuitState::*;
    let calls = [(0, 0, 503, 0), (5000, 0, 200, 1000), (5010, 0, 503, 0), (11_000, 0, 200, 0)];
    assert_eq!(states_after(2, &calls).await, [Open, HalfOpen, Open, Closed]);
}

#[tokio::test(start_paused = true)]
async fn a_probe_from_before_a_failure_passes_when_it_has_streamed_for_a_round() {
    use CircuitState::*;
    let mut calls = vec![(0, 0, 503, 0), (5000, 9000, 200, 60_000), (10_000, 0, 503, 0)];
    calls.extend([15_000, 19_990, 20_000].map(|at| (at, 60_000, 200, 0)));
    assert_eq!(states_after(1, &calls).await, [Open, HalfOpen, Open, HalfOpen, HalfOpen, Closed]);
}

#[tokio::test(start_paused = true)]
async fn a_probe_whose_head_comes_as_a_later_round_ends_has_to_stream_for_a_round_too() {
    use CircuitState::*;
    let mut calls = vec![(0, 0, 503, 0), (5000, 9900, 200, 60_000)];
    calls.extend([10_000, 15_000, 19_890, 19_900].map(|at| (at, 60_000, 200, 0)));
    let states = states_after(1, &calls).await;
    assert_eq!(states, [Open, HalfOpen, HalfOpen, HalfOpen, HalfOpen, Closed]);
}

#[tokio::test(start_paused = true)]
async fn with_no_success_between_two_blips_they_add_up_only_if_they_are_close() {
    for (lull, waits) in [(10, 82), (600_000, 20)] {
        let layer = CircuitBreakerLayer::http().unready_when_open(true);
        // Two calls that never end close the circuit.
        let client = layer.layer(Backend::new(|n, _| {
            (if matches!(n, 5 | 6) { FOREVER } else { 1 }, answer(503, &[]))
        }));
        for _ in 0..5 {
            outcome(&client, get(&[])).await;
        }
        let _watches = [(); 2].map(|()| tokio::spawn(client.clone().oneshot(get(&[]))));
        tokio::time::sleep(ms(60 + lull)).await;
        assert_eq!(layer.circuit().state(), CircuitState::Closed);
        // After five failures, it takes eight to rule out chance.
        for _ in 0..8 {
            outcome(&client, get(&[])).await;
        }
        assert_eq!(outcome(&client, get(&[])).await, (None, waits + 1));
    }
}

#[tokio::test(start_paused = true)]
async fn slow_failures_from_before_a_server_came_up_open_nothing() {
    let script = |at, dice: &mut Rng| (dice.u64(750..2250), if at < 300 { 503 } else { 200 });
    for (gap, endpoints) in [(10, 1), (5, 2)] {
        let case = Case { endpoints, allowed: 3500, ..steady(gap, 10_000, script) };
        assert_eq!(case.successes().await, [9700 / gap; 2]);
    }
}
