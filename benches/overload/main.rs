//! Goodput in overload, beside tower's two ways of limiting concurrency.
//!
//! `cargo bench --bench overload` prints the tables and draws `docs/overload.svg`. All but the run
//! over sockets is seeded and on tokio's paused clock, so it gives the same figures on any machine.

mod chart;
mod hedging;
mod load;
mod outage;
mod queues;
mod sockets;

fn main() -> Result<(), tower::BoxError> {
    queues::steady();
    queues::uneven();
    outage::report();
    hedging::report();
    sockets::report();
    chart::draw(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/overload.svg"))
}
