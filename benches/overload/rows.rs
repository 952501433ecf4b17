//! The workloads that the adaptive queue is measured on.

use tower_deadline::Priority;

use crate::{
    backend::Model,
    scenario::{Kind, Scenario, WORK},
};

/// Each with its name, and the least goodput that is expected of `QueueLayer::adaptive()`.
pub fn all() -> Vec<(&'static str, f64, Scenario)> {
    let base = Scenario::default;
    let load = |load| Scenario { load, ..base() };
    let cores = |cores| Scenario { cores, ..base() };
    let model = |model| Scenario { model, ..base() };
    let allowing = |works| Scenario { kinds: vec![Kind::new(1.0, WORK, works * WORK)], ..base() };
    vec![
        ("0.8x load", 99.0, load(0.8)),
        ("1.2x load", 97.0, load(1.2)),
        ("2x load", 97.0, load(2.0)),
        ("10x load", 97.0, load(10.0)),
        ("2 cores", 95.0, cores([2.0; 2])),
        ("500 cores", 95.0, cores([500.0; 2])),
        ("cores fall to 2", 95.0, cores([8.0, 2.0])),
        ("cores grow to 32, 8x load", 95.0, Scenario { load: 8.0, ..cores([8.0, 32.0]) }),
        (
            "abandoned work runs on",
            95.0,
            model(Model::Shared { thrashing: 0.0, stops_abandoned: false }),
        ),
        ("the same, in a first-come pool", 95.0, model(Model::Pool)),
        ("thrashing", 90.0, model(Model::Shared { thrashing: 0.1, stops_abandoned: true })),
        (
            "no capacity limit, work gets 3x slower",
            99.0,
            Scenario { model: Model::Unlimited, slowdown: 3.0, ..allowing(30.0) },
        ),
        ("deadlines of 3 works", 88.0, allowing(3.0)),
        ("deadlines of 100 works", 95.0, allowing(100.0)),
        ("the same, heavy-tailed work", 88.0, Scenario { sigma: 1.5, ..allowing(100.0) }),
        ("no deadline, callers give up", 93.0, Scenario { sends_deadline: false, ..base() }),
        ("503 beyond 8 at once", 93.0, model(Model::Refusing)),
        ("cheap and costly, 1.2x load", 93.0, Scenario { load: 1.2, ..cheap_and_costly() }),
        ("cheap and costly, 2x load", 93.0, cheap_and_costly()),
        ("three kinds, 50 cores", 93.0, three_kinds()),
    ]
}

pub fn cheap_and_costly() -> Scenario {
    let kinds = vec![Kind::new(0.5, 0.01, 0.1), Kind::new(0.5, 0.19, 1.9)];
    Scenario { kinds, ..Scenario::default() }
}

/// 2,000 requests a second.
pub fn three_kinds() -> Scenario {
    let kinds =
        vec![Kind::new(0.89, 0.05, 0.5), Kind::new(0.1, 0.0, 0.5), Kind::new(0.01, 1.0, 30.0)];
    Scenario { kinds, cores: [50.0; 2], load: 2.18, ..Scenario::default() }
}

/// The second kind is critical.
pub fn some_critical() -> Scenario {
    let kind = |share| Kind::new(share, WORK, 10.0 * WORK);
    let kinds = vec![kind(0.95), Kind { priority: Priority::Critical, ..kind(0.05) }];
    Scenario { kinds, load: 5.0, ..Scenario::default() }
}

/// Each kind is a tenant: one at 10 times the capacity, and one at 0.2 times.
pub fn two_tenants() -> Scenario {
    let kinds = [10.0, 0.2].map(|load| Kind::new(load / 10.2, WORK, 10.0 * WORK)).into();
    Scenario { kinds, load: 10.2, ..Scenario::default() }
}
