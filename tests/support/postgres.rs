//! A PostgreSQL server of the test's own.

use std::{
    fs,
    os::unix::{
        fs::{MetadataExt, chown},
        process::CommandExt,
    },
    process::Command,
    time::Duration,
};

use tempfile::TempDir;

use crate::{Process, conda_package, free_port, output};

const NOBODY: u32 = 65534;

/// It takes the user `postgres` with no password, and stops when it is dropped.
pub struct Postgres {
    process: Process,
    /// Its port on 127.0.0.1.
    pub port: u16,
    _folder: TempDir,
}

impl Postgres {
    /// Starts it, and waits until it takes connections. With `log_statement`, it logs every one.
    pub fn start(log_statement: bool) -> Self {
        let folder = TempDir::new().unwrap();
        let mut package = conda_package("postgresql", 18);
        // PostgreSQL will not run as root, and another user may be unable to reach the checkout.
        let is_root = fs::metadata(&folder).unwrap().uid() == 0;
        if is_root {
            let copy = folder.path().join("server");
            output(Command::new("cp").arg("-R").arg(&package).arg(&copy));
            output(Command::new("chmod").args(["-R", "a+rX"]).arg(folder.path()));
            chown(&folder, Some(NOBODY), Some(NOBODY)).unwrap();
            package = copy;
        }
        let program = |name: &str| {
            let mut command = Command::new(package.join("bin").join(name));
            command.current_dir(&folder).env("LC_ALL", "C").args(["-D", "data"]);
            if is_root {
                command.uid(NOBODY).gid(NOBODY);
            }
            command
        };
        output(program("initdb").args(["--username=postgres", "--auth=trust", "--no-sync"]));
        // Chosen last, so that nothing else takes it meanwhile.
        let port = free_port();
        let settings = [
            "-h",
            "127.0.0.1",
            "-k",
            "",
            "-F",
            "-c",
            if log_statement { "log_statement=all" } else { "log_statement=none" },
            "-p",
            &port.to_string(),
        ];
        let process = Process::start(program("postgres").args(settings));

        for _ in 0..1200 {
            if process.stderr().contains("ready to accept connections") {
                return Self { process, port, _folder: folder };
            }
            std::thread::sleep(Duration::from_millis(50));
        }
        panic!("{}", process.stderr());
    }

    /// Its log so far.
    pub fn log(&self) -> String {
        self.process.stderr()
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        // Unlike a kill, this takes the server's own children with it.
        self.process.signal("QUIT");
        self.process.wait(Duration::from_secs(10));
    }
}
