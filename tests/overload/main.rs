//! The queue under modelled traffic, on the paused clock.

mod clients;
mod flows;
mod no_harm;
mod workloads;

#[path = "../layers/kit.rs"]
#[allow(dead_code)]
mod kit;

// The overload benchmark's workloads.
#[path = "../../benches/overload/backend.rs"]
#[allow(dead_code)]
mod backend;
#[path = "../../benches/overload/drawn.rs"]
mod drawn;
#[path = "../../benches/overload/load.rs"]
#[allow(dead_code)]
mod load;
#[path = "../../benches/overload/rows.rs"]
#[allow(dead_code)]
mod rows;
#[path = "../../benches/overload/scenario.rs"]
#[allow(dead_code)]
mod scenario;
#[path = "../../benches/overload/service.rs"]
#[allow(dead_code)]
mod service;
