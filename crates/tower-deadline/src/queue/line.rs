//! The waiters, in lanes by priority and key. Any of them can leave at any time.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet, HashMap},
    iter, mem,
    task::Waker,
    time::Duration,
};

use slab::Slab;

use crate::deadline::{Deadline, clock::Moment, priority::Priority};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Status {
    /// Background work beyond the queue's capacity, whose caller is waiting for space.
    Blocked,
    Queued,
    /// Background work whose caller has been answered. It is never dropped for another request.
    Accepted,
    /// Out of the line, and holding a slot that it has yet to pick up.
    Granted,
    /// Out of the line, with no more than `needed` left.
    PassedOver {
        needed: Duration,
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

/// The waiters of one priority and key, in order of arrival: a doubly linked list.
#[derive(Debug)]
pub(super) struct Lane {
    pub(super) oldest: Option<usize>,
    pub(super) newest: Option<usize>,
    pub(super) len: usize,
    /// When it was last empty.
    pub(super) since: Option<Moment>,
    priority: Priority,
    key: Option<u64>,
    /// The slots that its waiters were given and still hold.
    held: usize,
    /// When it was last served or opened, as a serial number.
    turn: u64,
}

type Rank = (Reverse<Priority>, usize, u64);

impl Lane {
    fn new(priority: Priority, key: Option<u64>, turn: u64) -> Self {
        Self { oldest: None, newest: None, len: 0, since: None, priority, key, held: 0, turn }
    }

    /// The least is served next: the highest priority, then the fewest slots, then in turn.
    fn rank(&self) -> Rank {
        (Reverse(self.priority), self.held, self.turn)
    }

    /// The least gives up a waiter first: the lowest priority, then the longest.
    fn excess(&self) -> (Priority, Reverse<usize>) {
        (self.priority, Reverse(self.len))
    }
}

#[derive(Debug)]
pub(super) struct Line {
    pub(super) waiters: Slab<Waiter>,
    /// The first four are for requests with no key, by priority, and are never removed.
    pub(super) lanes: Slab<Lane>,
    pub(super) len: usize,
    /// How many have ever left without a slot.
    pub(super) lost: u64,
    serial: u64,
    keyed: HashMap<(Priority, u64), usize>,
    // The lanes that have a key and a waiter, in both orders.
    by_rank: BTreeSet<(Rank, usize)>,
    by_excess: BTreeSet<((Priority, Reverse<usize>), usize)>,
    /// The waiters that are [`Status::Blocked`], in the order in which they get space.
    blocked: BTreeMap<(Reverse<Priority>, u64), usize>,
}

impl Line {
    pub(super) fn new() -> Self {
        Self {
            waiters: Slab::new(),
            lanes: Priority::ALL.into_iter().map(|it| Lane::new(it, None, 0)).enumerate().collect(),
            len: 0,
            lost: 0,
            serial: 0,
            keyed: HashMap::new(),
            by_rank: BTreeSet::new(),
            by_excess: BTreeSet::new(),
            blocked: BTreeMap::new(),
        }
    }

    /// How many keys have a waiter. One that has waiters of two priorities counts twice.
    pub(super) fn keys(&self) -> usize {
        self.by_rank.len()
    }

    /// The lane for this priority and key, if it has a waiter.
    pub(super) fn find(&self, priority: Priority, key: Option<u64>) -> Option<usize> {
        let lane =
            key.map_or(Some(priority as usize), |key| self.keyed.get(&(priority, key)).copied());
        lane.filter(|lane| self.lanes[*lane].len > 0)
    }

    fn unkeyed(&self) -> impl DoubleEndedIterator<Item = usize> {
        (0..Priority::ALL.len()).filter(|lane| self.lanes[*lane].len > 0)
    }

    /// The lane to serve next.
    pub(super) fn next_lane(&self) -> Option<usize> {
        let keyed = self.by_rank.first().map(|(_, lane)| *lane);
        self.unkeyed()
            .next_back()
            .into_iter()
            .chain(keyed)
            .min_by_key(|lane| self.lanes[*lane].rank())
    }

    /// The lane to drop a waiter from when the line is full, and its priority.
    pub(super) fn last_lane(&self) -> Option<(usize, Priority)> {
        let keyed = self.by_excess.first().map(|(_, lane)| *lane);
        let lane =
            self.unkeyed().take(1).chain(keyed).min_by_key(|lane| self.lanes[*lane].excess())?;
        Some((lane, self.lanes[lane].priority))
    }

    pub(super) fn push(
        &mut self,
        (priority, key): (Priority, Option<u64>),
        since: Moment,
        deadline: Option<Deadline>,
        status: Status,
    ) -> usize {
        self.serial += 1;
        let serial = self.serial;
        let open = || self.lanes.insert(Lane::new(priority, key, serial));
        let lane = match key {
            Some(key) => *self.keyed.entry((priority, key)).or_insert_with(open),
            None => priority as usize,
        };
        let ahead = self.lanes[lane].newest;
        let waiter =
            Waiter { since, deadline, status, waker: None, lane, serial, ahead, behind: None };
        let index = self.waiters.insert(waiter);
        if let Some(ahead) = ahead {
            self.waiters[ahead].behind = Some(index);
        }
        self.change(lane, |lane| {
            lane.oldest.get_or_insert(index);
            lane.since.get_or_insert(since);
            (lane.newest, lane.len) = (Some(index), lane.len + 1);
        });
        if status == Status::Blocked {
            self.blocked.insert((Reverse(priority), serial), index);
        }
        self.len += 1;
        index
    }

    /// Takes a waiter out of its lane, and gives it `status`. One that is granted a slot counts against
    /// its lane until [`release`](Self::release).
    pub(super) fn settle(&mut self, index: usize, status: Status) -> Option<Waker> {
        let Waiter { ahead, behind, lane, serial, .. } = self.waiters[index];
        if mem::replace(&mut self.waiters[index].status, status) == Status::Blocked {
            self.blocked.remove(&(Reverse(self.lanes[lane].priority), serial));
        }
        if let Some(ahead) = ahead {
            self.waiters[ahead].behind = behind;
        }
        if let Some(behind) = behind {
            self.waiters[behind].ahead = ahead;
        }
        self.serial += 1;
        let turn = self.serial;
        self.change(lane, |lane| {
            lane.oldest = if ahead.is_none() { behind } else { lane.oldest };
            lane.newest = if behind.is_none() { ahead } else { lane.newest };
            lane.len -= 1;
            lane.since = lane.since.filter(|_| lane.len > 0);
            if status == Status::Granted {
                (lane.held, lane.turn) = (lane.held + 1, turn);
            }
        });
        self.len -= 1;
        self.lost += u64::from(status != Status::Granted);
        self.waiters[index].waker.take()
    }

    /// Counts a slot that was taken with no wait against its key, and gives the lane to release.
    pub(super) fn hold(&mut self, priority: Priority, key: u64) -> usize {
        let open = || self.lanes.insert(Lane::new(priority, key.into(), self.serial));
        let lane = *self.keyed.entry((priority, key)).or_insert_with(open);
        self.change(lane, |lane| lane.held += 1);
        lane
    }

    /// A slot that was granted to a waiter of `lane` has ended.
    pub(super) fn release(&mut self, lane: usize) {
        self.change(lane, |lane| lane.held -= 1);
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

    /// Changes a lane, and keeps the orders of the lanes that have a key.
    #[inline]
    fn change(&mut self, index: usize, change: impl FnOnce(&mut Lane)) {
        let lane = &mut self.lanes[index];
        let Some(key) = lane.key else {
            return change(lane);
        };
        self.by_rank.remove(&(lane.rank(), index));
        self.by_excess.remove(&(lane.excess(), index));
        change(lane);
        if lane.len > 0 {
            self.by_rank.insert((lane.rank(), index));
            self.by_excess.insert((lane.excess(), index));
        } else if lane.held == 0 {
            self.keyed.remove(&(self.lanes.remove(index).priority, key));
        }
    }

    pub(super) fn oldest_first(&self, lane: &Lane) -> impl Iterator<Item = usize> {
        iter::successors(lane.oldest, |index| self.waiters[*index].behind)
    }

    pub(super) fn newest_first(&self, lane: &Lane) -> impl Iterator<Item = usize> {
        iter::successors(lane.newest, |index| self.waiters[*index].ahead)
    }
}
