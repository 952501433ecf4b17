//! The waiters, in lanes by flow, priority and key. Any of them can leave at any time.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet, HashMap},
    iter, mem,
    task::Waker,
};

use slab::Slab;

use super::{
    flows::SHARED,
    gate::{Claim, Key},
};
use crate::{
    deadline::{Deadline, clock::Moment, priority::Priority},
    policy::key::KeyMap,
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Status {
    /// Background work beyond the queue's capacity, whose caller is waiting for space.
    Blocked,
    Queued,
    /// Background work whose caller has been answered. It is never dropped for another request.
    Accepted,
    /// Out of the line, and holding a slot that it has yet to pick up.
    Granted(Claim),
    /// Out of the line, with no more than so much time left. A `Duration` would make each waiter larger.
    PassedOver {
        needed_nanos: u64,
    },
    /// Out of the line, which was full, to make room for another.
    Displaced,
}

#[derive(Debug)]
pub(super) struct Waiter {
    pub(super) since: Moment,
    pub(super) deadline: Option<Deadline>,
    pub(super) status: Status,
    pub(super) waker: Option<Waker>,
    pub(super) lane: usize,
    /// Its number in order of arrival.
    serial: u64,
    ahead: Option<usize>,
    behind: Option<usize>,
}

/// What the waiters of one lane have in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Class {
    pub(super) flow: usize,
    pub(super) priority: Priority,
    pub(super) key: Option<Key>,
}

impl Class {
    /// The index of its lane, if that is one of the four that are never removed and are in no order.
    /// They are all that a fixed queue without keys uses.
    fn plain_lane(&self) -> Option<usize> {
        (self.flow == SHARED && self.key.is_none()).then_some(self.priority as usize)
    }
}

/// The waiters of one class, in order of arrival: a doubly linked list.
#[derive(Debug)]
pub(super) struct Lane {
    pub(super) class: Class,
    pub(super) oldest: Option<usize>,
    pub(super) newest: Option<usize>,
    pub(super) len: usize,
    /// When it was last empty.
    pub(super) since: Option<Moment>,
    /// The least time that a waiter has arrived with since then, in nanoseconds.
    pub(super) shortest: u64,
    /// The slots that its key holds, in any flow and at any priority.
    held: usize,
    /// When it was last served or opened, as a serial number.
    turn: u64,
}

pub(super) type Rank = (Reverse<Priority>, usize, u64);

impl Lane {
    fn new(class: Class, held: usize, turn: u64) -> Self {
        Self {
            class,
            oldest: None,
            newest: None,
            len: 0,
            since: None,
            shortest: u64::MAX,
            held,
            turn,
        }
    }

    /// The least is served next: the highest priority, then the fewest slots, then in turn.
    pub(super) fn rank(&self) -> Rank {
        (Reverse(self.class.priority), self.held, self.turn)
    }

    /// The least gives up a waiter first: the lowest priority, then the longest.
    fn excess(&self) -> (Priority, Reverse<usize>) {
        (self.class.priority, Reverse(self.len))
    }
}

/// The waiters of one flow.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Backlog {
    pub(super) len: usize,
    /// The lanes that they are in.
    pub(super) lanes: usize,
    /// When there were last none.
    pub(super) since: Option<Moment>,
    /// How many have ever left without a slot, and how many of those were their key's last.
    pub(super) lost: u64,
    pub(super) starved: u64,
}

/// A key that holds a slot or has a waiter.
#[derive(Debug, Default)]
struct Share {
    held: usize,
    lanes: Vec<usize>,
}

#[derive(Debug)]
pub(super) struct Line {
    pub(super) waiters: Slab<Waiter>,
    pub(super) lanes: Slab<Lane>,
    pub(super) len: usize,
    /// How many lanes have a key.
    pub(super) keys: usize,
    /// By flow.
    backlogs: Vec<Backlog>,
    serial: u64,
    shares: KeyMap<Share>,
    // The lanes other than the plain ones: by class, by flow and rank, and by excess.
    by_class: HashMap<Class, usize>,
    by_rank: BTreeMap<(usize, Rank), usize>,
    by_excess: BTreeSet<((Priority, Reverse<usize>), usize)>,
    /// The waiters that are [`Status::Blocked`], in the order in which they get space.
    blocked: BTreeMap<(Reverse<Priority>, u64), usize>,
}

const FIRST: Rank = (Reverse(Priority::Critical), 0, 0);

impl Line {
    pub(super) fn new() -> Self {
        let plain = |priority| Lane::new(Class { flow: SHARED, priority, key: None }, 0, 0);
        Self {
            waiters: Slab::new(),
            lanes: Priority::ALL.into_iter().map(plain).enumerate().collect(),
            len: 0,
            keys: 0,
            backlogs: Vec::new(),
            serial: 0,
            shares: KeyMap::default(),
            by_class: HashMap::new(),
            by_rank: BTreeMap::new(),
            by_excess: BTreeSet::new(),
            blocked: BTreeMap::new(),
        }
    }

    #[inline]
    pub(super) fn backlog(&self, flow: usize) -> Backlog {
        self.backlogs.get(flow).copied().unwrap_or_default()
    }

    /// The flow of a waiter, unless it is out of the line.
    pub(super) fn flow_of(&self, index: usize) -> Option<usize> {
        let Waiter { status, lane, .. } = self.waiters[index];
        let is_in_line = matches!(status, Status::Blocked | Status::Queued | Status::Accepted);
        is_in_line.then(|| self.lanes[lane].class.flow)
    }

    /// The lane of this class, if it has a waiter.
    pub(super) fn find(&self, class: Class) -> Option<usize> {
        let lane = class.plain_lane().or_else(|| self.by_class.get(&class).copied());
        lane.filter(|lane| self.lanes[*lane].len > 0)
    }

    fn plain(&self) -> impl DoubleEndedIterator<Item = usize> {
        (0..Priority::ALL.len()).filter(|lane| self.lanes[*lane].len > 0)
    }

    /// The first flow from `flow` on that has a waiter.
    pub(super) fn next_flow(&self, flow: usize) -> Option<usize> {
        match self.backlog(flow).len {
            0 => self.by_rank.range((flow, FIRST)..).next().map(|((flow, _), _)| *flow),
            _ => Some(flow),
        }
    }

    /// The lane of `flow` that is next in turn.
    pub(super) fn next_lane(&self, flow: usize) -> Option<usize> {
        let ranked = self.by_rank.range((flow, FIRST)..(flow + 1, FIRST)).next().map(|it| *it.1);
        let plain = self.plain().next_back().filter(|_| flow == SHARED);
        plain.into_iter().chain(ranked).min_by_key(|lane| self.lanes[*lane].rank())
    }

    /// The last in turn of the lanes that have the same right to a slot as `lane`.
    pub(super) fn last_peer(&self, lane: usize) -> usize {
        let (flow, rank) = (self.lanes[lane].class.flow, self.lanes[lane].rank());
        let mut peers = self.by_rank.range((flow, rank)..=(flow, (rank.0, rank.1, u64::MAX)));
        peers.next_back().map_or(lane, |(_, peer)| *peer)
    }

    /// The lane to drop a waiter from when the line is full.
    pub(super) fn last_lane(&self) -> Option<&Lane> {
        let ranked = self.by_excess.first().map(|(_, lane)| *lane);
        let lanes = self.plain().take(1).chain(ranked).map(|lane| &self.lanes[lane]);
        lanes.min_by_key(|lane| lane.excess())
    }

    pub(super) fn push(
        &mut self,
        class: Class,
        since: Moment,
        deadline: Option<Deadline>,
        status: Status,
    ) -> usize {
        self.serial += 1;
        let serial = self.serial;
        if self.backlogs.len() <= class.flow {
            self.backlogs.resize(class.flow + 1, Backlog::default());
        }
        let lane = self.find(class).unwrap_or_else(|| self.open(class));
        let ahead = self.lanes[lane].newest;
        let waiter =
            Waiter { since, deadline, status, waker: None, lane, serial, ahead, behind: None };
        let index = self.waiters.insert(waiter);
        if let Some(ahead) = ahead {
            self.waiters[ahead].behind = Some(index);
        }
        let allowed = deadline.map_or(u64::MAX, |it| it.moment().nanos_since(since));
        self.change(lane, |lane| {
            lane.oldest.get_or_insert(index);
            lane.since.get_or_insert(since);
            lane.shortest = lane.shortest.min(allowed);
            (lane.newest, lane.len) = (Some(index), lane.len + 1);
        });
        if status == Status::Blocked {
            self.blocked.insert((Reverse(class.priority), serial), index);
        }
        let backlog = &mut self.backlogs[class.flow];
        backlog.since.get_or_insert(since);
        backlog.len += 1;
        self.len += 1;
        index
    }

    fn open(&mut self, class: Class) -> usize {
        self.backlogs[class.flow].lanes += 1;
        if let Some(lane) = class.plain_lane() {
            self.lanes[lane].turn = self.serial;
            return lane;
        }
        let share = class.key.map(|key| self.shares.entry(key.get()).or_default());
        let held = share.as_ref().map_or(0, |share| share.held);
        let lane = self.lanes.insert(Lane::new(class, held, self.serial));
        share.into_iter().for_each(|share| share.lanes.push(lane));
        self.keys += usize::from(class.key.is_some());
        self.by_class.insert(class, lane);
        lane
    }

    fn close(&mut self, lane: usize) {
        let class = self.lanes[lane].class;
        self.backlogs[class.flow].lanes -= 1;
        (self.lanes[lane].since, self.lanes[lane].shortest) = (None, u64::MAX);
        if class.plain_lane().is_none() {
            self.by_class.remove(&self.lanes.remove(lane).class);
        }
        if let Some(key) = class.key {
            self.keys -= 1;
            self.change_share(key, |share| share.lanes.retain(|it| *it != lane));
        }
    }

    /// Takes a waiter out of its lane, and gives it `status`.
    pub(super) fn settle(&mut self, index: usize, status: Status) -> Option<Waker> {
        let Waiter { ahead, behind, lane, serial, .. } = self.waiters[index];
        let Class { flow, priority, key } = self.lanes[lane].class;
        if mem::replace(&mut self.waiters[index].status, status) == Status::Blocked {
            self.blocked.remove(&(Reverse(priority), serial));
        }
        if let Some(ahead) = ahead {
            self.waiters[ahead].behind = behind;
        }
        if let Some(behind) = behind {
            self.waiters[behind].ahead = ahead;
        }
        self.serial += 1;
        let (turn, is_granted) = (self.serial, matches!(status, Status::Granted(_)));
        self.change(lane, |lane| {
            lane.oldest = if ahead.is_none() { behind } else { lane.oldest };
            lane.newest = if behind.is_none() { ahead } else { lane.newest };
            lane.len -= 1;
            lane.turn = if is_granted { turn } else { lane.turn };
        });
        let was_last = self.lanes[lane].len == 0;
        if was_last {
            self.close(lane);
        }
        self.len -= 1;
        let backlog = &mut self.backlogs[flow];
        backlog.len -= 1;
        backlog.since = backlog.since.filter(|_| backlog.len > 0);
        backlog.lost += u64::from(!is_granted);
        backlog.starved += u64::from(!is_granted && was_last && key.is_some());
        self.waiters[index].waker.take()
    }

    /// Counts a request of `flow` that ran out of time after it had left the line.
    pub(super) fn count_loss(&mut self, flow: usize) {
        self.backlogs.get_mut(flow).into_iter().for_each(|backlog| backlog.lost += 1);
    }

    /// Counts a slot against `key`.
    pub(super) fn hold(&mut self, key: Key) {
        self.change_share(key, |share| share.held += 1);
    }

    pub(super) fn release(&mut self, key: Key) {
        self.change_share(key, |share| share.held -= 1);
    }

    /// Changes a key's share, and the ranks of its lanes with it.
    fn change_share(&mut self, key: Key, change: impl FnOnce(&mut Share)) {
        let share = self.shares.entry(key.get()).or_default();
        change(share);
        for index in &share.lanes {
            let lane = &mut self.lanes[*index];
            self.by_rank.remove(&(lane.class.flow, lane.rank()));
            lane.held = share.held;
            self.by_rank.insert((lane.class.flow, lane.rank()), *index);
        }
        if share.held == 0 && share.lanes.is_empty() {
            self.shares.remove(&key.get());
        }
    }

    /// Accepts the first blocked waiter if it now fits in `capacity`, and gives its waker.
    pub(super) fn unblock(&mut self, capacity: usize) -> Option<Option<Waker>> {
        let has_space = self.within_capacity() < capacity;
        let waiter = &mut self.waiters[self.blocked.first_entry().filter(|_| has_space)?.remove()];
        waiter.status = Status::Accepted;
        Some(waiter.waker.take())
    }

    pub(super) fn within_capacity(&self) -> usize {
        self.len - self.blocked.len()
    }

    /// Changes a lane, and keeps the orders. No two lanes have the same turn, and so the same rank.
    #[inline]
    fn change(&mut self, index: usize, change: impl FnOnce(&mut Lane)) {
        let lane = &mut self.lanes[index];
        if lane.class.plain_lane().is_some() {
            return change(lane);
        }
        self.by_rank.remove(&(lane.class.flow, lane.rank()));
        self.by_excess.remove(&(lane.excess(), index));
        change(lane);
        if lane.len > 0 {
            self.by_rank.insert((lane.class.flow, lane.rank()), index);
            self.by_excess.insert((lane.excess(), index));
        }
    }

    pub(super) fn oldest_first(&self, lane: &Lane) -> impl Iterator<Item = usize> {
        iter::successors(lane.oldest, |index| self.waiters[*index].behind)
    }

    pub(super) fn newest_first(&self, lane: &Lane) -> impl Iterator<Item = usize> {
        iter::successors(lane.newest, |index| self.waiters[*index].ahead)
    }
}
