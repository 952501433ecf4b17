//! The waiters, in order of arrival, any of whom can leave in constant time.

use std::{iter, task::Waker, time::Duration};

use slab::Slab;

use crate::deadline::Deadline;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Status {
    /// Beyond the queue's capacity, waiting for space in it.
    Blocked,
    Queued,
    /// Out of the line, and holding a slot that it has yet to pick up.
    Granted,
    /// Out of the line, with no more than `needed` left.
    PassedOver {
        needed: Duration,
    },
}

#[derive(Debug)]
pub(super) struct Waiter {
    pub(super) deadline: Option<Deadline>,
    pub(super) status: Status,
    pub(super) waker: Option<Waker>,
    /// Whether it wants to be woken when it gets space in the queue.
    pub(super) awaits_space: bool,
    ahead: Option<usize>,
    behind: Option<usize>,
}

/// A doubly linked list in a slab: the queued waiters first, then the blocked ones.
#[derive(Debug)]
pub(super) struct Line {
    pub(super) waiters: Slab<Waiter>,
    pub(super) capacity: usize,
    pub(super) queued: usize,
    pub(super) blocked: usize,
    pub(super) oldest: Option<usize>,
    pub(super) newest: Option<usize>,
    first_blocked: Option<usize>,
}

impl Line {
    pub(super) fn new(capacity: usize) -> Self {
        Self {
            waiters: Slab::new(),
            capacity,
            queued: 0,
            blocked: 0,
            oldest: None,
            newest: None,
            first_blocked: None,
        }
    }

    pub(super) fn is_full(&self) -> bool {
        self.queued >= self.capacity
    }

    pub(super) fn push(&mut self, deadline: Option<Deadline>, awaits_space: bool) -> usize {
        let status = if self.is_full() { Status::Blocked } else { Status::Queued };
        let key = self.waiters.insert(Waiter {
            deadline,
            status,
            waker: None,
            awaits_space,
            ahead: self.newest,
            behind: None,
        });
        match self.newest.replace(key) {
            Some(ahead) => self.waiters[ahead].behind = Some(key),
            None => self.oldest = Some(key),
        }
        if status == Status::Blocked {
            self.blocked += 1;
            self.first_blocked.get_or_insert(key);
        } else {
            self.queued += 1;
        }
        key
    }

    /// Takes a waiter out of the line, and gives its space to the first blocked one. Returns that
    /// one's waker if it is to be woken.
    pub(super) fn unlink(&mut self, key: usize) -> Option<Waker> {
        let Waiter { ahead, behind, status, .. } = self.waiters[key];
        match ahead {
            Some(ahead) => self.waiters[ahead].behind = behind,
            None => self.oldest = behind,
        }
        match behind {
            Some(behind) => self.waiters[behind].ahead = ahead,
            None => self.newest = ahead,
        }
        if status == Status::Blocked {
            self.blocked -= 1;
            if self.first_blocked == Some(key) {
                self.first_blocked = behind;
            }
            return None;
        }
        let Some(next) = self.first_blocked else {
            self.queued -= 1;
            return None;
        };
        let next = &mut self.waiters[next];
        next.status = Status::Queued;
        self.first_blocked = next.behind;
        self.blocked -= 1;
        next.waker.take_if(|_| next.awaits_space)
    }

    /// The last waiter to have got space in the queue.
    pub(super) fn newest_queued(&self) -> Option<usize> {
        self.first_blocked.map_or(self.newest, |key| self.waiters[key].ahead)
    }

    pub(super) fn oldest_first(&self) -> impl Iterator<Item = usize> {
        iter::successors(self.oldest, |key| self.waiters[*key].behind)
    }
}
