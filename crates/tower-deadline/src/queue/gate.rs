//! What all of a queue's requests share, and the lock around it.

use std::{
    num::NonZeroU64,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::Waker,
};

use super::{
    lag::Lag,
    sampler::Sampler,
    slots::Slots,
    state::{Limits, State},
};
use crate::{
    deadline::{Deadline, clock::Moment, priority::Priority},
    policy::key::Keys,
    telemetry::site::Site,
    util::sync::Mutex,
};

#[derive(Debug)]
pub(super) struct Gate {
    pub(super) slots: Slots,
    pub(super) keys: Keys,
    /// For a fixed limit. Under an adaptive one, each flow has its own.
    pub(super) sampler: Sampler,
    pub(super) lag: Lag,
    /// A copy of what the state says, for a request to check without the lock.
    is_adaptive: AtomicBool,
    pub(super) state: Mutex<State>,
}

/// One layer's way of using the gate.
#[derive(Clone, Copy, Debug)]
pub(super) struct Options {
    pub(super) fail_fast: bool,
    pub(super) max_blocked: usize,
    pub(super) newest_first: bool,
    pub(super) max_keys: usize,
    pub(super) hold_for_body: bool,
    /// As in the gate's limits when the layer was made.
    pub(super) observes: bool,
}

/// A request at the gate.
#[derive(Clone, Copy)]
pub(super) struct Arrival {
    pub(super) site: Site,
    pub(super) at: Moment,
    pub(super) deadline: Option<Deadline>,
    pub(super) priority: Priority,
    pub(super) is_background: bool,
}

/// The hash of a fair-share key.
pub(super) type Key = NonZeroU64;

/// What a slot counts against, besides the total.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Claim {
    pub(super) key: Option<Key>,
    /// `None` for a slot that was taken under a fixed limit.
    pub(super) seat: Option<Seat>,
}

/// A request's place among those that run in a flow.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Seat {
    /// Narrow, since every waiter has room for one.
    pub(super) flow: u16,
    /// What the flow's limiter gave at the start.
    pub(super) epoch: u32,
    /// The flow learns from this request.
    pub(super) is_timed: bool,
    /// The flow had a limit.
    pub(super) is_limited: bool,
}

/// What is to be done once the lock is released, since it runs other people's code.
#[derive(Default)]
pub(super) struct Effects {
    // The usual waker needs no allocation.
    first: Option<Waker>,
    rest: Vec<Waker>,
    pub(super) reports: Vec<Box<dyn FnOnce()>>,
}

impl Effects {
    pub(super) fn wake(&mut self, waker: Option<Waker>) {
        match self.first {
            None => self.first = waker,
            Some(_) => self.rest.extend(waker),
        }
    }
}

impl Gate {
    pub(super) fn new(limits: Limits) -> Arc<Self> {
        Arc::new(Self {
            slots: Slots::new(limits.slots()),
            keys: Keys::default(),
            sampler: Sampler::default(),
            lag: Lag::default(),
            is_adaptive: AtomicBool::new(limits.min.is_some()),
            state: Mutex::new(State::new(limits)),
        })
    }

    pub(super) fn limits(&self) -> Limits {
        self.state.lock().limits
    }

    /// Puts other limits in force, for the requests that run and wait too.
    #[cfg(feature = "serde")]
    pub(super) fn set_limits(&self, limits: Limits) {
        self.update(|state, effects| {
            self.is_adaptive.store(limits.min.is_some(), Relaxed);
            self.slots.set_limit(limits.slots());
            state.set_limits(limits, &self.slots, effects);
        });
    }

    #[inline]
    pub(super) fn is_adaptive(&self) -> bool {
        self.is_adaptive.load(Relaxed)
    }

    /// Makes `change` under the lock, and then carries out its effects.
    #[inline]
    pub(super) fn update<T>(&self, change: impl FnOnce(&mut State, &mut Effects) -> T) -> T {
        let mut effects = Effects::default();
        let output = change(&mut self.state.lock(), &mut effects);
        if effects.first.is_some() || !effects.reports.is_empty() {
            effects.first.into_iter().chain(effects.rest).for_each(Waker::wake);
            effects.reports.into_iter().for_each(|report| report());
        }
        output
    }
}
