//! What the layers of one request share: its limits, and which of its calls were cut short.
//!
//! A receiver makes a record, and so does a layer that narrows a deadline. Any other call only takes one of
//! the record's 32 bits. That is enough to tell the work that it has started when it is cut short.

use std::{
    hash::BuildHasher,
    iter, mem,
    num::NonZeroU32,
    sync::{
        Arc, Weak,
        atomic::{
            AtomicU32,
            Ordering::{Acquire, Relaxed, Release},
        },
    },
};

use futures_util::future::select_all;
use tokio::sync::Notify;

use super::{ledger::Entries, limit::Limit, observer::Offers};
use crate::{
    deadline::{Deadline, clock::Moment},
    util::sync::Mutex,
};

/// The bit of the call that made a record.
pub(super) const MAKER: u32 = 1;
/// A record with this many ancestors lets go of those that have finished.
const DEEP: u32 = 8;

/// Why work for a request should stop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CancelReason {
    /// The deadline passed.
    Expired,
    /// The caller stopped waiting before the deadline: its future or its connection was dropped.
    CallerGone,
}

/// What a receiver knows of its request.
#[derive(Clone, Copy)]
pub(crate) struct Received {
    /// The number of the receiver's route that covers it, counted from 1.
    pub(crate) route: Option<NonZeroU32>,
    /// A hash of the host and port in its URI.
    destination: Option<u32>,
    /// Its `Switch` was off.
    #[cfg_attr(not(feature = "reqwest"), allow(dead_code))]
    pub(crate) is_switched_off: bool,
}

impl Received {
    #[inline]
    pub(crate) fn new(route: Option<usize>, destination: Option<(&str, Option<u16>)>) -> Self {
        let hash = |it| foldhash::fast::FixedState::default().hash_one(it) as u32;
        Self {
            route: route.and_then(|it| NonZeroU32::new(it as u32 + 1)),
            destination: destination.map(hash),
            is_switched_off: false,
        }
    }

    pub(crate) fn was_sent_to(&self, destination: (&str, Option<u16>)) -> bool {
        self.destination == Self::new(None, Some(destination)).destination
    }
}

/// What is fixed when a record is made.
#[derive(Clone, Copy, Default)]
pub(super) struct Terms {
    /// The deadline of a streamed response, which leaves out the limits that end at its head.
    pub(super) body: Option<Deadline>,
    /// The deadline given to `Deadline::scope`. In `a.scope(b.scope(…))` it is the earlier of the two.
    pub(super) given: Option<Deadline>,
    /// The limit of the layer that made the record, and whether the head's and the body's deadline are due
    /// to it.
    pub(super) limit: Option<Limit>,
    pub(super) owns_head: bool,
    pub(super) owns_body: bool,
    /// If that was a receiver.
    pub(super) received: Option<Received>,
}

/// It is shared with the calls and tasks that a request starts, which may outlive that request.
pub(super) struct Record {
    pub(super) terms: Terms,
    /// The record of the nearest receiver above. It is of use only while that is at work.
    pub(super) receiver: Weak<Self>,
    /// How many bits have been given out, and those of the calls that have come to their own end.
    calls: AtomicU32,
    finished: AtomicU32,
    depth: u32,
    state: Mutex<State>,
}

struct State {
    /// The call that made this record. Its cancellation counts for all calls here.
    parent: Option<Link>,
    /// For a receiver: it has answered or is gone, and takes no more offers.
    is_answered: bool,
    rare: Option<Box<Rare>>,
}

#[derive(Default)]
struct Rare {
    /// The calls that were cut short, when and why.
    cancelled: Vec<(u32, Moment, CancelReason)>,
    listeners: Option<Arc<Notify>>,
    offers: Offers,
    entries: Entries,
}

impl Record {
    #[inline(always)]
    pub(super) fn new(terms: Terms, mut parent: Option<Link>) -> Arc<Self> {
        let above = parent.as_ref().map(|it| &it.record);
        let receiver = above.map_or_else(Weak::new, Self::receiver);
        let (mut depth, mut rare) = (above.map_or(0, |it| it.depth + 1), None);
        if depth >= DEEP {
            (depth, rare) = Self::shorten(&mut parent);
        }
        let state = Mutex::new(State { parent, is_answered: false, rare });
        Arc::new(Self { terms, receiver, calls: 1.into(), finished: 0.into(), depth, state })
    }

    /// Work that keeps starting its successor would have a lineage of any length. Of that, only the calls
    /// that still run can be cancelled, and one that has been settles the matter.
    #[cold]
    fn shorten(parent: &mut Option<Link>) -> (u32, Option<Box<Rare>>) {
        if let Some((at, reason)) = parent.as_ref().and_then(Link::cancellation) {
            *parent = None;
            return (
                0,
                Some(Box::new(Rare { cancelled: vec![(u32::MAX, at, reason)], ..Rare::default() })),
            );
        }
        let is_running = |it: &Link| !it.has_finished() || it.own_cancellation().is_some();
        let running =
            Vec::from_iter(parent.take().into_iter().flat_map(Link::lineage).filter(is_running));
        for (index, link) in running.iter().enumerate() {
            // What is skipped may hold the next record to be locked, so it is dropped after the lock.
            let _skipped =
                mem::replace(&mut link.record.state.lock().parent, running.get(index + 1).cloned());
        }
        *parent = running.first().cloned();
        (running.len() as u32, None)
    }

    #[inline]
    pub(super) fn receiver(self: &Arc<Self>) -> Weak<Self> {
        if self.terms.received.is_some() { Arc::downgrade(self) } else { self.receiver.clone() }
    }

    /// The bit for one more call, which is higher than those of the calls around it.
    #[inline]
    pub(super) fn add_call(&self) -> Option<u32> {
        // The first look keeps the count from wrapping round.
        let has_room = self.calls.load(Relaxed) < u32::BITS;
        has_room.then(|| 1_u32.checked_shl(self.calls.fetch_add(1, Relaxed)))?
    }

    #[inline]
    pub(super) fn finish(&self, call: u32) {
        // It is released after any cancellation of the same call, which `shorten` relies on.
        self.finished.fetch_or(call, Release);
    }

    pub(super) fn cancel(&self, call: u32, reason: CancelReason) {
        let mut state = self.state.lock();
        let rare = state.rare.get_or_insert_default();
        rare.cancelled.push((call, Moment::now(), reason));
        let listeners = rare.listeners.clone();
        drop(state);
        listeners.iter().for_each(|it| it.notify_waiters());
        // They may hold a queue's slot, and this record may live on for long.
        drop((call == MAKER).then(|| self.take_offers()));
    }

    /// Gives `change` the offers to this receiver, unless it has answered. The result is dropped unlocked.
    pub(super) fn with_offers<T>(&self, change: impl FnOnce(&mut Offers) -> T) -> Option<T> {
        let mut state = self.state.lock();
        (!state.is_answered).then(|| change(&mut state.rare.get_or_insert_default().offers))
    }

    /// Gives `access` this receiver's [ledger](super::ledger).
    pub(super) fn with_entries<T>(&self, access: impl FnOnce(&mut Entries) -> T) -> T {
        access(&mut self.state.lock().rare.get_or_insert_default().entries)
    }

    #[inline]
    pub(super) fn take_offers(&self) -> Option<Offers> {
        let mut state = self.state.lock();
        state.is_answered = true;
        state.rare.as_mut().map(|rare| mem::take(&mut rare.offers))
    }
}

/// In a loop, since calls that have not finished can make a lineage of any length.
impl Drop for Record {
    #[inline]
    fn drop(&mut self) {
        while let Some(mut parent) =
            self.state.get_mut().parent.take().and_then(|it| Arc::into_inner(it.record))
        {
            self.state.get_mut().parent = parent.state.get_mut().parent.take();
        }
    }
}

/// Where some work stands in a record: the bits of the call that started it, and of the calls around that.
#[derive(Clone)]
pub(super) struct Link {
    pub(super) record: Arc<Record>,
    pub(super) calls: u32,
}

opaque_debug!(Link);

impl Link {
    pub(super) fn parent(&self) -> Option<Self> {
        self.record.state.lock().parent.clone()
    }

    /// This, then the call that made its record, and so on.
    pub(super) fn lineage(self) -> impl Iterator<Item = Self> {
        let (mut first, mut last) = (Some(self), None::<Self>);
        iter::from_fn(move || {
            last = first.take().or_else(|| last.as_ref()?.parent());
            last.clone()
        })
    }

    fn has_finished(&self) -> bool {
        self.record.finished.load(Acquire) & self.calls == self.calls
    }

    fn own_cancellation(&self) -> Option<(Moment, CancelReason)> {
        let state = self.record.state.lock();
        let mut cancelled = state.rare.as_ref()?.cancelled.iter();
        cancelled.find(|it| it.0 & self.calls != 0).map(|&(_, at, reason)| (at, reason))
    }

    /// When and why the work was first cancelled.
    pub(super) fn cancellation(&self) -> Option<(Moment, CancelReason)> {
        self.clone().lineage().filter_map(|it| it.own_cancellation()).min_by_key(|(at, _)| *at)
    }

    /// Waits until it is cancelled.
    pub(super) async fn wait(&self) {
        let listen = |it: Self| {
            let mut state = it.record.state.lock();
            Box::pin(
                state
                    .rare
                    .get_or_insert_default()
                    .listeners
                    .get_or_insert_default()
                    .clone()
                    .notified_owned(),
            )
        };
        loop {
            // A listener hears from the moment it is made, so make them before looking.
            let listeners = Vec::from_iter(self.clone().lineage().map(listen));
            if self.cancellation().is_some() {
                return;
            }
            select_all(listeners).await;
        }
    }
}
