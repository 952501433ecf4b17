//! Breakers where the failures come long after their calls were made, or the successes never come: streams.

use http::{Request, Response};
use http_body_util::BodyExt;
use tokio::time::{Instant, sleep, sleep_until};
use tower::{Layer, ServiceExt};
use tower_deadline::{breaker::CircuitState, *};

use crate::kit::*;

/// The time until the head, its status, and how many frames follow at pauses of how long.
#[derive(Clone, Copy)]
struct Reply(u64, u16, usize, u64);

const QUICK: Reply = Reply(10, 200, 0, 0);
const STREAM: Reply = Reply(10, 200, usize::MAX, 900);
const REFUSES: Reply = Reply(1, 503, 0, 0);
const HANGS: Reply = Reply(FOREVER, 200, 0, 0);
const STALLS: Reply = Reply(10, 200, 1, FOREVER);

/// Makes each call at its time, with a `limit` for the head and for each frame. Gives the circuit's changes of state.
async fn changes(
    layer: CircuitBreakerLayer<Preset>,
    limit: u64,
    calls: impl IntoIterator<Item = (u64, Reply)>,
) -> Vec<(u64, CircuitState)> {
    let (start, (tell, told)) = (Instant::now(), std::sync::mpsc::channel());
    let layer =
        layer.on_change(move |state, _| _ = tell.send((start.elapsed().as_millis() as u64, state)));
    let timeout = TimeoutLayer::new(ms(limit)).timeout_body(false).idle_timeout(ms(limit));
    let server = tower::service_fn(|request: Request<String>| async move {
        let Reply(head, status, frames, pause) = *request.extensions().get().unwrap();
        sleep(ms(head)).await;
        Response::builder().status(status).body(paced(pause, (0..frames).map(|_| data("x"))))
    });
    let client = (layer, timeout, SenderDeadlineLayer::new()).layer(server);
    let mut tasks = tokio::task::JoinSet::new();
    for (at, reply) in calls {
        sleep_until(start + ms(at)).await;
        let mut request = get(&[]);
        request.extensions_mut().insert(reply);
        let call = client.clone().oneshot(request);
        tasks.spawn(async { call.await.ok()?.into_body().collect().await.ok() });
    }
    sleep(ms(limit + 100)).await;
    tasks.shutdown().await;
    told.try_iter().collect()
}

fn every(gap: usize, until: u64, reply: impl Fn(u64) -> Reply) -> Vec<(u64, Reply)> {
    (0..until).step_by(gap).map(|at| (at, reply(at))).collect()
}

#[tokio::test(start_paused = true)]
async fn a_few_timeouts_open_nothing_however_late_they_come() {
    for (good, bad) in [(STREAM, HANGS), (STREAM, STALLS), (QUICK, HANGS), (QUICK, STALLS)] {
        for limit in [2000, 10_000, 30_000] {
            let calls = every(30, 20_000, |at| if at % 300 == 270 { bad } else { good });
            assert_eq!(changes(CircuitBreakerLayer::http(), limit, calls).await, [], "{limit}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn many_timeouts_open_the_circuit_however_late_they_come() {
    for (good, bad) in [(STREAM, HANGS), (STREAM, STALLS), (QUICK, HANGS), (QUICK, STALLS)] {
        for limit in [2000, 10_000, 30_000] {
            // Three in four, from the start. Those made in 3.4 s outnumber a window's successes.
            let calls = every(100, limit + 4000, |at| if at % 400 == 0 { good } else { bad });
            let changes = changes(CircuitBreakerLayer::http(), limit, calls).await;
            let (at, state) = changes[0];
            assert!(state == CircuitState::Open && at < limit + 3500, "{limit} {changes:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn streams_that_have_begun_well_show_that_a_hang_is_over() {
    for (begins, limit) in [(0, 950), (0, 2000), (12_000, 10_000)] {
        for is_balanced in [false, true] {
            let hangs = |at| (begins..begins + 300).contains(&at);
            let calls =
                every(10, begins + limit + 1000, |at| if hangs(at) { HANGS } else { STREAM });
            let layer = CircuitBreakerLayer::http().unready_when_open(is_balanced);
            assert_eq!(changes(layer, limit, calls).await, [], "{begins} {limit}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_burst_that_hung_opens_nothing_once_calls_succeed_again() {
    for good in [QUICK, STREAM] {
        let mut calls = vec![(0, QUICK)];
        calls.extend([(60_000, HANGS); 100]);
        calls.extend((60_500..63_000).step_by(100).map(|at| (at, good)));
        assert_eq!(changes(CircuitBreakerLayer::http(), 2000, calls).await, []);
    }
}

#[tokio::test(start_paused = true)]
async fn a_short_hang_between_quick_calls_and_streams_opens_nothing() {
    for bad in [HANGS, STALLS] {
        let calls = every(10, 12_250, |at| match at {
            ..10_000 => QUICK,
            10_000..10_250 => bad,
            _ => STREAM,
        });
        assert_eq!(changes(CircuitBreakerLayer::http(), 30_000, calls).await, []);
    }
}

#[tokio::test(start_paused = true)]
async fn slow_successes_show_that_a_hang_is_over() {
    let slow = Reply(7000, 200, 0, 0);
    let calls = every(50, 55_000, |at| if (3000..23_000).contains(&at) { HANGS } else { slow });
    assert_eq!(changes(CircuitBreakerLayer::http(), 28_000, calls).await, []);
}

#[tokio::test(start_paused = true)]
async fn failures_with_good_streams_between_them_are_not_in_a_row() {
    let layer = || CircuitBreakerLayer::http().failures_in_a_row(3).min_calls(1000);
    let calls = every(100, 2000, |at| if at % 300 == 0 { STREAM } else { REFUSES });
    assert_eq!(changes(layer(), 2000, calls).await, []);
    // Streams that begin well say nothing of a failure that comes later on.
    let calls = every(100, 2300, |_| STALLS);
    assert_eq!(changes(layer(), 2000, calls).await, [(2210, CircuitState::Open)]);
}

#[tokio::test(start_paused = true)]
async fn after_a_blip_a_slow_probe_among_quick_calls_soon_gives_up_its_place() {
    use CircuitState::*;
    for slow in [STREAM, Reply(4000, 200, 0, 0)] {
        let mut calls = vec![(0, QUICK)];
        calls.extend((1..=5).map(|n| (100 + 2 * n, REFUSES)));
        calls.extend([(140, slow), (141, QUICK)]);
        let layer = CircuitBreakerLayer::http().unready_when_open(true);
        let closes = if slow.0 == STREAM.0 { 180 } else { 190 };
        let changes = changes(layer, 10_000, calls).await;
        assert_eq!(changes, [(111, Open), (140, HalfOpen), (closes, Closed)]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_stray_failure_does_not_turn_a_later_blip_into_a_long_opening() {
    use CircuitState::*;
    let mut calls = vec![(0, REFUSES), (100, QUICK)];
    calls.extend([(5000, REFUSES); 30]);
    calls.push((5002, QUICK));
    let layer = CircuitBreakerLayer::http().unready_when_open(true);
    let changes = changes(layer, 2000, calls).await;
    assert_eq!(changes, [(5001, Open), (5021, HalfOpen), (5031, Closed)]);
}

#[tokio::test(start_paused = true)]
async fn old_streams_and_stray_failures_among_them_do_not_keep_a_dead_endpoint_in() {
    let calls = every(2000, 2_000_000, |at| match at / 2000 {
        n if n >= 900 || n % 10 == 0 => REFUSES,
        _ => Reply(10, 200, usize::MAX, 500_000),
    });
    let layer = CircuitBreakerLayer::http().unready_when_open(true);
    // Where one call in ten fails, it takes eight in a row to rule out chance.
    assert_eq!(changes(layer, 600_000, calls).await[0], (1_814_001, CircuitState::Open));
}

#[tokio::test(start_paused = true)]
async fn a_few_callers_that_all_hang_open_the_circuit_at_their_first_timeout() {
    let mut calls = every(5, 10_000, |_| QUICK);
    calls.extend([(10_000, HANGS); 50]);
    let changes = changes(CircuitBreakerLayer::http(), 30_000, calls).await;
    assert_eq!(changes, [(40_000, CircuitState::Open)]);
}
