//! The context of the request that this thread is working for.

use std::{
    cell::RefCell,
    mem::{self, ManuallyDrop},
    sync::Arc,
};

use super::{
    record::{Link, Received, Record},
    tickets::Tickets,
};
use crate::{
    deadline::{Deadline, priority::Priority},
    telemetry::site::Site,
};

thread_local! {
    // Outside every scope the context is empty, so there is nothing to drop when the thread ends.
    // That also keeps it usable from the destructors of other thread-locals.
    static CURRENT: ManuallyDrop<RefCell<RequestContext>> =
        const { ManuallyDrop::new(RefCell::new(RequestContext::NONE)) };
}

/// Everything that travels with a request inside this process.
#[derive(Clone)]
pub(super) struct RequestContext {
    /// `None` outside any request.
    pub(super) record: Option<Arc<Record>>,
    /// The calls in that record that this work is part of. See [`Link`].
    pub(super) calls: u32,
    pub(super) role: Role,
    pub(super) deadline: Option<Deadline>,
    /// `None` if nothing has set one.
    pub(super) priority: Option<Priority>,
    /// The shutdowns that have accepted the request, and wait for it. They are not in the record,
    /// since a `Cancellation` keeps that for as long as it likes.
    pub(super) tickets: Tickets,
}

/// What a context is to the innermost of its calls.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    /// It only works for that call, as a spawned task does.
    Helper,
    /// It is that call: a layer's, which obeys the calls around it.
    Nested,
    /// The same for one that obeys nothing around it.
    Isolated,
    /// The same for `Deadline::scope`.
    Explicit,
}

impl RequestContext {
    pub(super) const NONE: Self = Self {
        record: None,
        calls: 0,
        role: Role::Helper,
        deadline: None,
        priority: None,
        tickets: Tickets::NONE,
    };

    pub(super) fn link(&self) -> Option<Link> {
        Some(Link { record: self.record.clone()?, calls: self.calls })
    }

    /// The deadline given to `Deadline::scope`, if that made this context.
    pub(super) fn explicit(&self) -> Option<Deadline> {
        self.record.as_ref().filter(|_| self.role == Role::Explicit)?.terms.given
    }

    /// Gives `read` the current context. It must not run any code of the user's.
    #[inline]
    pub(super) fn with<T>(read: impl FnOnce(&mut Self) -> T) -> T {
        CURRENT.with(|current| read(&mut current.borrow_mut()))
    }

    /// Makes this the current context while `work` runs.
    #[inline(always)]
    pub(super) fn enter<T>(&mut self, work: impl FnOnce() -> T) -> T {
        let _entered = Entered::new(self);
        work()
    }
}

/// A context is the current one until this is dropped, also by a panic. It holds the one before.
pub(crate) struct Entered<'a>(&'a mut RequestContext);

impl<'a> Entered<'a> {
    #[inline(always)]
    pub(super) fn new(context: &'a mut RequestContext) -> Self {
        RequestContext::with(|current| mem::swap(current, context));
        Self(context)
    }
}

impl Drop for Entered<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        RequestContext::with(|current| mem::swap(current, self.0));
    }
}

impl Deadline {
    /// The deadline of the request that this code is running for, if there is one.
    ///
    /// Layers set it for everything they wrap. A task made by `tokio::spawn` starts with none;
    /// [`spawn`](crate::spawn) hands it on.
    #[inline]
    pub fn current() -> Option<Self> {
        RequestContext::with(|context| context.deadline)
    }
}

impl Priority {
    /// The priority of the request that this code is running for. It is `Normal` if none was set.
    pub fn current() -> Self {
        RequestContext::with(|context| context.priority).unwrap_or_default()
    }
}

/// Whether this code runs for some request, or under some scope.
#[inline]
pub(crate) fn is_in_request() -> bool {
    RequestContext::with(|current| current.record.is_some())
}

/// What the receiver of the current request knows of it.
#[inline]
pub(crate) fn received() -> Option<Received> {
    RequestContext::with(|current| current.record.as_ref()?.terms.received)
        .or_else(|| receiver()?.terms.received)
}

/// The record of the current request's receiver.
#[inline]
pub(super) fn receiver() -> Option<Arc<Record>> {
    RequestContext::with(|current| current.record.as_ref()?.receiver().upgrade())
}

/// The site of that receiver.
pub(crate) fn receiver_site() -> Option<Site> {
    Some(receiver()?.terms.limit?.site)
}

/// Runs `work` as if outside any request, except that the request's shutdowns still wait for it.
pub(crate) fn without_deadline<T>(work: impl FnOnce() -> T) -> T {
    let tickets = RequestContext::with(|current| current.tickets.clone());
    RequestContext { tickets, ..RequestContext::NONE }.enter(work)
}
