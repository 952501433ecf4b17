//! The circuits of one layer: a shared one, and a limited number by key.

use std::{
    collections::HashMap,
    mem,
    sync::{Arc, MutexGuard},
};

use tokio::sync::Notify;

use super::circuit::{Circuit, Permit, Settings};
use crate::{
    deadline::{Deadline, clock::Moment, error::Error},
    policy::key::Keys,
    telemetry::site::Site,
    util::sync::Mutex,
};

/// `None` is the shared circuit.
pub(super) type Key = Option<u64>;

#[derive(Default)]
pub(super) struct Circuits {
    pub(super) keys: Keys,
    table: Mutex<Table>,
    /// Wakes the services that are not ready because the shared circuit is open.
    pub(super) changes: Arc<Notify>,
}

opaque_debug!(Circuits);

#[derive(Default)]
struct Table {
    shared: Option<Circuit>,
    keyed: HashMap<u64, Circuit>,
    next_sweep: Option<Deadline>,
}

impl Circuits {
    pub(super) fn admit(
        &self,
        key: Key,
        settings: &Settings,
        site: Site,
        now: Moment,
    ) -> Result<Permit, Error> {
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
        let permit = circuit.admit(settings, now);
        self.announce(mem::take(&mut circuit.changed), table);
        permit
    }

    /// Shows `read` the shared circuit, if there is one yet.
    pub(super) fn shared<T>(&self, read: impl FnOnce(&Circuit) -> Option<T>) -> Option<T> {
        read(self.table.lock().shared.as_ref()?)
    }

    pub(super) fn update(&self, key: Key, change: impl FnOnce(&mut Circuit)) {
        let mut table = self.table.lock();
        let circuit = match key {
            None => table.shared.as_mut(),
            Some(key) => table.keyed.get_mut(&key),
        };
        if let Some(circuit) = circuit {
            change(circuit);
            self.announce(mem::take(&mut circuit.changed), table);
        }
    }

    fn announce(&self, has_changed: bool, lock: MutexGuard<'_, Table>) {
        drop(lock);
        if has_changed {
            self.changes.notify_waiters();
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
