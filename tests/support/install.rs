//! Outside programs, which are installed under `target/` on first use.

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::Command,
};

use crate::process::run;

/// The folder of the build's profile, such as `target/debug`.
pub(crate) fn profile_dir() -> PathBuf {
    let test = env::current_exe().expect("the test's own path");
    test.ancestors().nth(2).expect("the test is in target/PROFILE/deps").to_owned()
}

/// The folder `name` under `target/`. Unless it already holds what is `wanted`, `install` makes it.
pub(crate) fn installed(
    name: &str,
    wanted: &str,
    install: impl FnOnce(&Path) -> Result<(), String>,
) -> Result<PathBuf, String> {
    let folder = profile_dir().with_file_name(name);
    let text = |error: std::io::Error| format!("{}: {error}", folder.display());
    // Other tests may be here at the same time.
    let lock = fs::File::create(folder.with_extension("lock")).map_err(text)?;
    lock.lock().map_err(text)?;
    // What is installed holds absolute paths, so a checkout that has moved needs it anew.
    let (stamp, wanted) = (folder.join("installed.txt"), format!("{}\n{wanted}", folder.display()));
    if !fs::read_to_string(&stamp).is_ok_and(|installed| installed == wanted) {
        if folder.exists() {
            fs::remove_dir_all(&folder).map_err(text)?;
        }
        install(&folder)?;
        fs::write(stamp, wanted).map_err(text)?;
    }
    Ok(folder)
}

/// The folder that holds this major `version` of a conda-forge `package`, with its programs in `bin`.
pub fn conda_package(package: &str, version: u32) -> PathBuf {
    let wanted = format!("{package}={version}");
    let install = |folder: &Path| {
        let mut micromamba = Command::new("micromamba");
        micromamba
            .env("MAMBA_ROOT_PREFIX", folder.with_file_name("test-downloads"))
            .env("MAMBA_REGISTER_ENVS", "false")
            .args(["create", "--yes", "--override-channels", "--channel", "conda-forge"]);
        run(micromamba.arg("--prefix").arg(folder).arg(&wanted)).map(drop)
    };
    installed(&format!("test-{package}"), &wanted, install).unwrap_or_else(|why| {
        panic!("this test needs micromamba on the PATH, to install {wanted}: {why}")
    })
}
