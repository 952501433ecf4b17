//! Services drawn at random from a seed.

use std::ops::Range;

use fastrand::Rng;
use tower_deadline::Priority;

use crate::{
    backend::Model,
    service::{Event, Route, Service},
};

pub const CORES: Model = Model::Shared { thrashing: 0.0, stops_abandoned: true };
const DATABASE: Model = Model::Shared { thrashing: 0.0, stops_abandoned: false };

/// Uniform in its logarithm.
fn scale(range: Range<f64>, random: &mut Rng) -> f64 {
    range.start * (range.end / range.start).powf(random.f64())
}

fn pick<T: Copy, const N: usize>(choices: [T; N], random: &mut Rng) -> T {
    choices[random.usize(..N)]
}

/// One to four routes with these mean works. Each has a timeout of its own, or all have the longest.
fn routes(works: Range<f64>, random: &mut Rng) -> Vec<Route> {
    let (count, has_priorities) = (random.usize(1..=4), random.u8(..4) == 0);
    let mut routes = Vec::from_iter((0..count).map(|_| {
        let (work, sigma) = (scale(works.clone(), random), pick([0.1, 0.5, 0.5, 1.0], random));
        let timeout = work * scale(if sigma < 1.0 { 5.0 } else { 15.0 }..60.0, random);
        let priority = pick([Priority::Low, Priority::Normal, Priority::High], random);
        let priority = if has_priorities { priority } else { Priority::Normal };
        Route { sigma, priority, ..Route::new(0.0, work, timeout) }
    }));
    if random.bool() {
        let longest = routes.iter().map(|it| it.timeout).fold(0.0, f64::max);
        routes.iter_mut().for_each(|it| it.timeout = longest);
    }
    routes
}

fn slowest(routes: &[Route]) -> f64 {
    routes.iter().map(|it| it.work).fold(0.0, f64::max)
}

/// A service with room to spare, until an event on one route. That may overload it for a while.
pub fn healthy(seed: u64) -> Service {
    let random = &mut Rng::with_seed(seed);
    let mut routes = routes(0.002..30.0, random);
    let length = (100.0 * slowest(&routes)).max(60.0);
    let mut demands = [0.0; 2];
    for route in &mut routes {
        // At most 20,000 requests, which keeps the run short.
        route.rate = (scale(2.0..500.0, random) / route.work).min(20_000.0 / length);
        route.backend = pick([None, None, Some(0), Some(0), Some(1)], random);
        route.backend.into_iter().for_each(|it| demands[it] += route.rate * route.work);
    }
    let backends = demands.map(|demand| {
        let model = pick([CORES, CORES, DATABASE, Model::Connections, Model::Pool], random);
        (model, (demand / (0.1 + 0.7 * random.f64())).ceil().max(2.0))
    });

    let index = random.usize(..routes.len());
    let route = &mut routes[index];
    let start = length * (0.05 + 0.5 * random.f64());
    let period = start..start + length * scale(0.005..0.5, random);
    let event = match random.u8(..7) {
        0 => Event::Step(scale(1.5..10.0, random)),
        1 => Event::Burst(scale(20.0..3000.0, random) as usize),
        2 => Event::Hang(pick([1.0, 1.0, 0.5, 0.05], random)),
        3 => Event::Refusals(pick([1.0, 0.5, 0.2, 0.03], random)),
        4 => Event::Slowdown(scale(1.5..10.0, random)),
        5 => Event::Ramp(scale(1.5..10.0, random)),
        _ => Event::Step(1.0),
    };
    route.events.push((period, event));
    let replicas = pick([1, 1, 1, 3, 10], random);
    Service { routes, backends: backends.into(), replicas, length, seed }
}

/// Routes whose work differs by up to 30 times, on shared cores at 1.5 to 4 times their capacity.
pub fn overloaded(seed: u64) -> Service {
    let random = &mut Rng::with_seed(seed);
    let middle = scale(0.011..5.5, random);
    let mut routes = routes(middle / 5.5..middle * 5.5, random);
    let replicas = pick([1, 1, 1, 3, 10], random);
    let cores = scale(4.0..64.0, random).round().max(2.0 * replicas as f64);
    let shares = Vec::from_iter(routes.iter().map(|_| scale(1.0..4.0, random)));
    let demand = cores * scale(1.5..4.0, random) / shares.iter().sum::<f64>();
    for (route, share) in routes.iter_mut().zip(shares) {
        (route.rate, route.backend) = (demand * share / route.work, Some(0));
    }
    // Long enough for the slowest route to matter, and for its timeout not to.
    let longest = routes.iter().map(|it| it.timeout).fold(0.0, f64::max);
    let length = (500.0 * slowest(&routes)).max(30.0 * longest);
    let model = pick([CORES, CORES, DATABASE], random);
    Service { routes, backends: vec![(model, cores)], replicas, length, seed }
}

/// On 8 cores, a `High` route of 20 ms that allows 400 ms, and bulk work at 2x that allows a minute.
pub fn urgent_beside_bulk(work: f64) -> Service {
    let urgent = Route { priority: Priority::High, ..Route::new(50.0, 0.02, 0.4).on(0) };
    Service::new(120.0, [urgent, Route::new(16.0 / work, work, 60.0).on(0)]).sharing(CORES, 8.0)
}
