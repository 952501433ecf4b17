//! One call's own context.

use std::{
    sync::Arc,
    task::{Context, Poll},
};

use super::{
    current::{Entered, RequestContext, Role},
    ledger::Ledger,
    limit::Limit,
    observer::Observers,
    record::{CancelReason, Link, MAKER, Received, Record, Terms},
    shutdown::Shutdown,
    tickets::{StopWatcher, Tickets},
};
use crate::{
    deadline::{Deadline, earliest, priority::Priority},
    util::fill,
};

/// The context of one call, fixed when the call is made and kept between polls.
///
/// If it is dropped before [`finish`](Self::finish), it cancels what the call has started.
pub(crate) struct Scope {
    context: RequestContext,
    /// Set if the call's layer has a shutdown handle, and so stops the call when that gives up.
    stop: Option<Box<StopWatcher>>,
}

/// The empty scope, which is of no request.
impl Default for Scope {
    #[inline]
    fn default() -> Self {
        Self { context: RequestContext::NONE, stop: None }
    }
}

/// The ways to make one. Each has the current tickets, and the current priority unless one is given.
impl Scope {
    #[inline(always)]
    fn current(role: Role, priority: Option<Priority>) -> Self {
        let mut context = RequestContext::with(|it| it.clone());
        (context.role, context.priority) = (role, priority.or(context.priority));
        Self { context, stop: None }
    }

    /// Makes this a call in the current record, or in a new one if there is none or that is full.
    #[inline(always)]
    fn share(&mut self) {
        match self.context.record.as_ref().and_then(|record| record.add_call()) {
            Some(call) => self.context.calls |= call,
            None => self.open(Terms::default()),
        }
    }

    /// Makes this the first call in a new record, whose `terms` are added to the current ones.
    #[inline(always)]
    fn open(&mut self, mut terms: Terms) {
        let RequestContext { record, calls, role, .. } = &mut self.context;
        let parent = record
            .take()
            .filter(|_| *role != Role::Isolated)
            .map(|record| Link { record, calls: *calls });
        if let Some(Link { record, .. }) = &parent {
            (terms.body, terms.given) =
                (earliest(record.terms.body, terms.body), terms.given.or(record.terms.given));
        }
        (*record, *calls) = (Some(Record::new(terms, parent)), MAKER);
    }

    /// Makes an empty scope that of a layer's call under `limit`, whose response body has to end by `body`. Unless it
    /// `is_isolated`, it is part of the current request, whose deadline `limit` obeys. A receiver says what it has `received`.
    #[inline(always)]
    pub(crate) fn begin(
        &mut self,
        (limit, body): (Limit, Option<Deadline>),
        is_isolated: bool,
        priority: Option<Priority>,
        received: Option<Received>,
    ) {
        debug_assert!(self.context.record.is_none(), "it has begun already");
        fill(&mut self.context, RequestContext::with(|it| it.clone()));
        self.context.role = if is_isolated { Role::Isolated } else { Role::Nested };
        self.context.priority = priority.or(self.context.priority);
        let owns_head = is_isolated || limit.deadline != self.deadline();
        let owns_body =
            is_isolated || body.is_some_and(|own| self.body_deadline().is_none_or(|it| own < it));
        if !(owns_head || owns_body || limit.is_total || received.is_some()) {
            return self.share();
        }
        self.context.deadline = limit.deadline;
        self.open(Terms { body, given: None, limit: Some(limit), owns_head, owns_body, received });
    }

    /// For `Priority::scope`, which a `Deadline::scope` reaches through.
    pub(crate) fn prioritised(priority: Priority) -> Self {
        let is_explicit = RequestContext::with(|it| it.role == Role::Explicit);
        let role = if is_explicit { Role::Explicit } else { Role::Nested };
        let mut scope = Self::current(role, Some(priority));
        scope.share();
        scope
    }

    /// For a task that works for the current request. Dropping it cancels nothing.
    pub(crate) fn inherited() -> Self {
        let mut scope = Self::current(Role::Helper, None);
        scope.context.tickets = scope.context.tickets.held();
        scope
    }

    /// For a layer that passes the current deadline on, and does not enforce it.
    pub(crate) fn passive() -> Self {
        let mut scope = Self::current(Role::Nested, None);
        scope.share();
        scope
    }

    /// For work that has no deadline, and is not cancelled with the current request.
    pub(crate) fn erased() -> Self {
        let mut scope = Self::current(Role::Isolated, None);
        (scope.context.deadline, scope.context.tickets) = (None, scope.context.tickets.held());
        scope.open(Terms::default());
        scope
    }

    /// For `Deadline::ignore`. Its future may be cached for other requests, and lie unfinished for
    /// long, so it does not keep a shutdown waiting.
    pub(super) fn ignoring() -> Self {
        let mut scope = Self::erased();
        scope.context.tickets = scope.context.tickets.lent();
        scope
    }

    /// For `Deadline::scope`.
    pub(super) fn explicit(deadline: Deadline) -> Self {
        let given = earliest(RequestContext::with(|it| it.explicit()), Some(deadline));
        let mut scope = Self::current(Role::Explicit, None);
        let (head, body) = (scope.deadline(), scope.body_deadline());
        let (owns_head, owns_body) = (earliest(head, given) != head, earliest(body, given) != body);
        scope.context.deadline = earliest(head, given);
        scope.open(Terms { body: given, given, owns_head, owns_body, ..Terms::default() });
        scope
    }
}

impl Scope {
    #[inline]
    pub(crate) fn deadline(&self) -> Option<Deadline> {
        self.context.deadline
    }

    /// The deadline of a streamed response, which leaves out the limits that end at its head.
    #[inline]
    pub(crate) fn body_deadline(&self) -> Option<Deadline> {
        self.context.record.as_ref()?.terms.body
    }

    /// `None` if nothing has set one.
    #[inline]
    pub(crate) fn priority(&self) -> Option<Priority> {
        self.context.priority
    }

    #[inline]
    pub(crate) fn tickets(&mut self) -> &mut Tickets {
        &mut self.context.tickets
    }

    /// Replaces the deadline, for a response body that has another than its head.
    #[inline]
    pub(crate) fn set_deadline(&mut self, deadline: Option<Deadline>) {
        self.context.deadline = deadline;
    }

    /// The limit of the nearest layer that `fits`, if its own cap is still the deadline. A scope that was put
    /// around the call may have brought that forward.
    fn nearest(&self, fits: impl Fn(&Terms) -> bool) -> Option<Limit> {
        let Link { record, .. } =
            self.context.link()?.lineage().find(|it| fits(&it.record.terms))?;
        record.terms.limit.filter(|it| it.is_own && it.deadline == self.deadline())
    }

    /// The limit of the layer that owns the deadline. That of a stream is the body's.
    pub(crate) fn owner(&self, is_stream: bool) -> Option<Limit> {
        self.nearest(|it| if is_stream { it.owns_body } else { it.owns_head })
    }

    /// The limit of the nearest [total](super::limit::Rule::is_total), if that owns the deadline.
    pub(crate) fn total(&self) -> Option<Limit> {
        self.nearest(|it| it.owns_head || it.limit.is_some_and(|it| it.is_total))
            .filter(|it| it.is_total)
    }

    /// For a receiver: those who have [offered](super::observer::offer) to see its response. No more are taken.
    #[inline]
    pub(crate) fn take_observers(&self) -> Observers {
        self.context
            .record
            .as_ref()
            .and_then(|it| it.take_offers())
            .map(Into::into)
            .unwrap_or_default()
    }

    /// That of the request's receiver.
    pub(crate) fn ledger(&self) -> Option<Ledger> {
        self.context.record.as_ref()?.receiver().upgrade().map(Ledger)
    }

    /// For a layer that only observes: whatever becomes of its call, that cancels nothing.
    pub(crate) fn stand_by(&mut self) {
        self.context.record.iter().for_each(|record| record.finish(self.call()));
        self.context.role = Role::Helper;
    }

    /// At the first poll: takes on the deadline of a `Deadline::scope` that was put around the call
    /// after it was made, as in `deadline.scope(service.call(request))`.
    ///
    /// The outermost layer is polled by that scope itself, and takes its deadline. Each layer below is
    /// polled by the layer that called it, which has just taken it, and follows suit. Any other poller
    /// has nothing to do with this call, and changes nothing.
    #[inline]
    pub(crate) fn adopt(&mut self) {
        if earliest(self.deadline(), Deadline::current()) != self.deadline() {
            self.adopt_earlier();
        }
    }

    #[cold]
    fn adopt_earlier(&mut self) {
        let Some(own) = self.context.link().filter(|_| self.context.role == Role::Nested) else {
            return;
        };
        let maker = match own.calls ^ self.call() {
            0 => own.parent(),
            calls => Some(Link { calls, ..own }),
        };
        let poller = RequestContext::with(|it| it.clone());
        let is_maker =
            |(a, b): (Link, Link)| Arc::ptr_eq(&a.record, &b.record) && a.calls == b.calls;
        let given = if maker
            .zip(poller.link().filter(|_| poller.role != Role::Helper))
            .is_some_and(is_maker)
        {
            poller.deadline
        } else {
            poller.explicit()
        };
        self.context.deadline = earliest(self.deadline(), given);
    }

    /// Makes the call accepted work of `shutdown`. Fails if that has begun, unless it had accepted
    /// the request already.
    pub(crate) fn join(&mut self, shutdown: &Shutdown) -> bool {
        self.context.tickets.join(shutdown).map(|stop| self.stop = stop.map(Box::new)).is_ok()
    }

    /// Runs `work` in this context.
    #[inline(always)]
    pub(crate) fn enter<T>(&mut self, work: impl FnOnce() -> T) -> T {
        self.context.enter(work)
    }

    #[inline(always)]
    pub(crate) fn entered(&mut self) -> Entered<'_> {
        Entered::new(&mut self.context)
    }

    /// Runs `drop_work`, which drops the call's work, with no deadline and no cancellation.
    ///
    /// A destructor may start a rollback. That must not fail for the expiry that caused it, nor take
    /// on the context of whoever happens to drop the future. A shutdown waits for it.
    #[inline(always)]
    pub(crate) fn clean_up(&self, drop_work: impl FnOnce()) {
        RequestContext { tickets: self.context.tickets.clone(), ..RequestContext::NONE }
            .enter(drop_work);
    }

    /// Ready once the shutdown that the call has [joined](Self::join) has given up.
    #[inline]
    pub(crate) fn poll_abandoned(&mut self, cx: &Context<'_>) -> Poll<()> {
        self.stop.as_mut().map_or(Poll::Pending, |stop| stop.poll(cx))
    }

    /// The bit of the call that this is, if it is one.
    #[inline]
    fn call(&self) -> u32 {
        let highest =
            self.context.calls.checked_ilog2().filter(|_| self.context.role != Role::Helper);
        highest.map_or(0, |bit| 1 << bit)
    }

    /// The work came to its own end, so nothing is cancelled.
    #[inline]
    pub(crate) fn finish(&mut self) {
        if let Some(record) = self.context.record.take() {
            record.finish(self.call());
        }
    }

    #[cold]
    fn abandon(&self) {
        let is_expired = self.deadline().is_some_and(Deadline::is_expired);
        self.cancel(if is_expired { CancelReason::Expired } else { CancelReason::CallerGone });
    }

    #[cold]
    pub(crate) fn cancel(&self, reason: CancelReason) {
        self.context
            .record
            .iter()
            .filter(|_| self.call() != 0)
            .for_each(|it| it.cancel(self.call(), reason));
    }
}

impl Drop for Scope {
    #[inline]
    fn drop(&mut self) {
        if self.context.record.is_some() && self.context.role != Role::Helper {
            self.abandon();
        }
    }
}
