//! What a layer tells one of the suite's that it wraps directly.
//!
//! The inner one need not look up the request's deadline again, nor read the clock if no code of the
//! user's has run since the outer one did. If it leaves the deadline as it is, it needs no scope of
//! its own either, since its future is polled and dropped only inside that of the outer one.

use std::{any::type_name, cell::Cell};

use tower_service::Service;

use super::Limit;
use crate::{Deadline, clock::Moment};

thread_local! {
    static HANDOFF: Cell<Option<Handoff>> = const { Cell::new(None) };
}

#[derive(Clone, Copy)]
pub(crate) struct Handoff {
    pub(super) now: Option<Moment>,
    /// Both the request's and the task's.
    pub(super) deadline: Option<Deadline>,
}

impl Limit {
    /// For a call that may come after code of the user's, such as a `Clone` or a key closure.
    #[inline(always)]
    pub(crate) fn handoff(self) -> Handoff {
        Handoff { now: None, deadline: self.deadline }
    }

    /// For a call that follows right on the request's admission.
    #[inline(always)]
    pub(crate) fn prompt_handoff(self) -> Handoff {
        Handoff { now: Some(self.since), deadline: self.deadline }
    }
}

impl Handoff {
    /// Calls `service`, whose future must then stay under the caller's guard until it ends.
    #[inline(always)]
    pub(crate) fn call<S: Service<Req>, Req>(self, service: &mut S, request: Req) -> S::Future {
        if takes_handoff::<S>() {
            HANDOFF.with(|it| it.set(Some(self)));
        }
        service.call(request)
    }

    /// The first statement in the `call` of each service that [`takes_handoff`] names.
    #[inline(always)]
    pub(crate) fn take() -> Option<Self> {
        HANDOFF.with(Cell::take)
    }

    /// What still holds after `S::poll_ready`, which may have reached the user's service.
    #[inline(always)]
    pub(super) fn after_readiness<S>(self) -> Self {
        Self { now: self.now.filter(|_| is_always_ready::<S>()), ..self }
    }
}

/// Without specialisation, generic code can tell these types only by name. The compiler works the
/// answer out, and if it ever spells the names another way, each layer just does its own work.
#[inline(always)]
fn takes_handoff<S>() -> bool {
    is_always_ready::<S>()
        || type_name::<S>().starts_with("tower_deadline::timeout::service::Timeout<")
        || type_name::<S>().starts_with("tower_deadline::breaker::service::CircuitBreaker<")
}

#[inline(always)]
fn is_always_ready<S>() -> bool {
    type_name::<S>().starts_with("tower_deadline::queue::service::Queue<")
        || type_name::<S>().starts_with("tower_deadline::retry::service::Retry<")
        || type_name::<S>().starts_with("tower_deadline::hedge::service::Hedge<")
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
