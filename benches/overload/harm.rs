//! Services drawn at random, each with the adaptive queue and without it.

use std::{env, ops::Range, sync::Mutex, thread};

use crate::{
    drawn,
    service::{Comparison, Service, compare},
};

/// `SEEDS=1000..1500` draws other services.
fn seeds() -> Range<u64> {
    let range = |text: &str| {
        Some(text.split_once("..")?).and_then(|(a, b)| Some(a.parse().ok()?..b.parse().ok()?))
    };
    env::var("SEEDS").map_or(0..200, |text| range(&text).expect("SEEDS is a range, such as 0..200"))
}

type Compared = (u64, Vec<Comparison>, [f64; 2]);

fn compare_all(draw: fn(u64) -> Service) -> Vec<Compared> {
    let (seeds, all) = (Mutex::new(seeds()), Mutex::new(Vec::new()));
    let next = || seeds.lock().unwrap().next();
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, Into::into) {
            scope.spawn(|| {
                while let Some(seed) = next() {
                    let (routes, goodput) = compare(&draw(seed));
                    all.lock().unwrap().push((seed, routes, goodput));
                }
            });
        }
    });
    let mut all = all.into_inner().unwrap();
    all.sort_by_key(|it| it.0);
    all
}

/// Prints the routes that the queue has harmed, apart for those that succeed without it and the rest.
fn report_routes(all: &[Compared], lists_failing: bool) {
    let routes =
        || all.iter().flat_map(|(seed, routes, _)| routes.iter().map(move |it| (seed, it)));
    let sound = || routes().filter(|(_, it)| it.is_sound());
    let worst = |of: fn(&Comparison) -> f64| sound().map(|it| of(it.1)).fold(f64::MIN, f64::max);
    println!(
        "{} routes succeed with no queue, and {} are harmed. At worst, {:.2} points are lost and a p99 is {:.2}x",
        sound().count(),
        sound().filter(|it| it.1.is_harmed()).count(),
        worst(|it| it.lost),
        worst(|it| it.slower),
    );
    sound()
        .filter(|it| it.1.is_harmed())
        .for_each(|(seed, it)| println!("    seed {seed}: {it:.2?}"));
    let failing = || routes().filter(|(_, it)| !it.is_sound());
    println!(
        "{} routes fail more than 1% with no queue. With it, {} gain over a point and {} lose over a point",
        failing().count(),
        failing().filter(|it| it.1.lost < -1.0).count(),
        failing().filter(|it| it.1.lost > 1.0).count(),
    );
    let listed = failing().filter(|it| lists_failing && it.1.lost > 1.0);
    listed.for_each(|(seed, it)| println!("    seed {seed}: {it:.2?}"));
}

pub fn report_healthy() {
    println!("\nServices with room to spare, and one event each: seeds {:?}", seeds());
    report_routes(&compare_all(drawn::healthy), true);
}

pub fn report_overloaded() {
    println!("\nServices on shared cores at 1.5x to 4x: seeds {:?}", seeds());
    let all = compare_all(drawn::overloaded);
    for (index, name) in ["adaptive()", "no queue"].into_iter().enumerate() {
        let mut goodputs = Vec::from_iter(all.iter().map(|it| (it.2[index], it.0)));
        goodputs.sort_by(|a, b| a.0.total_cmp(&b.0));
        let [worst, tenth, median] = [0, all.len() / 10, all.len() / 2].map(|it| goodputs[it]);
        println!(
            "Goodput with {name}: median {:.1}, tenth percentile {:.1}, worst {:.1} (seed {})",
            median.0, tenth.0, worst.0, worst.1
        );
    }
    report_routes(&all, false);
}
