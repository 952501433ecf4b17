//! The circuits of one layer: a shared one, and a limited number by key.

use std::{
    collections::HashMap,
    hash::{BuildHasher, Hash, RandomState},
    time::Duration,
};

use super::circuit::{Circuit, Epoch, Settings};
use crate::{
    deadline::{
        Deadline,
        clock::Moment,
        error::{Error, ErrorKind},
    },
    policy::classify::Health,
    telemetry::site::Site,
    util::sync::Mutex,
};

/// A key's hash under a secret seed, so that a key of any type and length takes eight bytes.
/// `None` is the shared circuit.
pub(super) type Key = Option<u64>;

#[derive(Default)]
pub struct Circuits {
    hasher: RandomState,
    table: Mutex<Table>,
}

opaque_debug!(Circuits);

#[derive(Default)]
struct Table {
    shared: Option<Circuit>,
    keyed: HashMap<u64, Circuit>,
    next_sweep: Option<Deadline>,
}

impl Circuits {
    pub(super) fn key(&self, key: impl Hash) -> Key {
        Some(self.hasher.hash_one(key))
    }

    pub(super) fn admit(
        &self,
        key: Key,
        settings: &Settings,
        site: Site,
        now: Moment,
    ) -> Result<Epoch, Error> {
        let mut table = self.table.lock();
        let new = || Circuit::new(site, now);
        let circuit = match key {
            None => table.shared.get_or_insert_with(new),
            Some(key) if table.keyed.contains_key(&key) || table.make_room(settings, now) => {
                table.keyed.entry(key).or_insert_with(new)
            }
            Some(_) => {
                return Err(Error::overloaded(site.name(), "max_circuits", settings.max_circuits));
            }
        };
        circuit.admit(settings, now).map_err(|wait| circuit_open(site, wait))
    }

    /// The refusal that the shared circuit would give now.
    pub(super) fn shared_refusal(&self, settings: &Settings) -> Option<Duration> {
        self.table.lock().shared.as_ref()?.refusal(settings, Moment::now())
    }

    pub(super) fn record(&self, key: Key, epoch: Epoch, health: Health, settings: &Settings) {
        let now = Moment::now();
        let mut table = self.table.lock();
        let circuit = match key {
            None => table.shared.as_mut(),
            Some(key) => table.keyed.get_mut(&key),
        };
        if let Some(circuit) = circuit {
            circuit.record(epoch, health, settings, now);
        }
    }
}

impl Table {
    fn make_room(&mut self, settings: &Settings, now: Moment) -> bool {
        // A flood of new keys must not cost a pass over the table each.
        if self.keyed.len() >= settings.max_circuits
            && self.next_sweep.is_none_or(|at| at.moment() <= now)
        {
            self.keyed.retain(|_, circuit| !circuit.is_idle(settings, now));
            self.next_sweep = Some(Deadline::on(now).plus(settings.window / 10));
        }
        self.keyed.len() < settings.max_circuits
    }
}

pub(super) fn circuit_open(site: Site, wait: Duration) -> Error {
    Error::raised(ErrorKind::CircuitOpen, site.name()).with_retry_after(wait)
}
