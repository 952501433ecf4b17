//! The proof that a request was accepted, which travels with its context.

use std::{
    collections::HashSet,
    future::poll_fn,
    mem,
    pin::pin,
    sync::{Arc, Weak},
    task::{Context, Poll},
};

use futures_util::future::{Either, select};
use tokio::sync::watch;

use super::shutdown::{Shutdown, Ticket};
use crate::deadline::request::TicketStub;

/// A request's tickets: one from each shutdown that has accepted it. A batch has its members'.
#[derive(Clone, Default)]
pub(crate) struct Tickets(Option<Arc<Set>>);

enum Set {
    Held(Vec<Ticket>),
    /// They let work in for as long as someone else holds them, and keep no shutdown waiting.
    Lent(Weak<Self>),
}

impl Tickets {
    pub(super) const NONE: Self = Self(None);

    fn holding(tickets: Vec<Ticket>) -> Self {
        Self((!tickets.is_empty()).then(|| Arc::new(Set::Held(tickets))))
    }

    /// Only those that are held.
    fn iter(&self) -> impl Iterator<Item = &Ticket> {
        match self.0.as_deref() {
            Some(Set::Held(tickets)) => tickets.iter(),
            _ => [].iter(),
        }
    }

    #[inline]
    fn weak(&self) -> Option<Weak<Set>> {
        self.0.as_ref().map(|set| {
            if let Set::Lent(lent) = &**set { lent.clone() } else { Arc::downgrade(set) }
        })
    }

    #[inline]
    pub(crate) fn held(&self) -> Self {
        Self(self.weak().and_then(|it| it.upgrade()))
    }

    pub(super) fn lent(&self) -> Self {
        Self(self.weak().map(|it| Arc::new(Set::Lent(it))))
    }

    /// The form in which they are written on a request, if there are any.
    #[inline]
    pub(crate) fn stub(&self) -> Option<TicketStub> {
        Some(TicketStub(self.weak()?))
    }

    pub(crate) fn from_stub(stub: &TicketStub) -> Self {
        Self(stub.0.upgrade().and_then(|it| it.downcast().ok()))
    }

    pub(crate) fn shutdowns(&self) -> impl Iterator<Item = &Shutdown> {
        self.iter().map(|ticket| &ticket.shutdown)
    }

    /// The request has begun work elsewhere, which a task of its own stops if the request is dropped.
    pub(crate) fn expect_cleanup(&self) {
        self.iter().for_each(|ticket| ticket.expect_cleanup());
    }

    /// The tickets of work that is done on behalf of all of `members`, each once.
    pub(crate) fn merge<'a>(members: impl IntoIterator<Item = &'a Self>) -> Self {
        // Members that came out of one earlier batch all have the same list, and lists can overlap.
        let (mut lists, mut seen) = (HashSet::new(), HashSet::new());
        let is_new = |it: &&Self| it.0.as_ref().is_some_and(|list| lists.insert(Arc::as_ptr(list)));
        let all = members.into_iter().filter(is_new).flat_map(Self::iter);
        Self::holding(all.filter(|it| seen.insert(Arc::as_ptr(it))).cloned().collect())
    }

    /// Takes a ticket from `shutdown` unless there is one already, and fails if it refuses. A ticket
    /// that is only lent has no watcher.
    pub(super) fn join(&mut self, shutdown: &Shutdown) -> Result<Option<StopWatcher>, ()> {
        let held = self.held();
        if let Some(ticket) = held.iter().find(|ticket| ticket.shutdown.is(shutdown)) {
            return Ok(self.iter().next().is_some().then(|| StopWatcher::new(ticket)));
        }
        let ticket = shutdown.accept().ok_or(())?;
        let watcher = StopWatcher::new(&ticket);
        *self = Self::holding(held.iter().cloned().chain([ticket]).collect());
        Ok(Some(watcher))
    }

    /// A task for `work`, which is dropped if any of the shutdowns gives up. Either way it ends with
    /// `done`, which they wait for.
    pub(crate) fn stoppable<F: Future, D: FnOnce(Option<F::Output>)>(
        &self,
        work: F,
        done: D,
    ) -> impl Future<Output = ()> + use<F, D> {
        let mut watchers: Vec<(StopWatcher, watch::Receiver<()>)> = Vec::new();
        for ticket in self.iter() {
            if !watchers.iter().any(|(it, _)| it.ticket.shutdown.is(&ticket.shutdown)) {
                watchers.push((StopWatcher::new(ticket), ticket.shutdown.hold_until_stopped()));
            }
        }
        let tickets = self.clone();
        async move {
            let abandoned =
                poll_fn(|cx| match watchers.iter_mut().any(|(it, _)| it.poll(cx).is_ready()) {
                    true => Poll::Ready(()),
                    false => Poll::Pending,
                });
            // In this order, so that work which has been counted as dropped takes no further step.
            let output = match select(abandoned, pin!(work)).await {
                Either::Left(_) => None,
                Either::Right((output, _)) => Some(output),
            };
            done(output);
            drop(tickets);
        }
    }
}

/// Tells one future that the shutdown which accepted its request has given up.
pub(super) struct StopWatcher {
    ticket: Ticket,
    key: Option<u32>,
}

impl StopWatcher {
    fn new(ticket: &Ticket) -> Self {
        Self { ticket: ticket.clone(), key: None }
    }

    pub(super) fn poll(&mut self, cx: &Context<'_>) -> Poll<()> {
        let mut watchers = self.ticket.watchers.lock();
        let mut replaced = None;
        match self.key.map(|key| &mut watchers[key as usize]) {
            Some(waker) if waker.will_wake(cx.waker()) => {}
            Some(waker) => replaced = Some(mem::replace(waker, cx.waker().clone())),
            None => self.key = Some(watchers.insert(cx.waker().clone()) as u32),
        }
        // A waker may be the last reference to a future that has a watcher too.
        drop(watchers);
        drop(replaced);
        match self.ticket.shutdown.has_given_up() {
            true => Poll::Ready(()),
            false => Poll::Pending,
        }
    }
}

impl Drop for StopWatcher {
    fn drop(&mut self) {
        let waker = self.key.map(|key| self.ticket.watchers.lock().remove(key as usize));
        drop(waker);
    }
}
