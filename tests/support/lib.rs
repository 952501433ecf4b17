//! Outside programs for the tests: installing them, starting them, and stopping them again.

mod example;
mod process;
mod python;

pub use self::{
    example::{Gateway, example},
    process::{Process, free_port, wait_for_port},
    python::{python, python_output, script, venv_program},
};
