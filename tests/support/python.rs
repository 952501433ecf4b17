//! The virtual environment under `target/`, made on first use.

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::Command,
    sync::OnceLock,
};

const REQUIREMENTS: &str = include_str!("../python/requirements.txt");

fn scripts() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/python")
}

/// The folder of the build's profile, such as `target/debug`.
pub(crate) fn profile_dir() -> PathBuf {
    let test = env::current_exe().expect("the test's own path");
    test.ancestors().nth(2).expect("the test is in target/PROFILE/deps").to_owned()
}

fn venv() -> &'static Path {
    static VENV: OnceLock<Result<PathBuf, String>> = OnceLock::new();
    VENV.get_or_init(install).as_deref().unwrap_or_else(|why| {
        panic!("this test needs Python 3 with venv and pip, and the packages in tests/python/requirements.txt from PyPI: {why}")
    })
}

fn install() -> Result<PathBuf, String> {
    let venv = profile_dir().with_file_name("test-venv");
    let text = |error: std::io::Error| format!("{}: {error}", venv.display());
    // Other test processes may be here at the same time.
    let lock = fs::File::create(venv.with_extension("lock")).map_err(text)?;
    lock.lock().map_err(text)?;
    // The environment holds absolute paths, so a checkout that has moved needs a new one.
    let (stamp, wanted) =
        (venv.join("installed.txt"), format!("{}\n{REQUIREMENTS}", venv.display()));
    if fs::read_to_string(&stamp).is_ok_and(|installed| installed == wanted) {
        return Ok(venv);
    }
    run(Command::new("python3").args(["-m", "venv", "--clear"]).arg(&venv))?;
    let mut pip = Command::new(venv.join("bin/python"));
    run(pip
        .args(["-m", "pip", "install", "--quiet", "-r"])
        .arg(scripts().join("requirements.txt")))?;
    fs::write(stamp, wanted).map_err(text)?;
    Ok(venv)
}

pub(crate) fn run(command: &mut Command) -> Result<String, String> {
    let output = command.output().map_err(|error| format!("{command:?} did not start: {error}"))?;
    if !output.status.success() {
        return Err(format!("{command:?} failed:\n{}", String::from_utf8_lossy(&output.stderr)));
    }
    Ok(String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

/// A program that one of the packages installs.
pub fn venv_program(name: &str) -> Command {
    let mut command = Command::new(venv().join("bin").join(name));
    // Everything is on loopback, whatever proxy the machine has.
    command.env("no_proxy", "*").env("NO_PROXY", "*").env("no_grpc_proxy", "127.0.0.1");
    command
}

/// The environment's interpreter.
pub fn python() -> Command {
    let mut command = venv_program("python");
    command.args(["-u", "-B"]);
    command
}

/// One of the scripts in `tests/python`.
pub fn script(name: &str) -> Command {
    let mut command = python();
    command.arg(scripts().join(name));
    command
}

/// What `command` prints. It panics if the command fails.
pub fn output(command: &mut Command) -> String {
    run(command).unwrap_or_else(|why| panic!("{why}"))
}

/// The folder of an installed package, for the programs that it ships.
pub fn package_dir(package: &str) -> PathBuf {
    let site =
        output(python().args(["-c", "import sysconfig; print(sysconfig.get_path('platlib'))"]));
    Path::new(&site).join(package)
}
