//! One loopback address in front of several PostgreSQL servers, as a reader endpoint is.

use std::{
    io::{self, Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    thread,
    time::Duration,
};

/// Gives each connection to the next server in turn.
pub struct Balancer {
    /// Its port on 127.0.0.1.
    pub port: u16,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    accepted: AtomicUsize,
    is_stopped: AtomicBool,
    is_holding: AtomicBool,
    ignores_next: AtomicBool,
    hides_check: AtomicBool,
    has_own_keys: AtomicBool,
}

impl Balancer {
    /// Starts to serve the servers on these loopback ports.
    pub fn start(servers: Vec<u16>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (port, state) = (listener.local_addr().unwrap().port(), Arc::<State>::default());
        let shared = state.clone();
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                if shared.is_stopped.load(SeqCst) {
                    return;
                }
                let server = servers[shared.accepted.fetch_add(1, SeqCst) % servers.len()];
                let server = (!shared.ignores_next.swap(false, SeqCst)).then_some(server);
                let state = shared.clone();
                thread::spawn(move || serve(client, server, &state));
            }
        });
        Self { port, state }
    }

    /// How many connections it has accepted.
    pub fn accepted(&self) -> usize {
        self.state.accepted.load(SeqCst)
    }

    /// Accepts the next connection, and never answers it.
    pub fn ignore_next(&self) {
        self.state.ignores_next.store(true, SeqCst);
    }

    /// Holds back what clients send, as a full pooler does. It is passed on afterwards, even if its client
    /// has left.
    pub fn hold(&self, is_holding: bool) {
        self.state.is_holding.store(is_holding, SeqCst);
    }

    /// Misspells `client_connection_check_interval`, so that servers answer as they do before version 14.
    pub fn hide_check(&self) {
        self.state.hides_check.store(true, SeqCst);
    }

    /// Undoes [`Self::hide_check`].
    pub fn show_check(&self) {
        self.state.hides_check.store(false, SeqCst);
    }

    /// Gives clients cancel keys that are not the servers', as a pooler does.
    pub fn use_own_keys(&self) {
        self.state.has_own_keys.store(true, SeqCst);
    }
}

impl Drop for Balancer {
    fn drop(&mut self) {
        self.hold(false);
        self.state.is_stopped.store(true, SeqCst);
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

fn serve(mut client: TcpStream, server: Option<u16>, state: &State) -> io::Result<()> {
    let Some(port) = server else { return io::copy(&mut client, &mut io::sink()).map(drop) };
    let server = TcpStream::connect(("127.0.0.1", port))?;
    thread::scope(|scope| {
        scope.spawn(|| {
            relay(&server, &client, |bytes| {
                // The message `BackendKeyData`, whose process id follows its length of 12.
                if let Some(at) = find(bytes, b"K\0\0\0\x0c", &state.has_own_keys) {
                    bytes[at + 5] ^= 0x40;
                }
            })
        });
        relay(&client, &server, |bytes| {
            while state.is_holding.load(SeqCst) {
                thread::sleep(Duration::from_millis(2));
            }
            if let Some(at) = find(bytes, b"client_connection_check", &state.hides_check) {
                bytes[at] = b'x';
            }
        });
    });
    Ok(())
}

fn find(bytes: &[u8], wanted: &[u8], is_on: &AtomicBool) -> Option<usize> {
    is_on.load(SeqCst).then(|| bytes.windows(wanted.len()).position(|it| it == wanted))?
}

/// Copies until either side fails or closes, and then closes `to`.
fn relay(mut from: &TcpStream, mut to: &TcpStream, edit: impl Fn(&mut [u8])) {
    let _ = to.set_nodelay(true);
    let mut buffer = [0; 16384];
    while let Ok(count @ 1..) = from.read(&mut buffer) {
        edit(&mut buffer[..count]);
        if to.write_all(&buffer[..count]).is_err() {
            break;
        }
    }
    let _ = to.shutdown(Shutdown::Both);
}
