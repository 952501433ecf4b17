//! The batches of one batcher, from their first member until their call has ended.

use std::{
    collections::HashMap,
    hash::Hash,
    mem,
    sync::{Arc, atomic::AtomicUsize},
    task::Waker,
    time::Duration,
};

use slab::Slab;
use tokio::sync::Semaphore;

use super::{
    member::{Held, Member, Size},
    owner::Owner,
    roster::Roster,
};
use crate::{
    context::shutdown::Shutdown,
    deadline::{Deadline, clock::Moment, error::Error},
    policy::latency::Latency,
    telemetry::site::Site,
    util::sync::Mutex,
};

#[derive(Clone, Copy, Debug)]
pub(super) struct Settings {
    pub(super) max_size: usize,
    pub(super) flush_timeout: Duration,
    pub(super) flush_margin: Duration,
    pub(super) max_in_flight: usize,
    pub(super) max_waiting: usize,
    pub(super) max_partitions: usize,
    pub(super) max_bytes: usize,
    pub(super) max_held_bytes: Option<usize>,
    pub(super) flush_when_idle: bool,
}

pub(super) struct Pool<T, R, K> {
    pub(super) settings: Settings,
    pub(super) site: Site,
    pub(super) in_flight: Semaphore,
    pub(super) state: Mutex<State<T, R, K>>,
    held_bytes: Arc<AtomicUsize>,
}

pub(super) struct State<T, R, K> {
    pub(super) batches: Slab<Pending<T, R, K>>,
    /// The newest batch of each partition, until it has started.
    newest: HashMap<K, usize>,
    /// The batch that was joined last. Looking there first saves most members the hash.
    latest: usize,
    /// Batches that take new members.
    open: usize,
    /// Batches that are [`Stage::Active`].
    pub(super) active: usize,
    /// Members that have not been sent.
    pub(super) waiting: usize,
    /// Numbers the members, since slab keys are used again.
    serial: u64,
    /// How many members the last batch had, and so the next has room for.
    pub(super) usual_len: usize,
    pub(super) latency: Latency,
    /// Twice the time of a slow batch, unless there is none to go by or the last was cut short.
    pub(super) lead: Option<Duration>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stage {
    Filling,
    /// Due, or in flight.
    Active,
}

pub(super) struct Pending<T, R, K> {
    pub(super) roster: Roster<T, R>,
    pub(super) is_open: bool,
    pub(super) stage: Stage,
    /// Set until it has started. So long, it is in a list with the others of its partition.
    key: Option<K>,
    pub(super) ahead: Option<usize>,
    behind: Option<usize>,
    /// Those that accepted its members, any of which flushes it by closing.
    pub(super) shutdowns: Vec<Shutdown>,
    pub(super) task: Option<Waker>,
}

impl<T, R, K: Hash + Eq> State<T, R, K> {
    /// The batch that is filling for this partition.
    fn filling(&self, key: &K) -> Option<usize> {
        match self.batches.get(self.latest) {
            Some(batch) if batch.is_open && batch.key.as_ref() == Some(key) => Some(self.latest),
            _ => self.newest.get(key).copied().filter(|index| self.batches[*index].is_open),
        }
    }

    /// Opens a batch, behind the others of its partition.
    fn open(&mut self, key: K, timeout_at: Deadline) -> usize
    where
        K: Clone,
    {
        // Many partitions must not each take the room of the busiest.
        let expected = if self.open == 0 { self.usual_len } else { 0 };
        let index = self.batches.vacant_key();
        let ahead = self.newest.insert(key.clone(), index);
        if let Some(ahead) = ahead {
            self.batches[ahead].behind = Some(index);
        }
        self.open += 1;
        self.batches.insert(Pending {
            roster: Roster::new(timeout_at, expected),
            is_open: true,
            stage: Stage::Filling,
            key: Some(key),
            ahead,
            behind: None,
            shutdowns: Vec::new(),
            task: None,
        })
    }

    /// Closes a batch to new members. Returns its task's waker.
    pub(super) fn seal(&mut self, index: usize) -> Option<Waker> {
        let batch = &mut self.batches[index];
        let was_open = mem::take(&mut batch.is_open);
        self.open -= usize::from(was_open);
        batch.task.take_if(|_| was_open)
    }

    pub(super) fn activate(&mut self, index: usize) {
        let before = mem::replace(&mut self.batches[index].stage, Stage::Active);
        self.active += usize::from(before == Stage::Filling);
    }

    /// Takes a batch out of its partition's order. Returns the waker of the one that is first now.
    pub(super) fn unlink(&mut self, index: usize) -> Option<Waker> {
        let batch = &mut self.batches[index];
        let (key, ahead, behind) = (batch.key.take()?, batch.ahead.take(), batch.behind.take());
        if let Some(ahead) = ahead {
            self.batches[ahead].behind = behind;
        }
        let Some(behind) = behind else {
            match ahead {
                Some(ahead) => self.newest.insert(key, ahead),
                None => self.newest.remove(&key),
            };
            return None;
        };
        self.batches[behind].ahead = ahead;
        self.batches[behind].task.take_if(|_| ahead.is_none())
    }

    /// A call was given up. If its batch was held back for too long, so would all after it be,
    /// with no sample ever to correct that.
    pub(super) fn cut_short(&mut self) {
        self.latency.cancelled();
        self.lead = None;
    }

    /// The latest time for a member's batch to be flushed.
    fn flush_by(&self, deadline: Deadline, margin: Duration, now: Moment) -> Deadline {
        let lead = self.lead.unwrap_or_else(|| deadline.remaining_at(now) / 10 * 9);
        deadline.minus(lead.max(margin), now)
    }
}

type Joined<T, R, K> = (Seat<T, R, K>, Option<Owner<T, R, K>>);

impl<T, R, K: Hash + Eq> Pool<T, R, K> {
    pub(super) fn new(settings: Settings, site: Site) -> Arc<Self> {
        Arc::new(Self {
            settings,
            site,
            in_flight: Semaphore::new(settings.max_in_flight.min(Semaphore::MAX_PERMITS)),
            held_bytes: Arc::default(),
            state: Mutex::new(State {
                batches: Slab::new(),
                newest: HashMap::new(),
                open: 0,
                active: 0,
                latest: 0,
                waiting: 0,
                serial: 0,
                usual_len: 0,
                latency: Latency::new(32),
                lead: None,
            }),
        })
    }

    /// Counts a request toward `max_held_bytes`, if that is set.
    #[inline]
    pub(super) fn hold(&self, bytes: usize) -> Result<Option<Held>, Error> {
        let hold = |limit| {
            let full = || Error::overloaded(self.site.name(), "max_held_bytes", limit);
            Held::take(&self.held_bytes, bytes, limit).ok_or_else(full)
        };
        self.settings.max_held_bytes.map(hold).transpose()
    }

    /// Adds a member to its partition's batch. If that opens a batch, the caller must see to it
    /// that the [`Owner`] flushes it.
    #[inline]
    pub(super) fn join(
        self: &Arc<Self>,
        key: K,
        member: Member<T, R>,
        now: Moment,
    ) -> Result<Joined<T, R, K>, Error>
    where
        K: Clone,
    {
        let settings = &self.settings;
        let (size, limit) =
            (member.caller.size, Size { weight: settings.max_size, bytes: settings.max_bytes });
        let full = |setting, limit| Err(Error::overloaded(self.site.name(), setting, limit));
        // Declared first, so that users' values are dropped after the lock is.
        let mut expired = Vec::new();
        let mut state = self.state.lock();
        if state.waiting >= settings.max_waiting {
            return full("max_waiting", settings.max_waiting);
        }
        let mut found = state.filling(&key);
        let mut displaced = None;
        if let Some(index) = found {
            let roster = &mut state.batches[index].roster;
            if roster.size.plus(size).reaches(limit) {
                roster.remove_expired(now, &mut expired);
            }
            if roster.size.plus(size).exceeds(limit) {
                (displaced, found) = (state.seal(index), None);
            }
            state.waiting -= expired.len();
        } else if state.open >= settings.max_partitions {
            return full("max_partitions", settings.max_partitions);
        }
        let index = found
            .unwrap_or_else(|| state.open(key, Deadline::on(now).plus(settings.flush_timeout)));
        if settings.flush_when_idle && state.active == 0 && found.is_none() {
            state.activate(index);
        }

        state.latest = index;
        state.waiting += 1;
        state.serial += 1;
        let serial = state.serial;
        let flush_by =
            member.caller.deadline.map(|it| state.flush_by(it, settings.flush_margin, now));
        let batch = &mut state.batches[index];
        let mut has_news = flush_by.is_some_and(|at| at < batch.roster.flush_at);
        for shutdown in member.caller.tickets.shutdowns() {
            if !batch.shutdowns.iter().any(|known| known.is(shutdown)) {
                batch.shutdowns.push(shutdown.clone());
                has_news = true;
            }
        }
        let slot = batch.roster.add(serial, member, flush_by);
        let task = match batch.roster.size.reaches(limit) {
            true => state.seal(index),
            false => batch.task.take_if(|_| has_news),
        };
        drop(state);
        displaced.into_iter().chain(task).for_each(Waker::wake);

        let seat = Seat { pool: Some(self.clone()), index, slot, serial };
        let owner = found.is_none().then(|| Owner { pool: self.clone(), index });
        Ok((seat, owner))
    }
}

/// A member's place in a batch. Dropping it takes the member out.
pub(super) struct Seat<T, R, K: Hash + Eq> {
    pool: Option<Arc<Pool<T, R, K>>>,
    index: usize,
    slot: usize,
    serial: u64,
}

impl<T, R, K: Hash + Eq> Seat<T, R, K> {
    /// The member has its answer, so there is nothing to take out.
    pub(super) fn vacated(&mut self) {
        self.pool = None;
    }
}

impl<T, R, K: Hash + Eq> Drop for Seat<T, R, K> {
    fn drop(&mut self) {
        let Some(pool) = &self.pool else {
            return;
        };
        let mut state = pool.state.lock();
        let Some(batch) = state.batches.get_mut(self.index) else {
            return;
        };
        let Some(unsent) = batch.roster.remove(self.slot, self.serial) else {
            return;
        };
        let mut task = None;
        if batch.roster.is_empty() {
            task = batch.task.take();
            state.seal(self.index);
            if unsent.is_none() {
                state.cut_short();
            }
        }
        state.waiting -= usize::from(unsent.is_some());
        drop(state);
        task.into_iter().for_each(Waker::wake);
    }
}

#[cfg(test)]
impl<T, R, K> Pool<T, R, K> {
    pub(super) fn is_empty(&self) -> bool {
        let state = self.state.lock();
        state.batches.is_empty()
            && state.newest.is_empty()
            && state.open + state.active == 0
            && state.waiting == 0
    }
}
