//! What the tests of every crate share: outside programs, and a view of metrics and logs.

#[cfg(unix)]
mod balancer;
#[cfg(unix)]
mod cluster;
mod example;
mod install;
#[cfg(unix)]
mod pgbouncer;
#[cfg(unix)]
mod postgres;
mod process;
mod python;
mod telemetry;
#[cfg(unix)]
mod traffic;

#[cfg(unix)]
pub use self::{
    balancer::Balancer,
    cluster::Cluster,
    pgbouncer::{PgBouncer, Pooling},
    postgres::Postgres,
    traffic::{Sightings, Traffic},
};
pub use self::{
    example::{Gateway, example},
    install::conda_package,
    process::{Process, free_port, output, wait_for_port},
    python::{script, venv_program},
    telemetry::{Telemetry, capture_logs, logs},
};

/// The manual's examples, which run as doctests.
#[cfg(doctest)]
mod manual {
    #[doc = include_str!("../../README.md")]
    struct Readme;
    #[doc = include_str!("../../docs/getting-started.md")]
    struct GettingStarted;
    #[doc = include_str!("../../docs/config.md")]
    struct Config;
    #[doc = include_str!("../../docs/telemetry.md")]
    struct Telemetry;
    #[doc = include_str!("../../docs/overload.md")]
    struct Overload;
    #[doc = include_str!("../../docs/recipes.md")]
    struct Recipes;
    #[doc = include_str!("../../docs/rolling-out.md")]
    struct RollingOut;
    #[doc = include_str!("../../docs/stacks.md")]
    struct Stacks;
}
