//! The virtual environment under `target/`, made on first use.

use std::{
    path::{Path, PathBuf},
    process::Command,
};

use crate::{install::installed, process::run};

const REQUIREMENTS: &str = include_str!("../python/requirements.txt");

fn scripts() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/python")
}

fn venv() -> PathBuf {
    let install = |venv: &Path| {
        run(Command::new("python3").args(["-m", "venv"]).arg(venv))?;
        let mut pip = Command::new(venv.join("bin/python"));
        pip.args(["-m", "pip", "install", "--quiet", "-r"]);
        run(pip.arg(scripts().join("requirements.txt"))).map(drop)
    };
    installed("test-venv", REQUIREMENTS, install).unwrap_or_else(|why| {
        panic!("this test needs Python 3 with venv and pip, and the packages in tests/python/requirements.txt from PyPI: {why}")
    })
}

/// A program that one of the packages installs.
pub fn venv_program(name: &str) -> Command {
    let mut command = Command::new(venv().join("bin").join(name));
    // Everything is on loopback, whatever proxy the machine has.
    command.env("no_proxy", "*").env("NO_PROXY", "*").env("no_grpc_proxy", "127.0.0.1");
    command
}

/// One of the scripts in `tests/python`.
pub fn script(name: &str) -> Command {
    let mut command = venv_program("python");
    command.args(["-u", "-B"]).arg(scripts().join(name));
    command
}
