//! What a layer tells the code that it wraps, through thread-locals set around each poll.
//!
//! The part that every request uses is `Copy` and in one cell. Cancellation signals and shutdown
//! tickets have cells of their own, which only the requests that use them touch.

use std::{
    cell::{Cell, RefCell},
    sync::Arc,
    task::{Context, Poll},
};

use super::cancellation::{CancelReason, Signal};
use crate::{Deadline, Shutdown, deadline::earliest, shutdown::Ticket};

/// Tells one waker from another for the length of a poll.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct WakerId(usize);

impl WakerId {
    #[inline]
    pub(crate) fn of(cx: &Context<'_>) -> Self {
        Self(cx.waker().data().addr())
    }
}

#[derive(Clone, Copy)]
struct Ambient {
    deadline: Option<Deadline>,
    /// An enclosing layer will wake `enforcer` by this instant, and then drop what it wraps.
    enforced: Option<Deadline>,
    enforcer: WakerId,
    /// How many of the innermost scopes have no signal yet.
    unsignalled: u32,
    /// Whether the top of `SIGNALS` belongs to the scope around those.
    linked: bool,
}

thread_local! {
    static AMBIENT: Cell<Ambient> = const {
        Cell::new(Ambient {
            deadline: None,
            enforced: None,
            enforcer: WakerId(0),
            unsignalled: 0,
            linked: false,
        })
    };
    /// The signals of the entered scopes that have one, innermost last.
    static SIGNALS: RefCell<Vec<Arc<Signal>>> = const { RefCell::new(Vec::new()) };
    static TICKET: RefCell<Option<Ticket>> = const { RefCell::new(None) };
}

#[inline]
pub(super) fn current_deadline() -> Option<Deadline> {
    AMBIENT.get().deadline
}

pub(crate) fn current_ticket() -> Option<Ticket> {
    TICKET.with_borrow(Clone::clone)
}

pub(crate) fn is_accepted_by(shutdown: &Shutdown) -> bool {
    TICKET.with_borrow(|ticket| ticket.as_ref().is_some_and(|it| it.is_from(shutdown)))
}

/// Whether an enclosing layer's timer makes one for `deadline` needless.
///
/// The wakers have to match. Behind another waker, as in a `FuturesUnordered`, this future could
/// move to a different task without being polled again, and would be left with no timer at all.
#[inline]
pub(crate) fn is_enforced(deadline: Deadline, cx: &Context<'_>) -> bool {
    let ambient = AMBIENT.get();
    ambient.enforcer == WakerId::of(cx) && ambient.enforced.is_some_and(|at| at <= deadline)
}

/// The innermost scope's signal. The scopes that lack one get theirs now, each a child of the
/// one around it, and pick it up as they are left.
pub(super) fn current_signal() -> Option<Arc<Signal>> {
    let mut ambient = AMBIENT.get();
    let signal = SIGNALS.with_borrow_mut(|signals| {
        let mut top = signals.last().filter(|_| ambient.linked).cloned();
        for _ in 0..ambient.unsignalled {
            let signal = Signal::new(top);
            signals.push(signal.clone());
            top = Some(signal);
        }
        top
    });
    ambient.unsignalled = 0;
    ambient.linked = signal.is_some();
    AMBIENT.set(ambient);
    signal
}

/// One request's context, kept between polls. Dropped unfinished, it fires its signal.
pub(crate) struct Scope {
    pub(crate) deadline: Option<Deadline>,
    signal: Option<Arc<Signal>>,
    ticket: Option<Ticket>,
    kind: Kind,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Narrow,
    /// Hides the deadline and signal of the scopes around it.
    Erased,
    /// Holds another scope's signal, which it must not fire.
    Inherited,
}

impl Scope {
    #[inline]
    pub(crate) fn narrow(deadline: Option<Deadline>) -> Self {
        Self { deadline, signal: None, ticket: None, kind: Kind::Narrow }
    }

    pub(crate) fn erased() -> Self {
        let mut scope = Self::narrow(None);
        scope.hide_outer();
        scope
    }

    pub(crate) fn hide_outer(&mut self) {
        self.kind = Kind::Erased;
    }

    /// A copy of the current context, for another task.
    pub(crate) fn inherited() -> Self {
        Self {
            deadline: current_deadline(),
            signal: current_signal(),
            ticket: current_ticket(),
            kind: Kind::Inherited,
        }
    }

    #[inline]
    pub(crate) fn with_ticket(mut self, ticket: Option<Ticket>) -> Self {
        self.ticket = ticket;
        self
    }

    /// Runs `work` in this context.
    #[inline]
    pub(crate) fn enter<T>(&mut self, work: impl FnOnce() -> T) -> T {
        let _entered = Entered::new(self, None);
        work()
    }

    /// Like [`enter`](Self::enter), with a promise to wake `enforcer` at the deadline and then to
    /// drop the work.
    #[inline]
    pub(crate) fn enforce<T>(&mut self, enforcer: Option<WakerId>, work: impl FnOnce() -> T) -> T {
        let _entered = Entered::new(self, enforcer);
        work()
    }

    /// Ready once the shutdown that gave this scope its ticket has given up.
    #[inline]
    pub(crate) fn poll_abandoned(&self, cx: &Context<'_>) -> Poll<()> {
        match &self.ticket {
            Some(ticket) => ticket.poll_abandoned(cx),
            None => Poll::Pending,
        }
    }

    /// The work came to its own end, so the signal stays silent.
    #[inline]
    pub(crate) fn finish(&mut self) {
        self.signal = None;
        self.ticket = None;
    }

    pub(crate) fn cancel(&mut self, reason: CancelReason) {
        if let Some(signal) = self.signal.take().filter(|_| self.kind != Kind::Inherited) {
            signal.fire(reason);
        }
    }

    #[cold]
    fn dropped_early(&mut self) {
        self.cancel(match self.deadline {
            Some(deadline) if deadline.is_expired() => CancelReason::Expired,
            _ => CancelReason::CallerGone,
        });
    }
}

impl Drop for Scope {
    #[inline]
    fn drop(&mut self) {
        if self.signal.is_some() {
            self.dropped_early();
        }
    }
}

/// Restores the outer context when dropped, so a panic leaves nothing behind on the thread.
struct Entered<'a> {
    scope: &'a mut Scope,
    outer: Ambient,
    had_signal: bool,
    had_ticket: bool,
}

impl<'a> Entered<'a> {
    #[inline]
    fn new(scope: &'a mut Scope, enforcer: Option<WakerId>) -> Self {
        let outer = AMBIENT.get();
        let mut inner = outer;
        if scope.kind == Kind::Erased {
            (inner.deadline, inner.unsignalled, inner.linked) = (None, 0, false);
        }
        inner.deadline = earliest(inner.deadline, scope.deadline);
        inner.unsignalled += 1;
        if let Some(enforcer) = enforcer {
            let kept = outer.enforced.filter(|_| outer.enforcer == enforcer);
            (inner.enforced, inner.enforcer) = (earliest(kept, scope.deadline), enforcer);
        }
        let (had_signal, had_ticket) = (scope.signal.is_some(), scope.ticket.is_some());
        if had_signal {
            push_signal(scope);
            (inner.unsignalled, inner.linked) = (0, true);
        }
        if had_ticket {
            swap_ticket(scope);
        }
        AMBIENT.set(inner);
        Self { scope, outer, had_signal, had_ticket }
    }
}

impl Drop for Entered<'_> {
    #[inline]
    fn drop(&mut self) {
        if AMBIENT.get().unsignalled == 0 {
            pop_signal(self.scope);
            if !self.had_signal && self.scope.kind != Kind::Erased {
                // The scopes around this one were given their signals along with it.
                self.outer.linked |= self.outer.unsignalled > 0;
                self.outer.unsignalled = 0;
            }
        }
        if self.had_ticket {
            swap_ticket(self.scope);
        }
        AMBIENT.set(self.outer);
    }
}

#[cold]
fn push_signal(scope: &mut Scope) {
    SIGNALS.with_borrow_mut(|signals| signals.extend(scope.signal.take()));
}

#[cold]
fn pop_signal(scope: &mut Scope) {
    scope.signal = SIGNALS.with_borrow_mut(Vec::pop);
}

fn swap_ticket(scope: &mut Scope) {
    scope.ticket = TICKET.replace(scope.ticket.take());
}
