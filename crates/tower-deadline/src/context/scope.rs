//! One call's own context.

use std::{
    sync::Arc,
    task::{Context, Poll},
};

use super::{
    current::RequestContext,
    limit::Limit,
    observer::{Observer, Observers},
    record::{CancelReason, Origin, Received, Record},
    shutdown::Shutdown,
    tickets::{StopWatcher, Tickets},
};
use crate::deadline::{Deadline, earliest, priority::Priority};

/// The context of one call, fixed when the call is made and kept between polls.
///
/// If it is dropped before [`finish`](Self::finish), it cancels what the call has started.
pub(crate) struct Scope {
    context: RequestContext,
    /// Set if the call's layer has a shutdown handle, and so stops the call when that gives up.
    stop: Option<Box<StopWatcher>>,
}

impl Scope {
    /// A context with the current tickets, and the current priority unless one is given.
    #[inline]
    fn new(origin: Origin, deadline: Option<Deadline>, priority: Option<Priority>) -> Self {
        let RequestContext { record, tickets } = RequestContext::with(|it| it.clone());
        let priority = priority.or(record.as_ref().and_then(|record| record.priority));
        let record = Record::new(origin, deadline, priority, record.filter(|_| origin.is_nested()));
        Self { context: RequestContext { record: Some(record), tickets }, stop: None }
    }

    /// For a layer's call that is part of the current request, whose deadline `limit` obeys.
    #[inline]
    pub(crate) fn nested(limit: Limit, priority: Option<Priority>) -> Self {
        Self::new(Origin::Layer(limit), limit.deadline, priority)
    }

    /// For a layer's call that obeys `limit` alone.
    pub(crate) fn isolated(limit: Limit, priority: Option<Priority>) -> Self {
        Self::new(Origin::Isolated(limit), limit.deadline, priority)
    }

    /// For `Priority::scope`.
    pub(crate) fn prioritised(priority: Priority) -> Self {
        let origin =
            RequestContext::with(|it| it.explicit()).map_or(Origin::Passive, Origin::Explicit);
        Self::new(origin, Deadline::current(), Some(priority))
    }

    /// For a task that works for the current request. Dropping it cancels nothing.
    pub(crate) fn inherited() -> Self {
        // Sharing the record keeps a task that spawns its successor from growing a lineage.
        let RequestContext { record, tickets } = RequestContext::with(|it| it.clone());
        let record = match record {
            Some(record) if !matches!(record.origin, Origin::Inherited) => Some(Record::new(
                Origin::Inherited,
                record.deadline.get(),
                record.priority,
                Some(record),
            )),
            shared => shared,
        };
        Self { context: RequestContext { record, tickets: tickets.held() }, stop: None }
    }

    /// For a layer that passes the current deadline on, and does not enforce it.
    pub(crate) fn passive() -> Self {
        Self::new(Origin::Passive, Deadline::current(), None)
    }

    /// For work that has no deadline, and is not cancelled with the current request.
    pub(crate) fn erased() -> Self {
        let mut scope = Self::new(Origin::Erased, None, None);
        scope.context.tickets = scope.context.tickets.held();
        scope
    }

    /// For `Deadline::ignore`. Its future may be cached for other requests, and lie unfinished for
    /// long, so it does not keep a shutdown waiting.
    pub(super) fn ignoring() -> Self {
        let mut scope = Self::new(Origin::Erased, None, None);
        scope.context.tickets = scope.context.tickets.lent();
        scope
    }

    /// For `Deadline::scope`.
    pub(super) fn explicit(deadline: Deadline) -> Self {
        let given =
            RequestContext::with(|it| it.explicit()).map_or(deadline, |it| it.min(deadline));
        Self::new(Origin::Explicit(given), earliest(Deadline::current(), Some(given)), None)
    }

    #[inline]
    pub(crate) fn deadline(&self) -> Option<Deadline> {
        self.context.deadline()
    }

    /// `None` if nothing has set one.
    #[inline]
    pub(crate) fn priority(&self) -> Option<Priority> {
        self.context.record.as_ref()?.priority
    }

    /// For a receiver: lets the layers below [ask to observe](ask_receiver_to_observe) its response.
    pub(crate) fn invite_observers(&self, received: Received) {
        let _ = self.context.record.as_ref().map(|it| it.received.set(received));
        self.context.record.iter().for_each(|it| *it.observers.lock() = Some(Observers::default()));
    }

    /// Those who have asked. No more are taken.
    pub(crate) fn take_observers(&self) -> Observers {
        self.context.record.as_ref().and_then(|it| it.observers.lock().take()).unwrap_or_default()
    }

    /// Replaces the deadline, for a response body that has another than its head.
    pub(crate) fn set_deadline(&mut self, deadline: Option<Deadline>) {
        self.context.record.iter().for_each(|record| record.deadline.set(deadline));
    }

    /// The limit of the layer whose scope this is.
    pub(crate) fn limit(&self) -> Limit {
        let origin = self.context.record.as_ref().map(|record| record.origin);
        let Some(Origin::Layer(mut limit) | Origin::Isolated(mut limit)) = origin else {
            unreachable!("only a layer asks, and before it has finished");
        };
        limit.narrow(self.deadline());
        limit
    }

    /// The limit of the layer, this one or one above, whose own cap is `deadline`.
    pub(crate) fn cap_at(&self, deadline: Option<Deadline>) -> Option<Limit> {
        self.nearest(|limit| limit.is_own() && limit.deadline == deadline)
    }

    /// The limit of the nearest layer that `fits`, this one's included.
    pub(crate) fn nearest(&self, fits: impl Fn(&Limit) -> bool) -> Option<Limit> {
        self.context.record.as_ref()?.lineage().find_map(|record| match record.origin {
            Origin::Layer(limit) if fits(&limit) => Some(limit),
            _ => None,
        })
    }

    /// The deadline of a streamed response, which leaves out the limits that end at its head.
    pub(crate) fn body_deadline(&self) -> Option<Deadline> {
        let deadlines = self.context.record.as_ref()?.lineage().map(|record| match record.origin {
            Origin::Layer(limit) | Origin::Isolated(limit) => limit.body,
            Origin::Explicit(deadline) => Some(deadline),
            Origin::Erased | Origin::Inherited | Origin::Passive => None,
        });
        deadlines.flatten().min()
    }

    pub(crate) fn tickets(&mut self) -> &mut Tickets {
        &mut self.context.tickets
    }

    /// At the first poll: takes on the deadline of a `Deadline::scope` that was put around the call
    /// after it was made, as in `deadline.scope(service.call(request))`.
    ///
    /// The outermost layer is polled by that scope itself, and takes its deadline. Each layer below is
    /// polled by the layer that called it, which has just taken it, and follows suit. Any other poller
    /// has nothing to do with this call, and changes nothing.
    #[inline]
    pub(crate) fn adopt_explicit(&mut self) {
        let adopts = |it: &&Arc<Record>| matches!(it.origin, Origin::Layer(_) | Origin::Passive);
        let Some(record) = self.context.record.as_ref().filter(adopts) else { return };
        let deadline = RequestContext::with(|poller| match (&record.parent, &poller.record) {
            (Some(maker), Some(polling)) if Arc::ptr_eq(maker, polling) => maker.deadline.get(),
            _ => poller.explicit(),
        });
        record.deadline.set(earliest(record.deadline.get(), deadline));
    }

    /// Makes the call accepted work of `shutdown`. Fails if that has begun, unless it had accepted
    /// the request already.
    pub(crate) fn join(&mut self, shutdown: &Shutdown) -> bool {
        self.context.tickets.join(shutdown).map(|stop| self.stop = stop.map(Box::new)).is_ok()
    }

    /// Runs `work` in this context.
    #[inline]
    pub(crate) fn enter<T>(&mut self, work: impl FnOnce() -> T) -> T {
        self.context.enter(work)
    }

    /// Runs `drop_work`, which drops the call's work, with no deadline and no cancellation.
    ///
    /// A destructor may start a rollback. That must not fail for the expiry that caused it, nor take
    /// on the context of whoever happens to drop the future. A shutdown waits for it.
    #[inline]
    pub(crate) fn clean_up(&self, drop_work: impl FnOnce()) {
        RequestContext { record: None, tickets: self.context.tickets.clone() }.enter(drop_work);
    }

    /// Ready once the shutdown that the call has [joined](Self::join) has given up.
    #[inline]
    pub(crate) fn poll_abandoned(&mut self, cx: &Context<'_>) -> Poll<()> {
        self.stop.as_mut().map_or(Poll::Pending, |stop| stop.poll(cx))
    }

    /// The work came to its own end, so nothing is cancelled.
    #[inline]
    pub(crate) fn finish(&mut self) {
        self.context.record = None;
    }

    #[cold]
    pub(crate) fn cancel(&self, reason: CancelReason) {
        let record = self.context.record.as_ref();
        record.filter(|it| !matches!(it.origin, Origin::Inherited)).inspect(|it| it.cancel(reason));
    }
}

/// Gives `observer` to the receiver of the current request, if there is one that has not answered.
pub(crate) fn ask_receiver_to_observe(observer: Arc<dyn Observer>) {
    let current = RequestContext::with(|current| current.record.clone());
    for record in current.iter().flat_map(|record| record.lineage()) {
        if let Some(observers) = &mut *record.observers.lock() {
            return observers.add(observer);
        }
    }
}

/// Gives `read` what the receiver of the current request knows of it.
pub(crate) fn with_received<T>(read: impl FnOnce(Option<&Received>) -> T) -> T {
    RequestContext::with(|current| {
        read(current.record.as_ref().and_then(|it| it.lineage().find_map(|it| it.received.get())))
    })
}

/// Whether this code runs for some request, or under some scope.
pub(crate) fn is_in_request() -> bool {
    RequestContext::with(|current| current.record.is_some())
}

/// Runs `work` as if outside any request, except that the request's shutdowns still wait for it.
pub(crate) fn without_deadline<T>(work: impl FnOnce() -> T) -> T {
    let tickets = RequestContext::with(|current| current.tickets.clone());
    RequestContext { record: None, tickets }.enter(work)
}

impl Drop for Scope {
    #[inline]
    fn drop(&mut self) {
        if self.context.record.is_some() {
            let is_expired = self.deadline().is_some_and(Deadline::is_expired);
            self.cancel(if is_expired { CancelReason::Expired } else { CancelReason::CallerGone });
        }
    }
}
