//! What a layer tells the code that it wraps, through thread-locals set around each poll.
//!
//! The part that every request uses is two plain words. Cancellation signals and shutdown
//! tickets have cells of their own, which only the requests that use them touch.

use std::{
    cell::{Cell, RefCell},
    sync::Arc,
    task::{Context, Poll},
};

use super::cancellation::{CancelReason, Signal};
use crate::{Deadline, Shutdown, deadline::earliest, shutdown::Ticket};

struct Ambient {
    deadline: Cell<Option<Deadline>>,
    /// How many of the innermost scopes have no signal yet, plus `LINKED` if the top of `SIGNALS`
    /// belongs to the scope around those.
    unsignalled: Cell<usize>,
}

const LINKED: usize = 1 << (usize::BITS - 1);

thread_local! {
    static AMBIENT: Ambient = const { Ambient { deadline: Cell::new(None), unsignalled: Cell::new(0) } };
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
    extras: Option<Box<Extras>>,
}

/// What most scopes do without.
#[derive(Default)]
struct Extras {
    signal: Option<Arc<Signal>>,
    ticket: Option<Ticket>,
    kind: Kind,
    // What the thread-locals were given when the scope was entered.
    lent_signal: bool,
    lent_ticket: bool,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Kind {
    #[default]
    Narrow,
    /// Hides the deadline and signal of the scopes around it.
    Erased,
    /// Holds another scope's signal, which it must not fire.
    Inherited,
}

impl Scope {
    #[inline(always)]
    pub(crate) fn narrow(deadline: Option<Deadline>) -> Self {
        Self { deadline, extras: None }
    }

    pub(crate) fn erased() -> Self {
        let mut scope = Self::narrow(None);
        scope.hide_outer();
        scope
    }

    pub(crate) fn hide_outer(&mut self) {
        self.extras.get_or_insert_default().kind = Kind::Erased;
    }

    /// A copy of the current context, for another task.
    pub(crate) fn inherited() -> Self {
        let (signal, ticket) = (current_signal(), current_ticket());
        let extras = Extras { signal, ticket, kind: Kind::Inherited, ..Extras::default() };
        Self { deadline: current_deadline(), extras: Some(Box::new(extras)) }
    }

    #[inline(always)]
    pub(crate) fn with_ticket(mut self, ticket: Option<Ticket>) -> Self {
        if ticket.is_some() {
            self.extras.get_or_insert_default().ticket = ticket;
        }
        self
    }

    /// Runs `work` in this context.
    #[inline(always)]
    pub(crate) fn enter<T>(&mut self, work: impl FnOnce() -> T) -> T {
        let _entered = self.entered();
        work()
    }

    /// Makes this the context until the result is dropped.
    #[inline(always)]
    pub(crate) fn entered(&mut self) -> Entered<'_> {
        let deadline = current_deadline();
        let unsignalled = AMBIENT.with(|it| it.unsignalled.get());
        let inner = earliest(deadline, self.deadline);
        AMBIENT.with(|it| it.deadline.set(inner));
        AMBIENT.with(|it| it.unsignalled.set(unsignalled + 1));
        if let Some(extras) = &mut self.extras {
            extras.lend(self.deadline);
        }
        Entered { extras: &mut self.extras, deadline, unsignalled }
    }

    /// Ready once the shutdown that gave this scope its ticket has given up.
    #[inline(always)]
    pub(crate) fn poll_abandoned(&self, cx: &Context<'_>) -> Poll<()> {
        match self.extras.as_ref().and_then(|extras| extras.ticket.as_ref()) {
            Some(ticket) => ticket.poll_abandoned(cx),
            None => Poll::Pending,
        }
    }

    /// The work came to its own end, so the signal stays silent.
    #[inline(always)]
    pub(crate) fn finish(&mut self) {
        // The test spares most requests a call to the drop code.
        if self.extras.is_some() {
            self.extras = None;
        }
    }

    pub(crate) fn cancel(&mut self, reason: CancelReason) {
        if let Some(extras) = &mut self.extras {
            extras.cancel(|| reason);
        }
    }
}

impl Drop for Scope {
    #[inline(always)]
    fn drop(&mut self) {
        if let Some(extras) = &mut self.extras {
            extras.dropped_early(self.deadline);
        }
    }
}

impl Extras {
    #[inline(never)]
    fn lend(&mut self, deadline: Option<Deadline>) {
        (self.lent_signal, self.lent_ticket) = (self.signal.is_some(), self.ticket.is_some());
        if self.kind == Kind::Erased {
            AMBIENT.with(|it| (it.deadline.set(deadline), it.unsignalled.set(1)));
        }
        if let Some(signal) = self.signal.take() {
            SIGNALS.with_borrow_mut(|signals| signals.push(signal));
            AMBIENT.with(|it| it.unsignalled.set(LINKED));
        }
        if self.lent_ticket {
            self.ticket = TICKET.replace(self.ticket.take());
        }
    }

    /// Undoes [`lend`](Self::lend), and picks up a signal that was made meanwhile. It is given the
    /// outer scope's `unsignalled`, and returns what that is now.
    #[inline(never)]
    fn take_back(extras: Option<Box<Self>>, mut unsignalled: usize) -> (Box<Self>, usize) {
        let mut this = extras.unwrap_or_default();
        if AMBIENT.with(|it| it.unsignalled.get()) == LINKED {
            this.signal = SIGNALS.with_borrow_mut(Vec::pop);
            if !this.lent_signal && this.kind != Kind::Erased && unsignalled != 0 {
                // The scopes around this one were given their signals along with it.
                unsignalled = LINKED;
            }
        }
        if this.lent_ticket {
            this.ticket = TICKET.replace(this.ticket.take());
        }
        (this, unsignalled)
    }

    fn cancel(&mut self, reason: impl FnOnce() -> CancelReason) {
        if let Some(signal) = self.signal.take().filter(|_| self.kind != Kind::Inherited) {
            signal.fire(reason());
        }
    }

    #[cold]
    fn dropped_early(&mut self, deadline: Option<Deadline>) {
        self.cancel(|| match deadline {
            Some(deadline) if deadline.is_expired() => CancelReason::Expired,
            _ => CancelReason::CallerGone,
        });
    }
}

/// Restores the outer context when dropped, so a panic leaves nothing behind on the thread.
pub(crate) struct Entered<'a> {
    extras: &'a mut Option<Box<Extras>>,
    deadline: Option<Deadline>,
    unsignalled: usize,
}

impl Drop for Entered<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        let Self { deadline, mut unsignalled, .. } = *self;
        if self.extras.is_some() || AMBIENT.with(|it| it.unsignalled.get()) == LINKED {
            let taken_back = Extras::take_back(self.extras.take(), unsignalled);
            (*self.extras, unsignalled) = (Some(taken_back.0), taken_back.1);
        }
        AMBIENT.with(|it| it.deadline.set(deadline));
        AMBIENT.with(|it| it.unsignalled.set(unsignalled));
    }
}
