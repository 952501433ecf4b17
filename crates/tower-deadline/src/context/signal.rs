//! The flag by which a call that was cut short tells the work that it started.

use std::{
    iter,
    sync::{Arc, OnceLock},
};

use futures_util::future::select_all;
use tokio::sync::Notify;

use crate::deadline::clock::Moment;

/// Why work for a request should stop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CancelReason {
    /// The deadline passed.
    Expired,
    /// The caller stopped waiting before the deadline: its future or its connection was dropped.
    CallerGone,
}

/// One call's signal. It also counts as fired when that of the call which made it has.
#[derive(Debug)]
pub(super) struct Signal {
    fired: OnceLock<(Moment, CancelReason)>,
    listeners: Notify,
    parent: Option<Arc<Self>>,
}

impl Signal {
    fn lineage(&self) -> impl Iterator<Item = &Self> {
        iter::successors(Some(self), |signal| signal.parent.as_deref())
    }

    /// When and why it first fired.
    pub(super) fn fired(&self) -> Option<(Moment, CancelReason)> {
        self.lineage().filter_map(|signal| signal.fired.get().copied()).min_by_key(|(at, _)| *at)
    }

    /// Waits until it has fired.
    pub(super) async fn wait(&self) {
        // A listener hears from the moment it is made, so make them before looking.
        let listeners: Vec<_> =
            self.lineage().map(|it| Box::pin(it.listeners.notified())).collect();
        if self.fired().is_none() {
            select_all(listeners).await;
        }
    }
}

/// In a loop, since work that keeps spawning its successor makes a chain of any length.
impl Drop for Signal {
    #[inline]
    fn drop(&mut self) {
        while let Some(mut parent) = self.parent.take().and_then(Arc::into_inner) {
            self.parent = parent.parent.take();
        }
    }
}

/// A context's hold on a signal. Its own is made only when some work or call needs to hear it.
pub(super) struct SignalLink {
    signal: Option<Arc<Signal>>,
    role: Role,
}

#[derive(Clone, Copy, PartialEq)]
enum Role {
    /// `signal` is another context's, and this one never has its own.
    Borrows,
    /// `signal` is the parent's, and this context's own has not been needed yet.
    Awaits,
    Owns,
}

impl SignalLink {
    /// Never fires.
    pub(super) const NONE: Self = Self { signal: None, role: Role::Borrows };
    /// A signal of its own, which hears no other.
    pub(super) const ROOT: Self = Self { signal: None, role: Role::Awaits };

    /// The signal that work in this context listens to.
    #[inline]
    pub(super) fn get(&mut self) -> Option<Arc<Signal>> {
        if self.role == Role::Awaits {
            let (fired, listeners, parent) = (OnceLock::new(), Notify::new(), self.signal.take());
            self.signal = Some(Arc::new(Signal { fired, listeners, parent }));
            self.role = Role::Owns;
        }
        self.signal.clone()
    }

    /// The link of a call that is made in this context.
    #[inline]
    pub(super) fn child(&mut self) -> Self {
        Self { signal: self.get(), role: Role::Awaits }
    }

    /// A link that hears the same signal and cannot fire it.
    pub(super) fn borrow(&mut self) -> Self {
        Self { signal: self.get(), role: Role::Borrows }
    }

    /// Whether this link came from `other`, by [`child`](Self::child) or [`borrow`](Self::borrow).
    pub(super) fn descends_from(&self, other: &Self) -> bool {
        let parent = match (self.role, &self.signal) {
            (Role::Owns, Some(own)) => &own.parent,
            (_, parent) => parent,
        };
        parent.as_ref().zip(other.signal.as_ref()).is_some_and(|(a, b)| Arc::ptr_eq(a, b))
    }

    /// Fires the context's own signal, if anyone can hear it.
    #[inline]
    pub(super) fn fire(&self, reason: impl FnOnce() -> CancelReason) {
        if let (Role::Owns, Some(signal)) = (self.role, &self.signal) {
            signal.fired.get_or_init(|| (Moment::now(), reason()));
            signal.listeners.notify_waiters();
        }
    }

    /// From here on [`fire`](Self::fire) does nothing.
    #[inline]
    pub(super) fn disarm(&mut self) {
        self.role = Role::Borrows;
    }
}
