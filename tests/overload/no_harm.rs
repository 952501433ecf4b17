//! The adaptive queue beside no queue, under the same traffic. The models are the overload benchmark's.

use std::ops::Range;

use tower_deadline::{Priority, QueueLayer};

use crate::{
    backend::Model,
    drawn::{self, CORES},
    service::{Comparison, Event, Fate, Route, Service, compare, succeeded},
};

fn adaptive(service: &Service) -> Vec<Vec<Fate>> {
    service.run(Some(QueueLayer::adaptive))
}

fn during(fates: &[Fate], period: Range<f64>) -> Vec<Fate> {
    fates.iter().copied().filter(|it| period.contains(&it.sent)).collect()
}

/// The route with this index loses no request to the queue, and none is delayed by it.
#[track_caller]
fn assert_untouched(service: &Service, index: usize) {
    let Comparison { bare, lost, slower } = compare(service).0[index];
    assert!(bare > 99.9 && (lost, slower) == (0.0, 1.0), "{bare}, {lost}, {slower}");
}

#[test]
fn a_cold_start_refuses_nothing() {
    assert_untouched(&Service::new(10.0, [Route::new(2000.0, 0.2, 2.0)]), 0);
    assert_untouched(&Service::new(10.0, [Route::new(2000.0, 1.0, 5.0)]), 0);
}

#[test]
fn more_than_ten_thousand_requests_run_at_once() {
    assert_untouched(&Service::new(3.0, [Route::new(20_000.0, 1.0, 5.0)]), 0);
}

#[test]
fn requests_of_half_a_minute_are_not_held_back() {
    assert_untouched(
        &Service::new(1200.0, [Route { sigma: 0.35, ..Route::new(10.0, 30.0, 120.0) }]),
        0,
    );
}

#[test]
fn a_quiet_service_takes_bursts() {
    let burst = |route: Route, at| route.with(at..at, Event::Burst(1000));
    let route = [1.0, 61.0, 121.0].into_iter().fold(Route::new(1.0, 0.2, 2.0), burst);
    assert_untouched(&Service::new(180.0, [route]), 0);
}

#[test]
fn a_cache_that_starts_to_miss_is_no_overload() {
    let route = Route::new(1000.0, 0.2, 2.0).with(0.0..10.0, Event::Hits(0.99));
    assert_untouched(&Service::new(25.0, [route.with(10.0..25.0, Event::Hits(0.5))]), 0);
}

#[test]
fn a_route_that_hangs_costs_the_others_nothing() {
    let hanging = Route::new(60.0, 0.5, 2.0).with(10.0..60.0, Event::Hang(1.0));
    let probe = Route { priority: Priority::Critical, ..Route::new(5.0, 0.002, 1.0) };
    let service = Service::new(60.0, [hanging, Route::new(300.0, 0.005, 2.0), probe]);
    (1..=2).for_each(|index| assert_untouched(&service, index));
}

#[test]
fn a_route_is_back_as_soon_as_its_dependency_is() {
    for length in [3.0, 30.0] {
        let end = 20.0 + length;
        let route = Route::new(100.0, 0.1, 2.0).with(20.0..end, Event::Hang(1.0));
        let fates = adaptive(&Service::new(end + 20.0, [route]));
        let after = succeeded(&during(&fates[0], end..end + 20.0));
        assert!(after >= 98.0, "{length}: {after}");
    }
}

#[test]
fn an_overloaded_pool_costs_a_route_that_does_not_use_it_nothing() {
    let routes = [Route::new(400.0, 0.05, 2.0).on(0), Route::new(100.0, 0.01, 2.0)];
    let service = Service::new(60.0, routes).sharing(Model::Pool, 10.0);
    assert_untouched(&service, 1);
    let served = succeeded(&adaptive(&service)[0]);
    assert!(served >= 45.0, "{served}");
}

#[test]
fn slow_uploads_cost_quick_requests_nothing() {
    let uploads = Route { sigma: 0.0, ..Route::new(2.0, 20.0, 120.0) };
    let service = Service::new(120.0, [uploads, Route::new(100.0, 0.01, 2.0)]);
    (0..=1).for_each(|index| assert_untouched(&service, index));
}

#[test]
fn a_short_spell_of_refusals_or_slowness_is_waited_out() {
    for event in [Event::Refusals(0.5), Event::Refusals(1.0), Event::Slowdown(8.0)] {
        let service = Service::new(30.0, [Route::new(300.0, 0.05, 0.6).with(10.0..10.5, event)]);
        let Comparison { lost, slower, .. } = compare(&service).0[0];
        assert_eq!((lost, slower), (0.0, 1.0), "{event:?}");
    }
}

#[test]
fn more_traffic_and_a_slower_dependency_at_once_are_no_overload() {
    let route = Route::new(50.0, 0.2, 5.0).with(20.0..100.0, Event::Step(3.0));
    let route = route.with(20.0..22.0, Event::Ramp(10.0)).with(22.0..100.0, Event::Slowdown(10.0));
    assert_untouched(&Service::new(100.0, [Route { sigma: 0.2, ..route }]), 0);
}

#[test]
fn a_higher_route_that_overloads_its_own_pool_leaves_a_lower_one_alone() {
    let high = Route { priority: Priority::High, ..Route::new(200.0, 0.1, 2.0).on(0) };
    let low = Route::new(100.0, 0.1, 3.0).with(20.0..60.0, Event::Slowdown(5.0));
    let low = compare(&Service::new(60.0, [high, low]).sharing(Model::Connections, 10.0)).0[1];
    assert!(low.is_sound() && !low.is_harmed(), "{low:?}");
}

#[test]
fn load_that_is_spread_over_many_routes_is_limited_too() {
    let routes = vec![Route::new(240.0 / 100.0, 0.1, 1.0).on(0); 100];
    let service = Service::new(60.0, routes).sharing(CORES, 8.0);
    let goodput = service.goodput(&adaptive(&service));
    assert!(goodput >= 80.0, "{goodput}");
}

#[test]
fn replicas_that_share_a_backend_keep_its_goodput() {
    for (replicas, least) in [(3, 90.0), (10, 90.0), (30, 70.0)] {
        let service =
            Service::new(60.0, [Route::new(1600.0, 0.04, 0.4).on(0)]).sharing(CORES, 32.0);
        let service = Service { replicas, ..service };
        let goodput = service.goodput(&adaptive(&service));
        assert!(goodput >= least, "{replicas}: {goodput}");
    }
}

#[test]
fn equal_routes_on_the_same_cores_get_like_shares() {
    let service =
        Service::new(60.0, vec![Route::new(300.0, 0.04, 0.4).on(0); 2]).sharing(CORES, 8.0);
    let shares = Vec::from_iter(adaptive(&service).iter().map(|it| succeeded(it)));
    assert!(shares.iter().all(|it| (27.0..40.0).contains(it)), "{shares:?}");
}

#[test]
fn bulk_work_with_long_deadlines_gives_way_to_a_higher_route() {
    for work in [0.1, 1.0] {
        let service = drawn::urgent_beside_bulk(work);
        let fates = adaptive(&service);
        let (urgent, goodput) = (succeeded(&fates[0]), service.goodput(&fates));
        assert!(urgent >= 95.0 && goodput >= 85.0, "{work}: {urgent}, {goodput}");
    }
}

#[test]
fn a_backlog_that_keeps_growing_is_limited_in_time() {
    let service = Service::new(100.0, [Route::new(80.0, 0.2, 60.0).on(0)]).sharing(CORES, 8.0);
    let [queued, bare] = compare(&service).1;
    assert!(queued >= 95.0 && bare < 70.0, "{queued}, {bare}");
}

#[test]
fn drawn_services_with_room_to_spare_are_not_harmed() {
    for service in (0..).map(drawn::healthy).filter(|it| it.requests() < 15_000.0).take(8) {
        let (seed, (routes, _)) = (service.seed, compare(&service));
        assert!(!routes.iter().any(|it| it.is_sound() && it.is_harmed()), "{seed}: {routes:?}");
    }
}

#[test]
fn drawn_services_in_overload_keep_their_goodput() {
    let small = (0..).map(drawn::overloaded).filter(|it| it.requests() < 40_000.0);
    for service in small.take(4) {
        let goodput = service.goodput(&adaptive(&service));
        assert!(goodput >= 80.0, "{}: {goodput}", service.seed);
    }
}

#[test]
fn routes_with_unlike_deadlines_recover_from_abandoned_work_together() {
    // Four routes on each of three replicas.
    let service = drawn::overloaded(134);
    let goodput = service.goodput(&adaptive(&service));
    assert!(goodput >= 70.0, "{goodput}");
}

#[test]
fn cache_hits_do_not_hide_an_overload() {
    let route = Route::new(120.0, 0.04, 1.0).on(0).with(0.0..60.0, Event::Hits(0.2));
    let service =
        Service::new(60.0, [route.with(10.0..60.0, Event::Step(6.0))]).sharing(CORES, 8.0);
    let goodput = service.goodput(&[during(&adaptive(&service)[0], 10.0..60.0)]) * 60.0 / 50.0;
    assert!(goodput >= 85.0, "{goodput}");
}

#[test]
fn a_backlog_that_is_draining_is_not_made_to_drain_more_slowly() {
    let route = compare(&drawn::healthy(537)).0[1];
    assert!(route.bare < 90.0 && route.lost <= 1.0, "{route:?}");
}

/// The percent of the first route's requests that succeed from `from` seconds on.
fn succeeded_from(service: &Service, from: f64) -> f64 {
    succeeded(&during(&adaptive(service)[0], from..service.length))
}

#[test]
fn a_route_that_comes_back_slower_after_a_hang_is_not_held_down() {
    let route = Route::new(100.0, 0.1, 2.0).with(10.0..30.0, Event::Hang(1.0));
    let served =
        succeeded_from(&Service::new(60.0, [route.with(30.0..60.0, Event::Slowdown(3.0))]), 40.0);
    assert!(served >= 99.5, "{served}");
}

#[test]
fn routes_that_hang_together_are_back_together() {
    let route = Route::new(20.0, 0.1, 10.0).with(10.0..150.0, Event::Hang(1.0));
    let fates = adaptive(&Service::new(180.0, vec![route; 2]));
    let served = Vec::from_iter(fates.iter().map(|it| succeeded(&during(it, 150.0..180.0))));
    assert_eq!(served, [100.0; 2]);
}

#[test]
fn many_routes_that_hang_take_no_other_with_them() {
    let mut routes = vec![Route::new(5.0, 0.05, 2.0).with(20.0..120.0, Event::Hang(1.0)); 10];
    routes[0] = Route::new(10.0, 1.0, 2.0);
    let Comparison { bare, lost, .. } = compare(&Service::new(120.0, routes)).0[0];
    assert!(bare < 99.0 && lost == 0.0, "{bare}, {lost}");
}

#[test]
fn routes_that_hang_in_an_overload_are_back_when_the_hang_ends() {
    let route = Route::new(10.0, 0.16, 10.0).on(0).with(20.0..60.0, Event::Step(7.5));
    let service = Service::new(160.0, vec![route.with(55.0..120.0, Event::Hang(1.0)); 2]);
    let fates = adaptive(&service.sharing(CORES, 8.0));
    let served = Vec::from_iter(fates.iter().map(|it| succeeded(&during(it, 120.0..160.0))));
    assert_eq!(served, [100.0; 2]);
}

#[test]
fn a_route_that_always_misses_some_deadlines_is_not_held_down() {
    let slowed = Route::new(10.0, 0.6, 3.0).with(40.0..900.0, Event::Slowdown(3.0));
    for (seed, route) in (0..8).zip([slowed, Route::new(4.0, 2.2, 3.0)].into_iter().cycle()) {
        let service = Service { seed, ..Service::new(900.0, [Route { sigma: 0.9, ..route }]) };
        let Comparison { bare, lost, .. } = compare(&service).0[0];
        assert!(bare < 90.0 && lost <= 6.0, "{seed}: {bare}, {lost}");
    }
}
