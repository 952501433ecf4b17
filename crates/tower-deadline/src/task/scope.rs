//! What a layer tells the code that it wraps, through thread-locals set around each poll.
//!
//! The part that every request uses is four plain words. Cancellation signals and shutdown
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
    #[inline(always)]
    pub(crate) fn of(cx: &Context<'_>) -> Self {
        Self(cx.waker().data().addr())
    }
}

struct Ambient {
    deadline: Cell<Option<Deadline>>,
    /// An enclosing layer will wake `enforcer` by this instant, and then drop what it wraps.
    enforced: Cell<Option<Deadline>>,
    enforcer: Cell<WakerId>,
    /// How many of the innermost scopes have no signal yet, plus `LINKED` if the top of `SIGNALS`
    /// belongs to the scope around those.
    unsignalled: Cell<usize>,
}

const LINKED: usize = 1 << (usize::BITS - 1);

thread_local! {
    static AMBIENT: Ambient = const {
        Ambient {
            deadline: Cell::new(None),
            enforced: Cell::new(None),
            enforcer: Cell::new(WakerId(0)),
            unsignalled: Cell::new(0),
        }
    };
    /// The signals of the entered scopes that have one, innermost last.
    static SIGNALS: RefCell<Vec<Arc<Signal>>> = const { RefCell::new(Vec::new()) };
    static TICKET: RefCell<Option<Ticket>> = const { RefCell::new(None) };
}

#[inline(always)]
pub(super) fn current_deadline() -> Option<Deadline> {
    AMBIENT.with(|it| it.deadline.get())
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
#[inline(always)]
pub(crate) fn is_enforced(deadline: Deadline, cx: &Context<'_>) -> bool {
    let (enforced, enforcer) = AMBIENT.with(|it| (it.enforced.get(), it.enforcer.get()));
    enforcer == WakerId::of(cx) && enforced.is_some_and(|at| at <= deadline)
}

/// The innermost scope's signal. The scopes that lack one get theirs now, each a child of the
/// one around it, and pick it up as they are left.
pub(super) fn current_signal() -> Option<Arc<Signal>> {
    let unsignalled = AMBIENT.with(|it| it.unsignalled.get());
    let signal = SIGNALS.with_borrow_mut(|signals| {
        let mut top = signals.last().filter(|_| unsignalled & LINKED != 0).cloned();
        for _ in 0..unsignalled & !LINKED {
            let signal = Signal::new(top);
            signals.push(signal.clone());
            top = Some(signal);
        }
        top
    });
    AMBIENT.with(|it| it.unsignalled.set(if signal.is_some() { LINKED } else { 0 }));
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
#[repr(usize)]
enum Kind {
    Narrow,
    /// Hides the deadline and signal of the scopes around it.
    Erased,
    /// Holds another scope's signal, which it must not fire.
    Inherited,
}

impl Scope {
    #[inline(always)]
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

    #[inline(always)]
    pub(crate) fn with_ticket(mut self, ticket: Option<Ticket>) -> Self {
        self.ticket = ticket;
        self
    }

    /// Runs `work` in this context.
    #[inline(always)]
    pub(crate) fn enter<T>(&mut self, work: impl FnOnce() -> T) -> T {
        let _entered = self.entered(None);
        work()
    }

    /// Makes this the context until the result is dropped. With an `enforcer`, it promises to wake
    /// that waker at the deadline, and then to drop the work.
    #[inline(always)]
    pub(crate) fn entered(&mut self, enforcer: Option<WakerId>) -> Entered<'_> {
        let deadline = current_deadline();
        let unsignalled = AMBIENT.with(|it| it.unsignalled.get());
        let enforcement = AMBIENT.with(|it| (it.enforced.get(), it.enforcer.get()));
        let inner = earliest(deadline, self.deadline);
        AMBIENT.with(|it| it.deadline.set(inner));
        AMBIENT.with(|it| it.unsignalled.set(unsignalled + 1));
        if let Some(enforcer) = enforcer {
            let enforced =
                earliest(enforcement.0.filter(|_| enforcement.1 == enforcer), self.deadline);
            AMBIENT.with(|it| (it.enforced.set(enforced), it.enforcer.set(enforcer)));
        }
        let (had_signal, had_ticket) = (self.signal.is_some(), self.ticket.is_some());
        if had_signal || had_ticket || self.kind == Kind::Erased {
            self.lend();
        }
        Entered { scope: self, deadline, enforcement, unsignalled, had_signal, had_ticket }
    }

    /// The less common part of entering.
    #[inline(never)]
    fn lend(&mut self) {
        if self.kind == Kind::Erased {
            AMBIENT.with(|it| (it.deadline.set(self.deadline), it.unsignalled.set(1)));
        }
        if let Some(signal) = self.signal.take() {
            SIGNALS.with_borrow_mut(|signals| signals.push(signal));
            AMBIENT.with(|it| it.unsignalled.set(LINKED));
        }
        if self.ticket.is_some() {
            self.swap_ticket();
        }
    }

    #[cold]
    fn take_back_signal(&mut self) {
        self.signal = SIGNALS.with_borrow_mut(Vec::pop);
    }

    #[inline(never)]
    fn swap_ticket(&mut self) {
        self.ticket = TICKET.replace(self.ticket.take());
    }

    /// Ready once the shutdown that gave this scope its ticket has given up.
    #[inline(always)]
    pub(crate) fn poll_abandoned(&self, cx: &Context<'_>) -> Poll<()> {
        match &self.ticket {
            Some(ticket) => ticket.poll_abandoned(cx),
            None => Poll::Pending,
        }
    }

    /// The work came to its own end, so the signal stays silent.
    #[inline(always)]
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
    #[inline(always)]
    fn drop(&mut self) {
        if self.signal.is_some() {
            self.dropped_early();
        }
    }
}

/// Restores the outer context when dropped, so a panic leaves nothing behind on the thread.
pub(crate) struct Entered<'a> {
    scope: &'a mut Scope,
    deadline: Option<Deadline>,
    enforcement: (Option<Deadline>, WakerId),
    unsignalled: usize,
    had_signal: bool,
    had_ticket: bool,
}

impl Drop for Entered<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        let Self { deadline, enforcement: (enforced, enforcer), mut unsignalled, .. } = *self;
        if AMBIENT.with(|it| it.unsignalled.get()) == LINKED {
            self.scope.take_back_signal();
            if !self.had_signal && self.scope.kind != Kind::Erased && unsignalled != 0 {
                // The scopes around this one were given their signals along with it.
                unsignalled = LINKED;
            }
        }
        if self.had_ticket {
            self.scope.swap_ticket();
        }
        AMBIENT.with(|it| (it.deadline.set(deadline), it.unsignalled.set(unsignalled)));
        AMBIENT.with(|it| (it.enforced.set(enforced), it.enforcer.set(enforcer)));
    }
}
