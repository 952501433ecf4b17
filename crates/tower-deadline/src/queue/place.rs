//! What a request holds of a queue: a slot, or a place in line. Dropping either gives it back.

use std::{
    sync::Arc,
    task::{Context, Poll},
};

use super::{
    adaptive::STALL,
    gate::{Arrival, Entered, Gate, Options},
    line::{Status, Waiter},
};
use crate::{
    context::{limit::Limit, timer::Timer},
    deadline::{Deadline, clock::Moment, error::Error, kind::ErrorKind},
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
        gate.slots
            .try_take()
            .then(|| Self::Run(Slot { gate: gate.clone(), lane: None, has_waited: false }))
    }

    /// A slot if one is free, or else a place in line.
    pub(super) fn enter(
        gate: &Arc<Gate>,
        arrival: Arrival,
        key: Option<u64>,
        options: &Options,
    ) -> Result<Self, Error> {
        let index = match gate.enter(arrival, key, options)? {
            Entered::Running { lane } => {
                return Ok(Self::Run(Slot { gate: gate.clone(), lane, has_waited: false }));
            }
            Entered::Waiting { index } => index,
        };
        let Arrival { site, at, deadline, .. } = arrival;
        let place = Place {
            gate: Some(gate.clone()),
            index,
            site,
            since: at,
            deadline,
            stall: Timer::default(),
        };
        site.adjust(Metric::QueueDepth, 1.0);
        Ok(Self::Wait(place))
    }
}

/// The right to run.
pub(super) struct Slot {
    pub(super) gate: Arc<Gate>,
    /// The lane that it counts against, if its request had to wait or has a key.
    lane: Option<usize>,
    pub(super) has_waited: bool,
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
    stall: Timer,
}

impl Place {
    /// Ready with a slot, or with the refusal of a waiter that was passed over or displaced.
    pub(super) fn poll_slot(&mut self, cx: &mut Context<'_>) -> Poll<Result<Slot, Error>> {
        let mut state = self.gate.as_ref().expect("polled after completion").state.lock();
        let waiter = &mut state.line.waiters[self.index];
        if let Status::Blocked | Status::Queued | Status::Accepted = waiter.status {
            register(&mut waiter.waker, cx.waker());
            drop(state);
            self.watch_for_stall(cx);
            return Poll::Pending;
        }
        let Waiter { status, lane, .. } = state.line.waiters.remove(self.index);
        drop(state);
        let gate = self.gate.take().expect("checked above");
        Poll::Ready(match status {
            Status::Granted => {
                let slot = Slot { gate, lane: Some(lane), has_waited: true };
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

    /// A limiter has no timer, and in a stall nothing else tells it the time.
    fn watch_for_stall(&mut self, cx: &mut Context<'_>) {
        let Some(gate) = self.gate.as_ref().filter(|gate| gate.is_adaptive()) else { return };
        let now = Moment::now();
        let waited = now.since(self.since);
        if waited >= STALL {
            gate.update(now, |_, _| {});
        }
        // At twice the wait each time, so that a long line does not keep waking.
        let next = STALL.saturating_mul(
            (waited.div_duration_f64(STALL) as u32)
                .saturating_add(1)
                .min(1 << 30)
                .next_power_of_two(),
        );
        // A waiter that expires first tells the time by leaving.
        let next = Deadline::on(self.since).plus(next);
        if self.deadline.is_none_or(|it| next < it) && self.stall.poll(next, cx).is_ready() {
            cx.waker().wake_by_ref();
        }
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
