//! A PgBouncer of the test's own. `tests/pgbouncer.sh` installs it, and runs the tests that need it.

use std::{fs, os::unix::fs::MetadataExt, path::PathBuf, process::Command};

use tempfile::TempDir;

use crate::{Process, free_port, output, wait_for_port};

/// How PgBouncer is set up.
#[derive(Clone, Copy, Debug)]
pub struct Pooling {
    /// `session`, `transaction` or `statement`.
    pub mode: &'static str,
    /// How many server connections it opens for each user.
    pub size: usize,
    /// Whether it requires TLS of its clients.
    pub tls: bool,
}

impl Pooling {
    /// With no TLS.
    pub fn new(mode: &'static str, size: usize) -> Self {
        Self { mode, size, tls: false }
    }

    /// Session mode, transaction mode, and transaction mode over TLS.
    pub fn all(size: usize) -> [Self; 3] {
        [("session", false), ("transaction", false), ("transaction", true)]
            .map(|(mode, tls)| Self { mode, size, tls })
    }
}

/// It takes the users `postgres` and `app` with no password, and stops when it is dropped.
pub struct PgBouncer {
    process: Process,
    /// Its port on 127.0.0.1.
    pub port: u16,
    folder: TempDir,
}

impl PgBouncer {
    /// Starts it in front of the server on the loopback port `server`.
    pub fn start(server: u16, Pooling { mode, size, tls }: Pooling) -> Self {
        let (folder, port) = (TempDir::new().unwrap(), free_port());
        let mut config = format!(
            "[databases]\n* = host=127.0.0.1 port={server}\n[pgbouncer]\nlisten_addr = 127.0.0.1\n\
             listen_port = {port}\nunix_socket_dir =\nauth_type = trust\nauth_file = users\n\
             pool_mode = {mode}\ndefault_pool_size = {size}\n\
             ignore_startup_parameters = extra_float_digits\n"
        );
        if tls {
            let request = "req -x509 -newkey rsa:2048 -nodes -keyout key -out certificate \
                           -subj /CN=test -addext subjectAltName=IP:127.0.0.1 \
                           -addext basicConstraints=CA:FALSE";
            output(Command::new("openssl").current_dir(&folder).args(request.split_whitespace()));
            config += "client_tls_sslmode = require\nclient_tls_key_file = key\n\
                       client_tls_cert_file = certificate\n";
        }
        fs::write(folder.path().join("config"), config).unwrap();
        fs::write(folder.path().join("users"), "\"postgres\" \"\"\n\"app\" \"\"\n").unwrap();
        let mut command = Command::new("pgbouncer");
        // It will not run as root.
        if fs::metadata(&folder).unwrap().uid() == 0 {
            output(Command::new("chmod").args(["-R", "a+rX"]).arg(folder.path()));
            command.args(["-u", "nobody"]);
        }
        let mut process = Process::start(command.current_dir(&folder).arg("config"));
        wait_for_port(&mut process, port);
        Self { process, port, folder }
    }

    /// The PEM file of its self-signed certificate, if it uses TLS.
    pub fn certificate(&self) -> Option<PathBuf> {
        Some(self.folder.path().join("certificate")).filter(|it| it.exists())
    }
}

impl Drop for PgBouncer {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("PgBouncer's log:\n{}", self.process.stderr());
        }
    }
}
