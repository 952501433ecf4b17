//! The adaptive queue, beside fixed limits and tower-acc's.

use http::Request;
use tower::Layer;
use tower_acc::{Aimd, Gradient2, Vegas};
use tower_deadline::QueueLayer;

use crate::{
    drawn,
    peers::limited_by,
    rows,
    scenario::{Boxed, Job, Scenario},
    service::{Route, Service, succeeded},
};

pub type Contender = (&'static str, fn(Boxed) -> Boxed);

pub const ADAPTIVE: Contender =
    ("adaptive()", |inner| Boxed::new(QueueLayer::adaptive().layer(inner)));
pub const OTHERS: [Contender; 6] = [
    ("new(2)", |inner| fixed(2, inner)),
    ("new(8)", |inner| fixed(8, inner)),
    ("new(64)", |inner| fixed(64, inner)),
    ("Vegas", |inner| limited_by(Vegas::default(), inner)),
    ("Gradient2", |inner| limited_by(Gradient2::default(), inner)),
    ("AIMD", |inner| limited_by(Aimd::default(), inner)),
];

fn fixed(concurrency: usize, inner: Boxed) -> Boxed {
    Boxed::new(QueueLayer::new(concurrency, 1000).layer(inner))
}

pub fn report() {
    let others = OTHERS.map(|(name, _)| name).join(" | ");
    println!(
        "Goodput in percent\n| Workload | adaptive() | its median success, over the mean work | {others} |"
    );
    for (name, _, scenario) in rows::all() {
        let ours = scenario.run(ADAPTIVE.1);
        let others =
            OTHERS.map(|(_, limit)| format!("{:.0}", scenario.run(limit).goodput)).join(" | ");
        println!("| {name} | {:.1} | {:.1} | {others} |", ours.goodput, ours.median);
        if ours.refused > 0.0 {
            println!("    the backend refused {:.1}% of its calls", ours.refused);
        } else if ours.answered.len() > 1 {
            println!("    answered of each kind: {:.1?}", ours.answered);
        }
    }
    let critical = rows::some_critical().run(ADAPTIVE.1).answered[1];
    println!("\n5x load, 5% of it critical: {critical:.1}% of the critical are answered");
    let by_tenant = QueueLayer::adaptive()
        .fair_by(|it: &Request<()>| it.extensions().get::<Job>().unwrap().kind);
    let small = rows::two_tenants().run(|inner| Boxed::new(by_tenant.layer(inner))).answered[1];
    println!("One tenant at 10x beside one at 0.2x: {small:.1}% of the small one's are answered");
}

/// The same workloads under other seeds.
pub fn vary() {
    println!(
        "\nGoodput of adaptive() over ten seeds\n| Workload | Expected | Least | Mean | Longest median |"
    );
    for (name, expected, scenario) in rows::all() {
        let seeds = if scenario.cores[0] > 100.0 { 2..4 } else { 2..12 };
        let runs =
            Vec::from_iter(seeds.map(|seed| Scenario { seed, ..scenario.clone() }.run(ADAPTIVE.1)));
        let least = runs.iter().map(|it| it.goodput).fold(f64::MAX, f64::min);
        let mean = runs.iter().map(|it| it.goodput).sum::<f64>() / runs.len() as f64;
        let median = runs.iter().map(|it| it.median).fold(0.0, f64::max);
        println!("| {name} | {expected} | {least:.1} | {mean:.1} | {median:.1} |");
    }
}

/// Several routes or replicas on the same cores.
pub fn report_routes() {
    println!("\n| Service | Goodput | Answered on each route |");
    let sharing =
        |routes: Vec<Route>, cores| Service::new(120.0, routes).sharing(drawn::CORES, cores);
    let route = |rate| Route::new(rate, 0.04, 0.4).on(0);
    let replicas = [3, 10, 30].map(|replicas| {
        (format!("{replicas} replicas"), Service { replicas, ..sharing(vec![route(1600.0)], 32.0) })
    });
    let equal = [2, 4].map(|count| {
        (format!("{count} equal routes"), sharing(vec![route(1600.0 / count as f64); count], 32.0))
    });
    let bulk = [0.04, 0.2, 1.0]
        .map(|it| (format!("High beside bulk of {it} s"), drawn::urgent_beside_bulk(it)));
    for (name, service) in replicas.into_iter().chain(equal).chain(bulk) {
        let fates = service.run(Some(QueueLayer::adaptive));
        let answered = Vec::from_iter(fates.iter().map(|it| succeeded(it)));
        println!("| {name} | {:.1} | {answered:.1?} |", service.goodput(&fates));
    }
}
