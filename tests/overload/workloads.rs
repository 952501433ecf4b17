//! The queue under mixed work and with no known capacity. The workloads are the overload benchmark's.

use std::sync::{Arc, Mutex};

use futures_util::{FutureExt, future::join_all};
use http::{Request, Response};
use http_body_util::BodyExt;
use tokio::time::{Instant, sleep};
use tower::{Layer, ServiceBuilder, ServiceExt, service_fn};
use tower_deadline::*;

use crate::{
    backend::Model,
    kit::*,
    load, rows,
    scenario::{Boxed, Figures, Job, Scenario},
};

fn adaptive(scenario: &Scenario) -> Figures {
    scenario.run(|inner| Boxed::new(QueueLayer::adaptive().layer(inner)))
}

#[test]
fn an_adaptive_queue_keeps_its_goodput() {
    // The benchmark runs them all. These are quick enough unoptimised.
    let names =
        ["2 cores", "deadlines of 3", "503 beyond", "the same, in a first-come", "no deadline"];
    let small =
        rows::all().into_iter().filter(|(name, ..)| names.iter().any(|it| name.starts_with(it)));
    let mut count = 0;
    for (name, expected, scenario) in small {
        let Figures { goodput, median, refused, .. } = adaptive(&scenario);
        assert!(goodput >= expected, "{name}: {goodput}");
        assert!(median <= 2.0 && refused < 10.0, "{name}: {median}, {refused}");
        count += 1;
    }
    assert_eq!(count, 5);
}

#[test]
fn cheap_requests_are_not_starved_by_costly_ones() {
    let mix = Scenario { load: 1.2, ..rows::cheap_and_costly() };
    let pooled = Scenario { model: Model::Pool, sigma: 0.0, ..mix.clone() };
    let fixed = pooled.run(|inner| Boxed::new(QueueLayer::new(8, 1000).layer(inner)));
    for answered in [fixed.answered, adaptive(&mix).answered] {
        assert!(answered.iter().all(|share| *share >= 60.0), "{answered:?}");
    }
}

#[test]
fn work_of_very_unlike_costs_keeps_the_cores_busy() {
    for seed in 2..12 {
        let goodput =
            adaptive(&Scenario { seed, length: 60.0, ..rows::cheap_and_costly() }).goodput;
        assert!(goodput >= 85.0, "{seed}: {goodput}");
    }
}

#[test]
fn critical_requests_and_small_tenants_are_answered() {
    let short = |scenario| Scenario { length: 20.0, ..scenario };
    // All are lost in the first half second, when nothing tells this from a healthy start.
    assert!(adaptive(&short(rows::some_critical())).answered[1] >= 96.0);
    let by_tenant = QueueLayer::adaptive()
        .fair_by(|it: &Request<()>| it.extensions().get::<Job>().unwrap().kind);
    let figures = short(rows::two_tenants()).run(|inner| Boxed::new(by_tenant.layer(inner)));
    assert!(figures.answered[1] >= 96.0, "{:?}", figures.answered);
}

#[tokio::test(start_paused = true)]
async fn slots_stay_useful_when_a_mixed_burst_begins() {
    let (start, useful) = (Instant::now(), Arc::new(Mutex::new([0; 40_000])));
    let service = QueueLayer::new(50, 10_000).layer(service_fn({
        let useful = useful.clone();
        move |request: Plain| {
            let (began, takes, useful) =
                (start.elapsed().as_millis() as usize, *request, useful.clone());
            sleep(ms(takes)).map(move |()| {
                useful.lock().unwrap()[began..][..takes as usize]
                    .iter_mut()
                    .for_each(|it| *it += 1);
                Ok::<_, BoxError>(())
            })
        }
    }));
    load::offer(1, 2000.0, 5.0, |random: &mut fastrand::Rng| {
        let request = match random.u8(..100) {
            0 => job(1000, 30_000),
            1..=10 => job(0, 500),
            _ => job(50, 500),
        };
        (30.0, service.clone().oneshot(request).map(|it| it.is_ok()).boxed())
    })
    .await;
    let useful = useful.lock().unwrap();
    let percent =
        Vec::from_iter(useful.chunks(1000).take(4).map(|it| it.iter().sum::<u32>() / 500));
    assert!(percent.iter().all(|it| *it >= 85), "{percent:?}");
}

#[tokio::test(start_paused = true)]
async fn quick_refusals_do_not_count_as_work() {
    let backend = || Backend::new(|n, _| if n < 50 { (100, ok()) } else { (1, answer(503, &[])) });
    let queues = [QueueLayer::new(1, 1), QueueLayer::new(1, 1), QueueLayer::adaptive()];
    let server = ReceiverDeadlineLayer::new().layer(queues[0].layer(backend()));
    let clients = [1, 2].map(|it| queues[it].layer(SenderDeadlineLayer::new().layer(backend())));
    for _ in 0..100 {
        server.clone().oneshot(get(&[])).await.unwrap();
        join_all(clients.clone().map(|it| it.oneshot(get(&[])))).await;
    }
    assert_eq!(queues.map(|it| it.estimate()), [Some(ms(100)); 3]);
}

#[tokio::test(start_paused = true)]
async fn by_option_a_slot_is_held_until_the_body_ends() {
    for (hold, expected) in [(false, 1000), (true, 50_000)] {
        let queue = || QueueLayer::new(2, 100).hold_for_body(hold);
        let slow_body =
            service_fn(async |_| Ok::<_, BoxError>(Response::new(paced(1000, [data("x")]))));
        let server = ReceiverDeadlineLayer::new().layer(queue().layer(slow_body));
        let client = queue().layer(SenderDeadlineLayer::new().layer(slow_body));
        let served =
            (0..100).map(async |_| text(server.clone().oneshot(get(&[])).await.unwrap()).await);
        assert_eq!(timed(join_all(served)).await.1, expected);
        let sent =
            (0..100).map(async |_| text(client.clone().oneshot(get(&[])).await.unwrap()).await);
        assert_eq!(timed(join_all(sent)).await.1, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_held_slot_is_freed_when_its_body_expires_unread_or_is_dropped() {
    let queue = QueueLayer::new(2, 0).hold_for_body(true);
    let server = ServiceBuilder::new()
        .layer(ReceiverDeadlineLayer::new())
        .layer(queue.clone())
        .service_fn(async |_| Ok::<_, BoxError>(Response::new(paced(FOREVER, [data("x")]))));
    let unread = server.clone().oneshot(get(&[("x-request-timeout-ms", "100")])).await.unwrap();
    let dropped = server.oneshot(get(&[])).await.unwrap();
    assert_eq!(queue.in_flight(), 2);
    drop(dropped);
    assert_eq!(queue.in_flight(), 1);
    sleep(ms(101)).await;
    assert_eq!(queue.in_flight(), 0);
    assert!(unread.collect().await.is_err());
}

#[tokio::test(start_paused = true)]
async fn an_adaptive_limit_stays_within_its_bounds() {
    let (queue, scenario) = (QueueLayer::adaptive().min_concurrency(20), Scenario::default());
    let run = || Scenario { length: 10.0, ..scenario }.run(|inner| Boxed::new(queue.layer(inner)));
    std::thread::scope(|scope| drop(scope.spawn(run)));
    assert!((20..=35).contains(&queue.limit()), "{}", queue.limit());
    let queue = QueueLayer::adaptive().max_concurrency(30);
    let service = queue.layer(sleeper());
    let calls = Vec::from_iter((0..5000).map(|_| start(&service, WithDeadline::new(10))));
    let mut most = 0;
    while queue.depth() > 0 {
        most = most.max(queue.in_flight());
        sleep(ms(1)).await;
    }
    assert_eq!(most, 30);
    assert!(join_all(calls.into_iter().map(ended)).await.iter().all(|it| it.0.is_none()));
}

#[tokio::test(start_paused = true)]
async fn long_polls_do_not_keep_a_short_call_waiting() {
    let service = QueueLayer::adaptive().layer(sleeper());
    let _polls = [(); 100].map(|()| start(&service, WithDeadline::new(600_000)));
    assert_eq!(outcome(&service, WithDeadline::new(10)).await, (None, 10));
}

#[tokio::test(start_paused = true)]
async fn long_polls_that_take_every_slot_of_a_limit_do_not_stop_the_route() {
    let (queue, pool) =
        (QueueLayer::adaptive(), crate::backend::Backend::start(Model::Connections, |_| 4.0));
    let service = queue.layer(service_fn(move |request: Plain| {
        let pool = pool.clone();
        async move {
            if *request == FOREVER {
                sleep(ms(FOREVER)).await
            } else {
                _ = pool.call(0.1).await
            }
            Ok::<_, BoxError>(())
        }
    }));
    for _ in 0..1000 {
        start(&service, within(1000));
        sleep(ms(10)).await;
    }
    let _polls =
        Vec::from_iter((0..queue.limit()).map(|_| start(&service, WithDeadline::new(FOREVER))));
    sleep(ms(1500)).await;
    let (error, took) = outcome(&service, unlimited()).await;
    assert!(error.is_none() && took < 1500, "{error:?}, {took}");
}

#[tokio::test(start_paused = true)]
async fn a_fixed_set_of_callers_is_served_in_turn() {
    let pool = crate::backend::Backend::start(Model::Pool, |_| 8.0);
    let service =
        QueueLayer::adaptive().layer(service_fn(|_: Plain| pool.call(0.1).map(Ok::<_, BoxError>)));
    let caller = async |_| {
        let mut longest = 0;
        for _ in 0..100 {
            longest = longest.max(outcome(&service, unlimited()).await.1);
        }
        longest
    };
    let longest = join_all((0..32).map(caller)).await.into_iter().max().unwrap();
    assert!(longest < 6000, "{longest}");
}

#[tokio::test(start_paused = true)]
async fn calls_that_hang_do_not_cost_the_others_their_slots() {
    let queue = QueueLayer::adaptive().fair_by(|it: &Plain| **it);
    let (service, mut good) = (queue.layer(sleeper()), Vec::new());
    for _ in 0..2000 {
        good.push(start(&service, job(100, 1000)));
        (0..4).for_each(|_| drop(start(&service, job(FOREVER, 1000))));
        sleep(ms(20)).await;
    }
    let answered =
        join_all(good.drain(1000..).map(ended)).await.iter().filter(|it| it.0.is_none()).count();
    assert!(answered >= 990, "{answered}");
}

/// Calls an adaptive queue every 20 ms. `takes` is given the time of the call, and so is each outcome.
async fn steadily(until: u64, allowed: u64, mut takes: impl FnMut(u64) -> u64) -> Vec<(u64, bool)> {
    let (service, mut calls) = (QueueLayer::adaptive().layer(sleeper()), Vec::new());
    for at in (0..until).step_by(20) {
        let takes = takes(at);
        let call = start(&service, job(takes, allowed));
        calls.extend(
            (takes != FOREVER).then_some(async move { (at, ended(call).await.0.is_none()) }),
        );
        sleep(ms(20)).await;
    }
    join_all(calls).await
}

#[tokio::test(start_paused = true)]
async fn the_limit_is_back_soon_after_a_dependency_has_hung() {
    let mut random = fastrand::Rng::with_seed(1);
    let takes = |at| if (60_000..120_000).contains(&at) { FOREVER } else { random.u64(500..1500) };
    let calls = steadily(150_000, 3000, takes).await;
    let last_failure = calls.iter().filter(|it| !it.1).map(|it| it.0).max().unwrap();
    assert!(last_failure < 132_000, "{last_failure}");
}

#[tokio::test(start_paused = true)]
async fn a_route_that_hangs_does_not_starve_the_others() {
    for (percent, from, work) in
        [(60, 20_000, 50), (90, 20_000, 50), (70, 20_000, 600), (90, 0, 50)]
    {
        let mut random = fastrand::Rng::with_seed(1);
        let takes = |at| {
            if at >= from && random.u8(..100) < percent {
                FOREVER
            } else {
                random.u64(work / 2..work * 3 / 2)
            }
        };
        let calls = steadily(100_000, 2000, takes).await;
        let late = Vec::from_iter(calls.iter().filter(|it| it.0 > 50_000));
        let answered = 100 * late.iter().filter(|it| it.1).count() / late.len();
        assert!(answered >= 99, "{percent}, {from}, {work}: {answered}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_service_that_is_frozen_for_a_while_answers_all_when_it_thaws() {
    let thaw = Instant::now() + ms(15_000);
    let frozen = service_fn(move |_: Plain| tokio::time::sleep_until(thaw).map(Ok::<_, BoxError>));
    let service = QueueLayer::adaptive().layer(frozen);
    let calls = Vec::from_iter((0..3000).map(|_| ended(start(&service, unlimited()))));
    assert_eq!(join_all(calls).await, [(None, 15_000); 3000]);
}

#[tokio::test(start_paused = true)]
async fn one_slow_request_does_not_end_the_order_of_arrival() {
    let mut service = QueueLayer::new(1, 100).layer(sleeper());
    let calls = (0..100)
        .map(|n| tower::Service::call(&mut service, job(if n == 0 { 500 } else { 1 }, 5000)));
    for call in Vec::from_iter(calls) {
        call.await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_backlog_behind_a_handler_that_never_awaits_is_seen() {
    let queue = QueueLayer::adaptive();
    let burn = |_: Plain| {
        // The clock moves in the first poll, as it does for work that keeps the thread.
        tokio::time::advance(ms(5)).now_or_never();
        std::future::ready(Ok::<_, std::convert::Infallible>(()))
    };
    let service = queue.layer(service_fn(burn));
    let callers = (0..200).map(|_| {
        let service = service.clone();
        tokio::spawn(async move {
            for _ in 0..20 {
                // As over a socket, a request's time starts when the runtime gets to it.
                let _ = service.clone().oneshot(within(200)).await;
                tokio::task::yield_now().await;
            }
        })
    });
    let mut least = usize::MAX;
    let watch = async {
        loop {
            least = least.min(queue.limit());
            sleep(ms(100)).await;
        }
    };
    tokio::select! { _ = join_all(callers) => {}, () = watch => {} }
    assert!(least <= 2, "{least}");
}

#[test]
fn a_new_capacity_or_bound_leaves_earlier_clones_alone() {
    let first = QueueLayer::adaptive();
    let second = first.clone().max_concurrency(2).capacity(1);
    assert_eq!((first.limit(), second.limit()), (100_000, 2));
}
