//! The circuits of one layer: a shared one, and a limited number by key.

use std::{
    collections::HashMap,
    mem,
    sync::{Arc, LazyLock, MutexGuard, OnceLock},
};

use tokio::sync::Notify;

use super::{
    circuit::{Arrival, Circuit, News, Permit},
    handle::CircuitState,
    settings::Settings,
};
use crate::{
    deadline::{Deadline, clock::Moment, error::Error},
    policy::key::Keys,
    telemetry::site::Site,
    util::sync::Mutex,
};

/// `None` is the shared circuit. While that is forced, it stands in for all.
pub(super) type Key = Option<u64>;

/// One secret for all layers, so that a key stands for the same circuit after a reload.
pub(super) static KEYS: LazyLock<Keys> = LazyLock::new(Keys::default);

#[derive(Default)]
pub(super) struct Circuits {
    /// A reload has put those of an earlier layer in place of these.
    pub(super) replaced_by: OnceLock<Arc<Self>>,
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
    /// Lets a call through, and says which circuit did.
    pub(super) fn admit(
        &self,
        key: Key,
        arrival: &Arrival<'_>,
        settings: &Settings,
        site: Site,
    ) -> Result<(Key, Permit), Error> {
        let mut table = self.table.lock();
        let key = table.in_force(key);
        if key.is_some_and(|key| {
            !table.keyed.contains_key(&key) && !table.make_room(settings, arrival.at)
        }) {
            return Err(Error::overloaded(site.name(), "max_circuits", settings.max_circuits));
        }
        let circuit = table.get_or_add(key, site, arrival.at);
        let permit = circuit.admit(arrival, settings);
        self.announce(mem::take(&mut circuit.news), table, settings);
        Ok((key, permit?))
    }

    /// Shows `read` the shared circuit, if there is one yet.
    pub(super) fn shared<T>(&self, read: impl FnOnce(&Circuit) -> Option<T>) -> Option<T> {
        read(self.table.lock().shared.as_ref()?)
    }

    pub(super) fn state(&self, key: Key) -> CircuitState {
        let mut table = self.table.lock();
        let key = table.in_force(key);
        table.get(key).map_or(CircuitState::Closed, |it| it.state())
    }

    pub(super) fn force(&self, key: Key, state: CircuitState, settings: &Settings, site: Site) {
        let mut table = self.table.lock();
        let circuit = table.get_or_add(key, site, Moment::now());
        circuit.force(state);
        self.announce(mem::take(&mut circuit.news), table, settings);
    }

    pub(super) fn update(&self, key: Key, settings: &Settings, change: impl FnOnce(&mut Circuit)) {
        let mut table = self.table.lock();
        if let Some(circuit) = table.get(key) {
            change(circuit);
            self.announce(mem::take(&mut circuit.news), table, settings);
        }
    }

    /// A subscriber or a callback may well look at the circuit, so they are told after the lock.
    fn announce(&self, news: Option<Box<News>>, lock: MutexGuard<'_, Table>, settings: &Settings) {
        drop(lock);
        let Some(news) = news else { return };
        self.changes.notify_waiters();
        let News { layer, destination, cause, states } = *news;
        let (destination, observe_only) =
            (destination.as_deref(), settings.observe_only.then_some(true));
        for (state, reason) in states {
            match reason {
                Some(reason) => tracing::info!(
                    layer,
                    destination,
                    observe_only,
                    ?cause,
                    "circuit is {state}: {reason}"
                ),
                None => tracing::info!(layer, destination, observe_only, "circuit is {state}"),
            }
            settings.on_change.iter().for_each(|callback| (callback.0)(state, destination));
        }
    }
}

impl Table {
    fn in_force(&self, key: Key) -> Key {
        key.filter(|_| !self.shared.as_ref().is_some_and(Circuit::is_forced))
    }

    fn get(&mut self, key: Key) -> Option<&mut Circuit> {
        match key {
            None => self.shared.as_mut(),
            Some(key) => self.keyed.get_mut(&key),
        }
    }

    fn get_or_add(&mut self, key: Key, site: Site, now: Moment) -> &mut Circuit {
        let new = || Circuit::new(site, now);
        match key {
            None => self.shared.get_or_insert_with(new),
            Some(key) => self.keyed.entry(key).or_insert_with(new),
        }
    }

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
