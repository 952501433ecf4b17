//! This workspace's examples, as programs.

use std::{env, io::Write, net::SocketAddr, process::Command, sync::OnceLock};

use tempfile::NamedTempFile;

use crate::{Process, install::profile_dir, process::run};

/// The example `name`, brought up to date first, which `cargo test --test NAME` does not do.
pub fn example(name: &str) -> Command {
    static BUILT: OnceLock<Result<String, String>> = OnceLock::new();
    let built = BUILT.get_or_init(|| {
        let mut cargo = Command::new(env!("CARGO"));
        cargo.current_dir(env!("CARGO_MANIFEST_DIR")).args([
            "build",
            "--workspace",
            "--all-features",
            "--examples",
        ]);
        cargo.args(profile_dir().ends_with("release").then_some("--release"));
        // Build scripts that watch these would otherwise run again.
        for (name, _) in env::vars_os() {
            if ["CARGO_PKG_", "CARGO_MANIFEST_"]
                .iter()
                .any(|it| name.to_string_lossy().starts_with(it))
            {
                cargo.env_remove(name);
            }
        }
        run(&mut cargo)
    });
    if let Err(why) = built {
        panic!("{why}");
    }
    Command::new(profile_dir().join("examples").join(name))
}

/// One of the two gateways, listening on a free port.
pub struct Gateway {
    /// The running program.
    pub process: Process,
    /// Where it listens.
    pub address: SocketAddr,
}

impl Gateway {
    /// Starts the example `name`, with a config file if there is one, and with more `flags`.
    pub fn start(name: &str, upstream: SocketAddr, config: Option<&[u8]>, flags: &[&str]) -> Self {
        let (mut process, _file) = Self::launch(name, upstream, config, flags);
        let line = process.line();
        let address = line.strip_prefix("listening on ").and_then(|it| it.parse().ok());
        Self {
            process,
            address: address.unwrap_or_else(|| panic!("unexpected first line: {line}")),
        }
    }

    /// Like `start`, without waiting for it to listen. The config file lasts as long as its handle.
    pub fn launch(
        name: &str,
        upstream: SocketAddr,
        config: Option<&[u8]>,
        flags: &[&str],
    ) -> (Process, NamedTempFile) {
        let mut command = example(name);
        command
            .args(["--listen", "127.0.0.1:0", "--upstream", &format!("http://{upstream}")])
            .args(flags);
        let mut file = NamedTempFile::new().expect("a temporary file");
        if let Some(config) = config {
            file.write_all(config).expect("a temporary file");
            command.arg("--config").arg(file.path());
        }
        (Process::start(&mut command), file)
    }
}
