//! The flows of a queue, and what each knows of the others.
//!
//! A *flow* is the traffic that shares one limit: a route, or one fair-share key on a route once that
//! key has been refused repeatedly. A queue with a fixed limit uses the shared flow alone.

use std::{collections::VecDeque, fmt::Display, sync::Arc, time::Duration};

use slab::Slab;

use super::{
    adaptive::{Limiter, Others},
    estimate::Estimates,
    gate::Key,
    sampler::Sampler,
    trend::Trend,
};
use crate::{
    deadline::{clock::Moment, priority::Priority},
    policy::key::KeyMap,
};

/// The flow of requests that have no route, or whose route there is no room for. It is never removed.
pub(super) const SHARED: usize = 0;
/// How many other flows there can be.
const MAX_FLOWS: usize = 1000;
/// When there are that many, a flow that has had no request for this long gives up its room.
const IDLE: Duration = Duration::from_secs(10);
/// When this many flows miss deadlines at once, they are pooled.
const MANY: usize = 8;
/// A key that is refused twice within this many refusals of its route gets a flow of its own.
const REFUSALS: usize = 16;
/// The least time between two searches for such flows.
const SWEEP: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Flow {
    /// A hash of the route, and of the key if the flow is one key's.
    id: u64,
    pub(super) created: Moment,
    pub(super) name: Arc<str>,
    pub(super) limiter: Limiter,
    pub(super) estimates: Estimates,
    pub(super) trend: Trend,
    pub(super) sampler: Sampler,
    /// Its requests that run or wait.
    pub(super) requests: usize,
    /// That of most of its recent requests, and by how many they lead. A few callers cannot change it.
    priority: Priority,
    lead: u8,
    used: Moment,
    /// When one of its requests last ran out of time for what may have been load.
    missed: Option<Moment>,
    was_limited: bool,
    /// The keys that were last refused. `None` for a flow that is one key's.
    refused: Option<VecDeque<Key>>,
}

impl Flow {
    fn new(id: u64, name: Arc<str>, now: Moment) -> Self {
        Self {
            id,
            created: now,
            name,
            limiter: Limiter::new(now),
            estimates: Estimates::new(),
            trend: Trend::default(),
            sampler: Sampler::default(),
            requests: 0,
            priority: Priority::Normal,
            lead: 0,
            used: now,
            missed: None,
            was_limited: false,
            refused: Some(VecDeque::new()),
        }
    }

    #[inline]
    fn arrive(&mut self, priority: Priority, now: Moment) {
        if self.lead == 0 {
            self.priority = priority;
        }
        self.lead = self.lead.saturating_add_signed(if priority == self.priority { 1 } else { -1 });
        self.used = now;
        self.limiter.arrive();
    }
}

#[derive(Debug)]
pub(super) struct Flows {
    pub(super) all: Slab<Flow>,
    by_id: KeyMap<usize>,
    /// No search for idle flows is made before this.
    next_sweep: Moment,
    /// Since when flows are [pooled](Self::is_pooled), and until when at least.
    pooling: Option<(Moment, Moment)>,
    /// The flows that have a limit.
    limited: Vec<usize>,
    /// The names of those that have got a limit or lost it, until that is logged.
    pub(super) changes: Vec<(Arc<str>, bool)>,
}

/// Both are hashes, and the key's is secret, so this is as good as hashing the pair.
fn id_of_key(route: u64, key: Key) -> u64 {
    route.rotate_left(32) ^ key.get()
}

impl Flows {
    pub(super) fn new(now: Moment) -> Self {
        Self {
            all: [(SHARED, Flow::new(0, "*".into(), now))].into_iter().collect(),
            by_id: KeyMap::default(),
            next_sweep: now,
            pooling: None,
            limited: Vec::new(),
            changes: Vec::new(),
        }
    }

    /// The flow for a request that has just arrived. `route` is a hash and a name.
    #[inline]
    pub(super) fn find(
        &mut self,
        route: Option<(u64, &dyn Display)>,
        key: Option<Key>,
        priority: Priority,
        now: Moment,
    ) -> usize {
        let of_route = route.and_then(|(id, name)| match self.by_id.get(&id) {
            Some(index) => Some(*index),
            None => self.add(id, name, now),
        });
        let index = of_route.filter(|it| !self.is_pooled(*it, now)).unwrap_or(SHARED);
        let index = key.and_then(|key| self.of_key(index, key)).unwrap_or(index);
        self.all[index].arrive(priority, now);
        index
    }

    /// Whether the requests of flow `index` go to the shared flow, for the sake of [`count_miss`](Self::count_miss).
    #[inline]
    fn is_pooled(&mut self, index: usize, now: Moment) -> bool {
        let Some((since, until)) = self.pooling else { return false };
        if now > until && self.all[SHARED].limiter.is_open() {
            self.pooling = None;
            return false;
        }
        let flow = &self.all[index];
        (flow.limiter.is_open() || flow.limiter.is_probing())
            && flow.missed.unwrap_or(flow.created).max(flow.created) >= since
    }

    /// Takes note that a request of flow `index` ran out of time after it `took` so long.
    ///
    /// When load is spread over many routes, none has enough requests to tell, or a limit that could be
    /// low enough. So once many are slowed and miss at once, those that have missed, and new ones, count as one.
    pub(super) fn count_miss(&mut self, index: usize, took: Duration, now: Moment) {
        let (since, until) = (now.minus(took), now.plus(took.saturating_mul(4)));
        if let Some(pooling) = &mut self.pooling {
            pooling.1 = pooling.1.max(until);
        }
        let is_first = self.all[index].missed.replace(now) < Some(since);
        let has_missed =
            |(_, flow): &(usize, &Flow)| flow.missed >= Some(since) && flow.limiter.is_crowded();
        if self.pooling.is_none() && is_first && self.all.iter().filter(has_missed).count() >= MANY
        {
            self.pooling = Some((since, until));
        }
    }

    fn of_key(&self, route: usize, key: Key) -> Option<usize> {
        self.by_id.get(&id_of_key(self.all[route].id, key)).copied()
    }

    #[cold]
    fn add(&mut self, id: u64, name: &dyn Display, now: Moment) -> Option<usize> {
        if self.by_id.len() >= MAX_FLOWS && now >= self.next_sweep {
            self.next_sweep = now.plus(SWEEP);
            let is_used = |flow: &Flow| flow.requests > 0 || now.since(flow.used) < IDLE;
            self.all.retain(|index, flow| index == SHARED || is_used(flow));
            self.by_id.retain(|_, index| self.all.contains(*index));
            self.recount();
        }
        (self.by_id.len() < MAX_FLOWS).then(|| {
            let index = self.all.insert(Flow::new(id, name.to_string().into(), now));
            self.by_id.insert(id, index);
            index
        })
    }

    /// Takes note that a request of `key` was refused, and says whether that counts against flow `index`.
    pub(super) fn blame_refusal(&mut self, index: usize, key: Key, now: Moment) -> bool {
        if self.of_key(index, key).is_some() {
            return false;
        }
        let Flow { id, name, refused: Some(refused), .. } = &mut self.all[index] else {
            return true;
        };
        if !refused.contains(&key) {
            refused.truncate(REFUSALS - 1);
            refused.push_front(key);
            return true;
        }
        let (id, name) = (id_of_key(*id, key), format!("{name}, for one key"));
        self.add(id, &name, now).map(|own| self.all[own].refused = None).is_none()
    }

    /// Has the limiter of flow `index` make its decision, once those of a lower priority have given way.
    pub(super) fn decide(&mut self, index: usize, now: Moment) {
        let (priority, need) = (self.all[index].priority, self.all[index].limiter.need(now));
        if let Some(need) = need {
            let lower = self.all.iter_mut().filter(|(_, flow)| flow.priority < priority);
            lower.for_each(|(_, flow)| flow.limiter.give_way(need, now));
        }
        // While all is well, a round ends with no look at the other flows, of which there may be many.
        let own = &self.all[index].limiter;
        let is_well = need.is_none() && self.limited.is_empty() && own.is_well();
        let rest =
            self.all.iter().filter(|it| it.0 != index).map(|(_, it)| (&it.limiter, it.priority));
        let others =
            if is_well { Others::default() } else { Others::of((own, priority), rest, now) };
        self.all[index].limiter.decide(&others, now);
        if !is_well {
            self.recount();
        }
    }

    #[cfg(feature = "serde")]
    pub(super) fn lift_all(&mut self, now: Moment) {
        self.all.iter_mut().for_each(|(_, flow)| flow.limiter.lift(now));
        self.recount();
    }

    /// Brings the list of the flows that have a limit up to date.
    fn recount(&mut self) {
        self.limited.clear();
        for (index, flow) in &mut self.all {
            let is_limited = !flow.limiter.is_open();
            if std::mem::replace(&mut flow.was_limited, is_limited) != is_limited {
                self.changes.push((flow.name.clone(), is_limited));
                // What was learned of its requests was learned in a crowd.
                if is_limited {
                    flow.estimates = Estimates::new();
                }
            }
            self.limited.extend(is_limited.then_some(index));
        }
    }

    /// The flows that have a limit.
    pub(super) fn limited(&self) -> &[usize] {
        &self.limited
    }
}
