//! Goodput in overload, beside other ways of limiting concurrency.
//!
//! `cargo bench --bench overload [FILTER]` prints the tables and draws `docs/overload.svg`. All but the
//! runs over sockets are seeded and on tokio's paused clock, so they give the same figures on any machine.

mod adaptive;
mod backend;
mod chart;
mod database;
mod drawn;
mod harm;
mod hedging;
mod load;
mod outage;
mod peers;
mod queues;
mod rows;
mod scenario;
#[allow(dead_code, reason = "the tests use more of it")]
mod service;
mod sockets;

fn main() {
    let parts: [(&str, fn()); 13] = [
        ("adaptive", adaptive::report),
        ("seeds", adaptive::vary),
        ("routes", adaptive::report_routes),
        ("drawn-healthy", harm::report_healthy),
        ("drawn-overloaded", harm::report_overloaded),
        ("fixed", queues::steady),
        ("fixed", queues::uneven),
        ("outage", outage::report),
        ("hedging", hedging::report),
        ("sockets", sockets::report),
        ("blocking", sockets::report_blocking),
        ("database", database::report),
        ("chart", || {
            chart::draw(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/overload.svg")).unwrap()
        }),
    ];
    let filter = std::env::args().nth(1).filter(|it| !it.starts_with('-')).unwrap_or_default();
    parts.into_iter().filter(|(name, _)| name.contains(&filter)).for_each(|(_, run)| run());
}
