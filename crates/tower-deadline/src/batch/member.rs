//! One request in a batch, and the room that it takes.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use tracing::Span;

use super::response::Reply;
use crate::{
    context::tickets::Tickets,
    deadline::{Deadline, priority::Priority},
};

pub(super) struct Member<T, R> {
    pub(super) item: T,
    pub(super) caller: Caller<R>,
}

/// Members in order of arrival, in the form in which they are sent.
pub(super) type Part<T, R> = (Vec<T>, Vec<Caller<R>>);

/// All of a member but its item, which is handed to the inner service.
pub(super) struct Caller<R> {
    pub(super) reply: Reply<R>,
    pub(super) size: Size,
    pub(super) deadline: Option<Deadline>,
    pub(super) priority: Option<Priority>,
    pub(super) tickets: Tickets,
    pub(super) span: Span,
    pub(super) _held: Option<Held>,
}

/// A request's or a batch's size, in both measures.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Size {
    pub(super) weight: usize,
    pub(super) bytes: usize,
}

impl Size {
    pub(super) fn plus(self, other: Self) -> Self {
        Self {
            weight: self.weight.saturating_add(other.weight),
            bytes: self.bytes.saturating_add(other.bytes),
        }
    }

    pub(super) fn minus(self, other: Self) -> Self {
        Self {
            weight: self.weight.saturating_sub(other.weight),
            bytes: self.bytes.saturating_sub(other.bytes),
        }
    }

    pub(super) fn reaches(self, limit: Self) -> bool {
        self.weight >= limit.weight || self.bytes >= limit.bytes
    }

    pub(super) fn exceeds(self, limit: Self) -> bool {
        self.weight > limit.weight || self.bytes > limit.bytes
    }
}

/// Bytes that count toward `max_held_bytes` until this is dropped.
pub(super) struct Held {
    total: Arc<AtomicUsize>,
    bytes: usize,
}

impl Held {
    /// A request that is above `limit` by itself is taken when nothing else is held.
    pub(super) fn take(total: &Arc<AtomicUsize>, bytes: usize, limit: usize) -> Option<Self> {
        let add = |held: usize| held.checked_add(bytes).filter(|sum| *sum <= limit || held == 0);
        total.fetch_update(Relaxed, Relaxed, add).ok().map(|_| Self { total: total.clone(), bytes })
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        self.total.fetch_sub(self.bytes, Relaxed);
    }
}
