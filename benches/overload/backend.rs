//! Models of a service with a capacity, on the paused clock.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
};

use http::StatusCode;
use tokio::{
    sync::{Notify, Semaphore, oneshot},
    time::{Instant, sleep, timeout},
};

use crate::load::seconds;

#[derive(Clone, Copy, Debug)]
pub enum Model {
    /// The cores are shared equally by whatever runs. With `n` requests on `c` cores, each is slowed by
    /// a further `thrashing * (n / c - 1)`.
    Shared {
        thrashing: f64,
        stops_abandoned: bool,
    },
    /// One request for each core, first come first served. Abandoned work runs all the same.
    Pool,
    /// The same, but abandoned work stops, as in a pool of connections.
    Connections,
    /// One request for each core, and 503 for any more.
    Refusing,
    Unlimited,
}

pub struct Backend {
    model: Model,
    /// How many there are, so many seconds into the run.
    cores: Box<dyn Fn(f64) -> f64 + Send + Sync>,
    start: Instant,
    pool: Arc<Semaphore>,
    shared: Mutex<Shared>,
    changed: Notify,
    /// All calls, and the refused ones.
    pub calls: Mutex<(u64, u64)>,
}

/// Every running request has had `served` seconds of a core since the start, less what it missed.
#[derive(Default)]
struct Shared {
    served: f64,
    at: f64,
    serial: u64,
    /// By the bits of the `served` at which each ends, which order as the number does.
    running: BTreeMap<(u64, u64), oneshot::Sender<()>>,
}

/// Takes an abandoned request off the cores.
struct Running<'a>(&'a Backend, (u64, u64));

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.0.advance(|shared| drop(shared.running.remove(&self.1)));
    }
}

impl Backend {
    pub fn start(model: Model, cores: impl Fn(f64) -> f64 + Send + Sync + 'static) -> Arc<Self> {
        let backend = Arc::new(Self {
            model,
            start: Instant::now(),
            pool: Arc::new(Semaphore::new(cores(0.0) as usize)),
            cores: Box::new(cores),
            shared: Mutex::default(),
            changed: Notify::new(),
            calls: Mutex::default(),
        });
        if !matches!(model, Model::Shared { .. }) {
            return backend;
        }
        let driven = backend.clone();
        tokio::spawn(async move {
            loop {
                let next_end = driven.advance(|_| {});
                let _ =
                    timeout(seconds(next_end.clamp(0.001, 0.1)), driven.changed.notified()).await;
            }
        });
        backend
    }

    /// Does `work` seconds of work.
    pub async fn call(&self, work: f64) -> StatusCode {
        self.calls.lock().unwrap().0 += 1;
        let exactly = |work: f64| sleep(seconds((work * 1000.0).round() / 1000.0));
        match self.model {
            Model::Unlimited => exactly(work).await,
            Model::Refusing => {
                let Ok(_core) = self.pool.try_acquire() else {
                    self.calls.lock().unwrap().1 += 1;
                    exactly(0.001).await;
                    return StatusCode::SERVICE_UNAVAILABLE;
                };
                exactly(work).await;
            }
            Model::Connections => {
                let _connection = self.pool.acquire().await;
                exactly(work).await;
            }
            Model::Pool => {
                let core = self.pool.clone().acquire_owned();
                let task = async move {
                    let _core = core.await;
                    exactly(work).await;
                };
                tokio::spawn(task).await.unwrap();
            }
            Model::Shared { .. } if work == 0.0 => {}
            Model::Shared { stops_abandoned, .. } => {
                let (done, ended) = oneshot::channel();
                let mut key = (0, 0);
                self.advance(|shared| {
                    shared.serial += 1;
                    key = ((shared.served + work).to_bits(), shared.serial);
                    shared.running.insert(key, done);
                });
                self.changed.notify_one();
                let _running = stops_abandoned.then(|| Running(self, key));
                let _ = ended.await;
            }
        }
        StatusCode::OK
    }

    /// Brings the shared cores up to now and makes `change`. Gives the seconds until the next end.
    fn advance(&self, change: impl FnOnce(&mut Shared)) -> f64 {
        let (now, shared) = (self.start.elapsed().as_secs_f64(), &mut *self.shared.lock().unwrap());
        let Model::Shared { thrashing, .. } = self.model else { return f64::MAX };
        let speed = |shared: &Shared| {
            let crowding = (shared.running.len() as f64 / (self.cores)(now)).max(1.0);
            1.0 / crowding / (1.0 + thrashing * (crowding - 1.0))
        };
        let until_next = |shared: &Shared| {
            let next = shared.running.first_key_value().map(|(key, _)| f64::from_bits(key.0));
            next.map_or(f64::MAX, |next| (next - shared.served) / speed(shared))
        };
        while until_next(shared) <= now - shared.at {
            shared.at += until_next(shared);
            let ((end, _), done) = shared.running.pop_first().unwrap();
            shared.served = f64::from_bits(end);
            let _ = done.send(());
        }
        shared.served += (now - shared.at) * speed(shared);
        shared.at = now;
        change(shared);
        until_next(shared)
    }
}
