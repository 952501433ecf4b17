//! What a request holds of a queue: a slot, or a place in line. Dropping either gives it back.

use std::{
    fmt::Display,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use super::{
    gate::{Arrival, Claim, Gate, Key, Options},
    line::Status,
    state::Entered,
};
use crate::{
    context::{ledger::Spending, limit::Limit, timer::Timer},
    deadline::{Deadline, account::Activity, clock::Moment, error::Error, kind::ErrorKind},
    telemetry::{metric::Metric, site::Site},
    util::sync::register,
};

/// A waiter is not woken to look for room sooner than this.
const SOONEST: Duration = Duration::from_millis(100);

pub(super) enum Admission {
    Run(Slot),
    Wait(Place),
}

impl Admission {
    /// A slot, if one is free and can be had without the lock.
    #[inline]
    pub(super) fn try_run(gate: &Arc<Gate>) -> Option<Self> {
        let slot = || Slot { gate: gate.clone(), claim: Claim::default(), yields: false };
        gate.slots.try_take().then(|| Self::Run(slot()))
    }

    /// A slot if one is free, or else a place in line. `route` is a hash and a name.
    #[inline]
    pub(super) fn enter(
        gate: &Arc<Gate>,
        arrival: &Arrival,
        route: Option<(u64, &dyn Display)>,
        key: Option<Key>,
        options: &Options,
    ) -> Result<Self, Error> {
        let Arrival { site, at, deadline, .. } = *arrival;
        // What the request holds is in a value that gives it back before any other code can panic.
        let admission = gate.update(|state, effects| {
            let gate = gate.clone();
            Ok(match state.enter(arrival, route, key, options, &gate.slots, effects)? {
                Entered::Running(claim) => Self::Run(Slot { gate, claim, yields: false }),
                Entered::Waiting { index, patience } => {
                    let look = patience
                        .map(|it| (Deadline::on(at).plus(it.max(SOONEST)), Timer::default()));
                    let extras =
                        look.map(|look| Box::new(Extras { look: Some(look), spending: None }));
                    Self::Wait(Place { gate: Some(gate), index, site, since: at, deadline, extras })
                }
            })
        });
        let mut admission = admission.map_err(|(setting, limit)| {
            site.count(Metric::QueueFull);
            Error::overloaded(site.name(), setting, limit)
        })?;
        match &mut admission {
            Self::Run(Slot { claim, yields, .. }) => {
                *yields = !options.observes
                    && claim
                        .seat
                        .is_some_and(|it| it.is_limited || gate.lag.is_lagging(deadline, at));
            }
            Self::Wait(place) => {
                if let Some(spending) = Spending::begin(site.name(), Activity::Waiting, at) {
                    place.extras.get_or_insert_default().spending = Some(spending);
                }
                site.adjust(Metric::QueueDepth, 1.0);
            }
        }
        Ok(admission)
    }
}

/// The right to run.
pub(super) struct Slot {
    pub(super) gate: Arc<Gate>,
    pub(super) claim: Claim,
    /// Its request is to yield to the runtime before it runs.
    pub(super) yields: bool,
}

impl Drop for Slot {
    #[inline]
    fn drop(&mut self) {
        let slots = &self.gate.slots;
        if self.claim != Claim::default() || !slots.try_free() {
            self.gate.update(|state, effects| state.release(self.claim, slots, effects));
        }
    }
}

/// A place in the line. Dropping it passes on a slot that was granted and not picked up.
pub(super) struct Place {
    /// Taken when the place has been given up.
    pub(super) gate: Option<Arc<Gate>>,
    index: usize,
    site: Site,
    since: Moment,
    deadline: Option<Deadline>,
    extras: Option<Box<Extras>>,
}

#[derive(Default)]
struct Extras {
    /// When to [look for room](Place::look_for_room) next.
    look: Option<(Deadline, Timer)>,
    spending: Option<Spending>,
}

impl Place {
    /// Ready with a slot, or with the refusal of a waiter that was passed over or displaced.
    pub(super) fn poll_slot(&mut self, cx: &mut Context<'_>) -> Poll<Result<Slot, Error>> {
        let mut state = self.gate.as_ref().expect("polled after completion").state.lock();
        let waiter = &mut state.line.waiters[self.index];
        if let Status::Blocked | Status::Queued | Status::Accepted = waiter.status {
            register(&mut waiter.waker, cx.waker());
            drop(state);
            self.look_for_room(cx);
            return Poll::Pending;
        }
        let status = state.line.waiters.remove(self.index).status;
        drop(state);
        let gate = self.gate.take().expect("checked above");
        Poll::Ready(match status {
            Status::Granted(claim) => {
                let slot = Slot { gate, claim, yields: claim.seat.is_some() };
                self.report_left(None);
                Ok(slot)
            }
            Status::PassedOver { needed_nanos } => {
                let needed = Duration::from_nanos(needed_nanos);
                self.report_left(Some(Metric::QueuePassedOver));
                Err(Limit::inherited(self.site, self.deadline, self.since).ran_short(needed))
            }
            _ => {
                self.report_left(Some(Metric::QueueDisplaced));
                Err(self.displaced())
            }
        })
    }

    /// Time alone can give a flow room, and a limiter has no timer. So when no request comes or goes, its
    /// waiters tell it the time. Each does so at twice its wait, so that a long line does not keep waking.
    fn look_for_room(&mut self, cx: &mut Context<'_>) {
        let (Some(gate), Some((at, timer))) =
            (&self.gate, self.extras.as_mut().and_then(|it| it.look.as_mut()))
        else {
            return;
        };
        // A waiter that expires first tells the time by leaving.
        while self.deadline.is_none_or(|it| *at < it) && timer.poll(*at, cx).is_ready() {
            let now = Moment::now();
            gate.update(|state, effects| {
                if let Some(flow) = state.line.flow_of(self.index) {
                    state.dispatch(flow, &gate.slots, now, effects);
                }
            });
            *at = Deadline::on(now).plus(now.since(self.since).max(SOONEST));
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
        let waker = gate.update(|state, effects| {
            let waker = state.line.waiters[self.index].waker.take();
            if let Some(flow) = state.line.flow_of(self.index) {
                state.settle(self.index, Status::Displaced, effects);
                state.dispatch(flow, &gate.slots, Moment::now(), effects);
            }
            if let Status::Granted(claim) = state.line.waiters.remove(self.index).status {
                state.release(claim, &gate.slots, effects);
            }
            waker
        });
        drop(waker);
        self.report_left(Some(Metric::QueueCancelled));
    }
}
