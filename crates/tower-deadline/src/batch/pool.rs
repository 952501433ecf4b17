//! The batches of one batcher, from their first member until their call has ended.

use std::{
    collections::HashMap,
    hash::Hash,
    sync::Arc,
    task::{Context, Poll, Waker},
    time::Duration,
};

use slab::Slab;
use tokio::sync::Semaphore;

use super::roster::{Due, Member, Roster, Taken};
use crate::{
    context::shutdown::Shutdown,
    deadline::{Deadline, clock::Moment, error::Error},
    policy::latency::Latency,
    telemetry::site::Site,
    util::sync::{Mutex, register},
};

#[derive(Clone, Copy, Debug)]
pub(super) struct Settings {
    pub(super) max_size: usize,
    pub(super) flush_timeout: Duration,
    pub(super) flush_margin: Duration,
    pub(super) max_in_flight: usize,
    pub(super) max_waiting: usize,
    pub(super) max_partitions: usize,
}

pub(super) struct Pool<T, R, K> {
    settings: Settings,
    pub(super) site: Site,
    pub(super) in_flight: Semaphore,
    state: Mutex<State<T, R, K>>,
}

struct State<T, R, K> {
    batches: Slab<Pending<T, R, K>>,
    /// The batch that is filling, for each partition that has one.
    open: HashMap<K, usize>,
    /// The batch that was joined last. Looking there first saves most members the hash.
    latest: usize,
    /// Members that have not been sent.
    waiting: usize,
    /// Numbers the members, since slab keys are used again.
    serial: u64,
    /// How many members the last batch had, and so the next has room for.
    usual_len: usize,
    latency: Latency,
    /// Twice the time of a slow batch, unless there is none to go by or the last was cut short.
    lead: Option<Duration>,
}

struct Pending<T, R, K> {
    roster: Roster<T, R>,
    /// Set while the batch is in `open`.
    key: Option<K>,
    /// Those that accepted its members, any of which flushes it by closing.
    shutdowns: Vec<Shutdown>,
    task: Option<Waker>,
}

impl<T, R, K: Hash + Eq> State<T, R, K> {
    /// The batch that is filling for this partition.
    fn filling(&self, key: &K) -> Option<usize> {
        match self.batches.get(self.latest) {
            Some(batch) if batch.key.as_ref() == Some(key) => Some(self.latest),
            _ => self.open.get(key).copied(),
        }
    }

    /// Closes a batch to new members. Returns its task's waker.
    fn seal(&mut self, index: usize) -> Option<Waker> {
        let batch = &mut self.batches[index];
        self.open.remove(&batch.key.take()?);
        batch.task.take()
    }

    /// A call was given up. If its batch was held back for too long, so would all after it be,
    /// with no sample ever to correct that.
    fn cut_short(&mut self) {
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
            state: Mutex::new(State {
                batches: Slab::new(),
                open: HashMap::new(),
                latest: 0,
                waiting: 0,
                serial: 0,
                usual_len: 0,
                latency: Latency::new(32),
                lead: None,
            }),
        })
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
            if roster.weight.saturating_add(member.weight) >= settings.max_size {
                roster.remove_expired(now, &mut expired);
            }
            if roster.weight.saturating_add(member.weight) > settings.max_size {
                (displaced, found) = (state.seal(index), None);
            }
            state.waiting -= expired.len();
        } else if state.open.len() >= settings.max_partitions {
            return full("max_partitions", settings.max_partitions);
        }
        let index = found.unwrap_or_else(|| {
            // Many partitions must not each take the room of the busiest.
            let expected = if state.open.is_empty() { state.usual_len } else { 0 };
            let index = state.batches.insert(Pending {
                roster: Roster::new(Deadline::on(now).plus(settings.flush_timeout), expected),
                key: Some(key.clone()),
                shutdowns: Vec::new(),
                task: None,
            });
            state.open.insert(key, index);
            index
        });

        state.latest = index;
        state.waiting += 1;
        state.serial += 1;
        let serial = state.serial;
        let flush_by = member.deadline.map(|it| state.flush_by(it, settings.flush_margin, now));
        let batch = &mut state.batches[index];
        let mut has_news = flush_by.is_some_and(|at| at < batch.roster.flush_at);
        for shutdown in member.tickets.shutdowns() {
            if !batch.shutdowns.iter().any(|known| known.is(shutdown)) {
                batch.shutdowns.push(shutdown.clone());
                has_news = true;
            }
        }
        let slot = batch.roster.add(serial, member, flush_by);
        let task = match batch.roster.weight >= settings.max_size {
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

/// The flushing task's hold on a batch. Dropping it fails any member that is left.
pub(super) struct Owner<T, R, K: Hash + Eq> {
    pub(super) pool: Arc<Pool<T, R, K>>,
    index: usize,
}

impl<T, R, K: Hash + Eq> Owner<T, R, K> {
    /// Ready once every member has left. It also has the task woken by any change in
    /// [`due`](Self::due).
    pub(super) fn poll_deserted(&self, cx: &Context<'_>) -> Poll<()> {
        let mut state = self.pool.state.lock();
        let batch = &mut state.batches[self.index];
        if batch.roster.is_empty() {
            return Poll::Ready(());
        }
        register(&mut batch.task, cx.waker());
        Poll::Pending
    }

    /// Whether it is time to flush, and the shutdowns that the members were accepted by.
    pub(super) fn due(&self, now: Moment) -> (Due, Vec<Shutdown>) {
        let mut state = self.pool.state.lock();
        let batch = &mut state.batches[self.index];
        (batch.roster.due(batch.key.is_none(), now), batch.shutdowns.clone())
    }

    /// Takes the members that are to be sent, in order of arrival.
    pub(super) fn take(&self, now: Moment) -> Taken<T, R> {
        let mut expired = Vec::new();
        let mut state = self.pool.state.lock();
        let task = state.seal(self.index);
        let batch = &mut state.batches[self.index];
        batch.task = batch.task.take().or(task);
        batch.roster.remove_expired(now, &mut expired);
        let members = batch.roster.take();
        state.waiting -= expired.len() + members.items.len();
        state.usual_len = members.items.len();
        members
    }

    /// Takes note of a batch that succeeded, so long after it was due.
    pub(super) fn succeeded(&self, took: Duration, had: Option<Duration>) {
        let mut state = self.pool.state.lock();
        state.latency.record(took, had);
        state.lead = state.latency.quantile(0.99).map(|slow| slow.saturating_mul(2));
    }

    /// Takes note of a batch that ran out of time.
    pub(super) fn cut_short(&self) {
        self.pool.state.lock().cut_short();
    }
}

impl<T, R, K: Hash + Eq> Drop for Owner<T, R, K> {
    fn drop(&mut self) {
        let mut state = self.pool.state.lock();
        let task = state.seal(self.index);
        let mut batch = state.batches.remove(self.index);
        let unsent = batch.roster.take();
        state.waiting -= unsent.items.len();
        drop(state);
        drop(task);
    }
}

#[cfg(test)]
impl<T, R, K> Pool<T, R, K> {
    pub(super) fn is_empty(&self) -> bool {
        let state = self.state.lock();
        state.batches.is_empty() && state.open.is_empty() && state.waiting == 0
    }
}
