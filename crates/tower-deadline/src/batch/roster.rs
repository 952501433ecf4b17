//! The members of one batch, and when they need it flushed.

use slab::Slab;

use super::member::{Member, Part, Size};
use crate::{
    deadline::{Deadline, clock::Moment, earliest},
    telemetry::metric::Metric,
};

pub(super) enum Due {
    /// With the reason, as it is counted.
    Now(Metric),
    At(Deadline),
}

pub(super) struct Roster<T, R> {
    entries: Slab<Entry<T, R>>,
    pub(super) size: Size,
    /// The end of `flush_timeout`.
    timeout_at: Deadline,
    // These two are never too late, but can be too early after a member has left.
    pub(super) flush_at: Deadline,
    first_expiry: Option<Deadline>,
}

/// It stays after its member has been sent, so that the batch knows when all callers have gone.
struct Entry<T, R> {
    serial: u64,
    flush_by: Option<Deadline>,
    member: Option<Member<T, R>>,
}

impl<T, R> Roster<T, R> {
    pub(super) fn new(timeout_at: Deadline, expected: usize) -> Self {
        Self {
            entries: Slab::with_capacity(expected),
            size: Size::default(),
            timeout_at,
            flush_at: timeout_at,
            first_expiry: None,
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    #[inline]
    pub(super) fn add(
        &mut self,
        serial: u64,
        member: Member<T, R>,
        flush_by: Option<Deadline>,
    ) -> usize {
        self.size = self.size.plus(member.caller.size);
        self.flush_at = flush_by.map_or(self.flush_at, |at| at.min(self.flush_at));
        self.first_expiry = earliest(self.first_expiry, member.caller.deadline);
        self.entries.insert(Entry { serial, flush_by, member: Some(member) })
    }

    /// Removes the entry at `slot` if it is still that of `serial`. The inner option is its member,
    /// if that had not been sent.
    pub(super) fn remove(&mut self, slot: usize, serial: u64) -> Option<Option<Member<T, R>>> {
        self.entries.get(slot).filter(|entry| entry.serial == serial)?;
        let member = self.entries.remove(slot).member;
        self.size = member.as_ref().map_or(self.size, |it| self.size.minus(it.caller.size));
        Some(member)
    }

    /// Removes the members that have expired and have not noticed yet.
    pub(super) fn remove_expired(&mut self, now: Moment, expired: &mut Vec<Member<T, R>>) {
        let is_expired = |deadline: Option<Deadline>| deadline.is_some_and(|it| it.moment() <= now);
        if !is_expired(self.first_expiry) {
            return;
        }
        self.first_expiry = None;
        self.entries.retain(|_, entry| {
            let Some(member) = entry.member.take_if(|member| is_expired(member.caller.deadline))
            else {
                let deadline = entry.member.as_ref().and_then(|member| member.caller.deadline);
                self.first_expiry = earliest(self.first_expiry, deadline);
                return true;
            };
            self.size = self.size.minus(member.caller.size);
            expired.push(member);
            false
        });
    }

    pub(super) fn due(&mut self, now: Moment) -> Due {
        if self.flush_at.moment() <= now {
            let urgent = self.entries.iter().filter_map(|(_, entry)| entry.flush_by);
            self.flush_at = urgent.fold(self.timeout_at, Deadline::min);
        }
        match self.flush_at {
            at if at.moment() > now => Due::At(at),
            at if at == self.timeout_at => Due::Now(Metric::FlushTimeout),
            _ => Due::Now(Metric::FlushDeadline),
        }
    }

    /// Takes the members that have not been sent, in order of arrival.
    pub(super) fn take(&mut self) -> Part<T, R> {
        let unsent = self.entries.iter_mut().map(|(_, entry)| entry);
        let mut entries: Vec<_> = unsent.filter(|entry| entry.member.is_some()).collect();
        entries.sort_unstable_by_key(|entry| entry.serial);
        let mut part = (Vec::with_capacity(entries.len()), Vec::with_capacity(entries.len()));
        for Member { item, caller } in entries.into_iter().filter_map(|entry| entry.member.take()) {
            part.0.push(item);
            part.1.push(caller);
        }
        part
    }
}
