//! What a layer tells one of the suite's that it wraps directly.
//!
//! No code of the user's comes between the two, so the inner one need not read the clock or the
//! request's deadline again. If it leaves the deadline as it is, it needs no scope of its own
//! either, since its future is polled and dropped only inside that of the outer one.

use std::{any::type_name, cell::Cell};

use tower_service::Service;

use super::Limit;
use crate::{Deadline, clock::Moment};

thread_local! {
    static HANDOFF: Cell<Option<Handoff>> = const { Cell::new(None) };
}

#[derive(Clone, Copy)]
pub(crate) struct Handoff {
    pub(super) now: Moment,
    /// Both the request's and the task's.
    pub(super) deadline: Option<Deadline>,
}

impl Limit {
    /// For the call that follows right on the request's admission.
    #[inline(always)]
    pub(crate) fn handoff(self) -> Handoff {
        Handoff { now: self.since, deadline: self.deadline }
    }
}

impl Handoff {
    /// Calls `service`, whose future must then stay under the caller's guard until it ends.
    #[inline(always)]
    pub(crate) fn call<S: Service<Req>, Req>(self, service: &mut S, request: Req) -> S::Future {
        let _offer = takes_handoff::<S>().then(|| {
            HANDOFF.with(|it| it.set(Some(self)));
            Offer
        });
        service.call(request)
    }

    /// Each service that [`takes_handoff`] names does this before it calls anything else.
    #[inline(always)]
    pub(crate) fn take() -> Option<Self> {
        HANDOFF.with(Cell::take)
    }
}

/// Withdraws a handoff that a panic kept from being taken.
struct Offer;

impl Drop for Offer {
    #[inline(always)]
    fn drop(&mut self) {
        Handoff::take();
    }
}

/// Without specialisation, generic code can tell these types only by name. The compiler works the
/// answer out, and if it ever spells the names another way, each layer just does its own work.
#[inline(always)]
fn takes_handoff<S>() -> bool {
    let is = |name| type_name::<S>().starts_with(name);
    is("tower_deadline::timeout::service::Timeout<")
        || is("tower_deadline::queue::service::Queue<")
        || is("tower_deadline::retry::service::Retry<")
        || is("tower_deadline::hedge::service::Hedge<")
        || is("tower_deadline::breaker::service::CircuitBreaker<")
}

#[cfg(test)]
mod tests {
    use super::takes_handoff;
    use crate::{
        breaker::CircuitBreaker, hedge::Hedge, queue::Queue, retry::Retry, timeout::Timeout,
    };

    #[test]
    fn knows_the_services_by_name_and_not_what_wraps_them() {
        assert!(takes_handoff::<Timeout<()>>() && takes_handoff::<Queue<()>>());
        assert!(takes_handoff::<Retry<()>>() && takes_handoff::<Hedge<()>>());
        assert!(takes_handoff::<CircuitBreaker<()>>());
        assert!(!takes_handoff::<tower::util::MapRequest<Timeout<()>, ()>>());
        assert!(!takes_handoff::<&mut Timeout<()>>());
    }
}
