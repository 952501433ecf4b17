//! A child process that cannot outlive its test.

use std::{
    fs,
    io::{BufRead, BufReader},
    net::{TcpListener, TcpStream},
    process::{Child, ChildStdout, Command, ExitStatus, Stdio},
    thread::sleep,
    time::Duration,
};

use tempfile::NamedTempFile;

const STEP: Duration = Duration::from_millis(20);

/// A running program. Dropping it kills the program.
pub struct Process {
    child: Child,
    stdout: BufReader<ChildStdout>,
    stderr: NamedTempFile,
}

impl Process {
    /// Starts `command`.
    pub fn start(command: &mut Command) -> Self {
        let stderr = NamedTempFile::new().expect("a temporary file");
        command
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(stderr.reopen().expect("a temporary file"));
        let mut child =
            command.spawn().unwrap_or_else(|error| panic!("{command:?} did not start: {error}"));
        let stdout = BufReader::new(child.stdout.take().expect("piped"));
        Self { child, stdout, stderr }
    }

    /// The process id.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Waits for the next line of standard output.
    pub fn line(&mut self) -> String {
        let mut line = String::new();
        let read = self.stdout.read_line(&mut line).expect("text on standard output");
        assert!(read > 0, "the program ended early:\n{}", self.stderr());
        line.trim_end().to_owned()
    }

    /// Its standard error so far.
    pub fn stderr(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.stderr.path()).expect("a temporary file"))
            .into_owned()
    }

    /// Sends a signal, such as `TERM`.
    pub fn signal(&self, name: &str) {
        let kill = Command::new("sh").args(["-c", &format!("kill -{name} {}", self.id())]).status();
        assert!(kill.is_ok_and(|status| status.success()), "could not send SIG{name}");
    }

    /// Its exit status, if it ends within `limit`.
    pub fn wait(&mut self, limit: Duration) -> Option<ExitStatus> {
        (0..=limit.as_millis() / STEP.as_millis()).find_map(|_| {
            sleep(STEP);
            self.child.try_wait().expect("the child's status")
        })
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

pub(crate) fn run(command: &mut Command) -> Result<String, String> {
    let output = command.output().map_err(|error| format!("{command:?} did not start: {error}"))?;
    if !output.status.success() {
        return Err(format!("{command:?} failed:\n{}", String::from_utf8_lossy(&output.stderr)));
    }
    Ok(String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

/// What `command` prints. It panics if the command fails.
pub fn output(command: &mut Command) -> String {
    run(command).unwrap_or_else(|why| panic!("{why}"))
}

/// A loopback port that was free a moment ago, for a program that cannot pick its own.
pub fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").and_then(|it| it.local_addr()).expect("a free port").port()
}

/// Waits until `server` accepts connections on `port`.
pub fn wait_for_port(server: &mut Process, port: u16) {
    for _ in 0..3000 {
        if TcpStream::connect(("127.0.0.1", port)).is_ok() {
            return;
        }
        if let Some(status) = server.wait(Duration::ZERO) {
            panic!("the server ended with {status}:\n{}", server.stderr());
        }
    }
    panic!("the server never listened on port {port}:\n{}", server.stderr());
}
