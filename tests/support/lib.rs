//! What the tests of every crate share: outside programs, and a view of metrics and logs.

mod example;
mod process;
mod python;
mod telemetry;

pub use self::{
    example::{Gateway, example},
    process::{Process, free_port, wait_for_port},
    python::{output, package_dir, python, script, venv_program},
    telemetry::{Telemetry, capture_logs, logs},
};
