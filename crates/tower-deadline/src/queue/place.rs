//! What a request holds of a queue: a slot, or a place in line. Dropping either gives it back.

use std::{
    sync::Arc,
    task::{Context, Poll},
};

use super::{
    gate::{Arrival, Gate, Options},
    line::{Status, Waiter},
};
use crate::{
    context::limit::Limit,
    deadline::{
        Deadline,
        clock::Moment,
        error::{Error, ErrorKind},
    },
    telemetry::{metric::Metric, site::Site},
    util::sync::register,
};

pub(super) enum Admission {
    Run(Slot),
    Wait(Place),
}

impl Admission {
    /// A slot, if one is free and can be had without the lock.
    #[inline]
    pub(super) fn try_run(gate: &Arc<Gate>) -> Option<Self> {
        gate.slots.try_take().then(|| Self::Run(Slot { gate: gate.clone(), lane: None }))
    }

    /// A slot if one is free, or else a place in line.
    pub(super) fn enter(
        gate: &Arc<Gate>,
        arrival: Arrival,
        options: &Options,
    ) -> Result<Self, Error> {
        let Some(index) = gate.enter(arrival, options)? else {
            return Ok(Self::Run(Slot { gate: gate.clone(), lane: None }));
        };
        let Arrival { site, at, deadline, .. } = arrival;
        let place = Place { gate: Some(gate.clone()), index, site, since: at, deadline };
        site.adjust(Metric::QueueDepth, 1.0);
        Ok(Self::Wait(place))
    }
}

/// The right to run.
pub(super) struct Slot {
    pub(super) gate: Arc<Gate>,
    /// The lane that it was granted to, if its request had to wait.
    pub(super) lane: Option<usize>,
}

impl Drop for Slot {
    #[inline]
    fn drop(&mut self) {
        if self.lane.is_some() || !self.gate.slots.try_free() {
            self.gate.update(Moment::now(), |state, _| {
                self.lane.into_iter().for_each(|lane| state.line.release(lane));
                self.gate.slots.free();
            });
        }
    }
}

/// A place in the line. Dropping it passes on a slot that was granted and not picked up.
pub(super) struct Place {
    /// Taken when the place has been given up.
    gate: Option<Arc<Gate>>,
    index: usize,
    site: Site,
    since: Moment,
    deadline: Option<Deadline>,
}

impl Place {
    /// Ready with a slot, or with the refusal of a waiter that was passed over or displaced.
    pub(super) fn poll_slot(&mut self, cx: &Context<'_>) -> Poll<Result<Slot, Error>> {
        let mut state = self.gate.as_ref().expect("polled after completion").state.lock();
        let waiter = &mut state.line.waiters[self.index];
        if let Status::Blocked | Status::Queued | Status::Accepted = waiter.status {
            register(&mut waiter.waker, cx.waker());
            return Poll::Pending;
        }
        let Waiter { status, lane, .. } = state.line.waiters.remove(self.index);
        drop(state);
        let gate = self.gate.take().expect("checked above");
        Poll::Ready(match status {
            Status::Granted => {
                let slot = Slot { gate, lane: Some(lane) };
                self.report_left(None);
                Ok(slot)
            }
            Status::PassedOver { needed } => {
                self.report_left(Some(Metric::QueuePassedOver));
                Err(Limit::inherited(self.site, self.deadline, self.since).ran_short(needed))
            }
            _ => {
                self.report_left(Some(Metric::QueueDisplaced));
                Err(self.displaced())
            }
        })
    }

    /// Ready once background work has space in the queue, or has been refused.
    pub(super) fn poll_space(&self, cx: &Context<'_>) -> Poll<Result<(), Error>> {
        let mut state = self.gate.as_ref().expect("polled after completion").state.lock();
        let waiter = &mut state.line.waiters[self.index];
        match waiter.status {
            Status::Blocked => {
                register(&mut waiter.waker, cx.waker());
                Poll::Pending
            }
            Status::Displaced => Poll::Ready(Err(self.displaced())),
            _ => Poll::Ready(Ok(())),
        }
    }

    fn displaced(&self) -> Error {
        Error::raised(ErrorKind::Overloaded, self.site.name())
            .with_note("the request gave up its place for another")
    }

    /// Reports the end of the wait, with the `refusal` that it was unless the deadline has passed.
    fn report_left(&self, refusal: Option<Metric>) {
        self.site.adjust(Metric::QueueDepth, -1.0);
        if let Some(refusal) = refusal {
            let is_expired = self.deadline.is_some_and(Deadline::is_expired);
            self.site.count(if is_expired { Metric::QueueExpired } else { refusal });
        }
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let Some(gate) = self.gate.take() else {
            return;
        };
        // Its waker could be the last reference to a task, which must not be freed under the lock.
        let waker = gate.update(Moment::now(), |state, _| {
            let Waiter { status, lane, .. } = state.line.waiters[self.index];
            let mut waker = None;
            match status {
                Status::Granted => {
                    state.line.release(lane);
                    gate.slots.free();
                }
                Status::PassedOver { .. } | Status::Displaced => {}
                _ => waker = state.line.settle(self.index, Status::Displaced),
            }
            state.line.waiters.remove(self.index);
            waker
        });
        drop(waker);
        self.report_left(Some(Metric::QueueCancelled));
    }
}
