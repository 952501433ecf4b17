//! What is known of one call: its deadline, whether it was cut short, and which call made it.

use std::{
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    iter,
    num::NonZeroU32,
    sync::{Arc, OnceLock},
};

use futures_util::future::select_all;
use http::Uri;
use tokio::sync::Notify;

use super::{limit::Limit, observer::Observers};
use crate::{
    deadline::{AtomicDeadline, Deadline, clock::Moment, priority::Priority},
    util::sync::Mutex,
};

/// Why work for a request should stop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CancelReason {
    /// The deadline passed.
    Expired,
    /// The caller stopped waiting before the deadline: its future or its connection was dropped.
    CallerGone,
}

/// What a receiver knows of its request. It is small, since every record has room for it.
pub(crate) struct Received {
    /// The number of the receiver's route that covers it, counted from 1.
    pub(crate) route: Option<NonZeroU32>,
    /// A hash of the host and port in its URI.
    destination: u32,
}

impl Received {
    #[inline]
    pub(crate) fn new(route: Option<usize>, uri: &Uri) -> Self {
        let destination = uri.authority().map_or(0, |it| hash((it.host(), it.port_u16())));
        Self { route: route.and_then(|it| NonZeroU32::new(it as u32 + 1)), destination }
    }

    pub(crate) fn was_sent_to(&self, destination: (&str, Option<u16>)) -> bool {
        self.destination == hash(destination)
    }
}

fn hash(destination: (&str, Option<u16>)) -> u32 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(destination) as u32
}

/// What made a record.
#[derive(Clone, Copy, Debug)]
pub(super) enum Origin {
    /// A layer or a driver, with this limit.
    Layer(Limit),
    /// A layer that obeys this limit alone, and not even a scope that is put around its call.
    Isolated(Limit),
    /// `Deadline::scope`, with its deadline. In `a.scope(b.scope(…))` it is the earlier of the two.
    Explicit(Deadline),
    /// `Deadline::ignore`, or other work that leaves its request's deadline behind.
    Erased,
    /// `Deadline::inherit` or `spawn`. It is never cancelled by itself, so many tasks can share one.
    Inherited,
    /// A layer that has no limit to enforce.
    Passive,
}

impl Origin {
    /// Whether the call belongs to the one that made it, and so has it as its parent.
    #[inline]
    pub(super) fn is_nested(&self) -> bool {
        !matches!(self, Self::Isolated(_) | Self::Erased)
    }
}

/// The record of one call. It is shared with the calls and tasks that the call starts, which may
/// outlive it.
pub(super) struct Record {
    pub(super) origin: Origin,
    /// It changes only for a scope that is put around a call afterwards, and for a response body.
    pub(super) deadline: AtomicDeadline,
    /// `None` if nothing has set one.
    pub(super) priority: Option<Priority>,
    /// For a receiver that has not answered yet: those who want to see its response.
    pub(super) observers: Mutex<Option<Observers>>,
    /// For a receiver.
    pub(super) received: OnceLock<Received>,
    /// The call that made this one. Its cancellation counts as this one's.
    pub(super) parent: Option<Arc<Self>>,
    cancelled: OnceLock<(Moment, CancelReason)>,
    listeners: Notify,
}

opaque_debug!(Record);

impl Record {
    #[inline]
    pub(super) fn new(
        origin: Origin,
        deadline: Option<Deadline>,
        priority: Option<Priority>,
        parent: Option<Arc<Self>>,
    ) -> Arc<Self> {
        let (deadline, cancelled) = (AtomicDeadline::new(deadline), OnceLock::new());
        Arc::new(Self {
            origin,
            deadline,
            priority,
            observers: Mutex::new(None),
            received: OnceLock::new(),
            parent,
            cancelled,
            listeners: Notify::new(),
        })
    }

    /// This record, then its parent, and so on.
    pub(super) fn lineage(&self) -> impl Iterator<Item = &Self> {
        iter::successors(Some(self), |record| record.parent.as_deref())
    }

    pub(super) fn cancel(&self, reason: CancelReason) {
        self.cancelled.get_or_init(|| (Moment::now(), reason));
        self.listeners.notify_waiters();
        // They may hold a queue's slot, and this record may live on for long.
        let observers = self.observers.lock().take();
        drop(observers);
    }

    /// When and why it was first cancelled.
    pub(super) fn cancellation(&self) -> Option<(Moment, CancelReason)> {
        self.lineage().filter_map(|it| it.cancelled.get().copied()).min_by_key(|(at, _)| *at)
    }

    /// Waits until it is cancelled.
    pub(super) async fn wait(&self) {
        // A listener hears from the moment it is made, so make them before looking.
        let listeners: Vec<_> =
            self.lineage().map(|it| Box::pin(it.listeners.notified())).collect();
        if self.cancellation().is_none() {
            select_all(listeners).await;
        }
    }
}

/// In a loop, since work that keeps spawning its successor makes a lineage of any length.
impl Drop for Record {
    #[inline]
    fn drop(&mut self) {
        while let Some(mut parent) = self.parent.take().and_then(Arc::into_inner) {
            self.parent = parent.parent.take();
        }
    }
}
