//! The state that all of a queue's requests share, and the handles by which they hold a part of it.

use std::{
    sync::Arc,
    task::{Context, Poll, Waker, ready},
    time::Duration,
};

use super::{
    choice::{Situation, choose},
    line::{Line, Status},
    sampler::Sampler,
    slots::Slots,
};
use crate::{
    context::limit::Limit,
    deadline::{Deadline, clock::Moment, error::Error},
    policy::latency::Latency,
    telemetry::{metric::Metric, site::Site},
    util::sync::{Mutex, register},
};

#[derive(Debug)]
pub(super) struct Gate {
    pub(super) slots: Slots,
    sampler: Sampler,
    pub(super) state: Mutex<State>,
}

#[derive(Debug)]
pub(super) struct State {
    pub(super) line: Line,
    pub(super) latency: Latency,
    backlog_since: Option<Moment>,
    /// That of the latest waiter's layer, since clones of a layer can differ.
    newest_first: bool,
}

/// One layer's way of using the gate.
#[derive(Clone, Copy, Debug)]
pub(super) struct Options {
    pub(super) fail_fast: bool,
    pub(super) max_blocked: usize,
    pub(super) newest_first: bool,
}

/// A request at the gate.
#[derive(Clone, Copy)]
pub(super) struct Arrival {
    pub(super) site: Site,
    pub(super) at: Moment,
    pub(super) deadline: Option<Deadline>,
}

impl Arrival {
    #[inline]
    pub(super) fn of(limit: Limit) -> Self {
        Self { site: limit.site, at: limit.since, deadline: limit.deadline }
    }

    /// Call it with the slot in hand, so that a recorder that panics gives that back.
    #[inline]
    pub(super) fn report_no_wait(self) {
        self.site.observe(Metric::QueueWait, || 0.0);
    }
}

pub(super) enum Admission {
    Run(Slot),
    Wait(Place),
}

impl Admission {
    /// Ready with the request's slot, or with the refusal of a waiter that was passed over.
    #[inline]
    pub(super) fn poll_slot(&mut self, cx: &Context<'_>) -> Poll<Result<&mut Slot, Error>> {
        if let Self::Wait(place) = self {
            *self = Self::Run(ready!(place.poll_slot(cx))?);
        }
        let Self::Run(slot) = self else { unreachable!("the wait is over") };
        Poll::Ready(Ok(slot))
    }
}

impl Gate {
    pub(super) fn new(concurrency: usize, capacity: usize) -> Arc<Self> {
        Arc::new(Self {
            slots: Slots::new(concurrency),
            sampler: Sampler::default(),
            state: Mutex::new(State {
                line: Line::new(capacity),
                latency: Latency::new(128),
                backlog_since: None,
                newest_first: false,
            }),
        })
    }

    /// A slot, if one is free.
    #[inline]
    pub(super) fn try_enter(self: &Arc<Self>, arrival: Arrival) -> Option<Slot> {
        if self.slots.try_take() { Some(self.free_slot(arrival)) } else { None }
    }

    #[inline]
    fn free_slot(self: &Arc<Self>, arrival: Arrival) -> Slot {
        let is_timed = self.sampler.picks(arrival.at);
        Slot::new(self.clone(), arrival.deadline, arrival.at, is_timed)
    }

    /// A slot if one is free, or else a place in line.
    pub(super) fn enter(
        self: &Arc<Self>,
        arrival: Arrival,
        options: &Options,
        background: bool,
    ) -> Result<Admission, Error> {
        let mut state = self.state.lock();
        if self.slots.take_or_contend() {
            drop(state);
            let slot = self.free_slot(arrival);
            arrival.report_no_wait();
            return Ok(Admission::Run(slot));
        }
        let line = &mut state.line;
        if line.is_full() && (options.fail_fast || line.blocked >= options.max_blocked) {
            let (setting, limit) = match options.fail_fast {
                true => ("capacity", line.capacity),
                false => ("max_blocked", options.max_blocked),
            };
            drop(state);
            arrival.site.count(Metric::QueueFull);
            return Err(Error::overloaded(arrival.site.name(), setting, limit));
        }
        let is_first = line.oldest.is_none();
        let key = line.push(arrival.deadline, background);
        if is_first {
            state.backlog_since = Some(arrival.at);
        }
        state.newest_first = options.newest_first;
        drop(state);
        let place = Place { gate: Some(self.clone()), key, arrival };
        arrival.site.adjust(Metric::QueueDepth, 1.0);
        Ok(Admission::Wait(place))
    }
}

/// Wakers to wake once the lock is released. The usual one needs no allocation.
#[derive(Default)]
struct Wakeups(Option<Waker>, Vec<Waker>);

impl Wakeups {
    fn add(&mut self, waker: Option<Waker>) {
        match self.0 {
            None => self.0 = waker,
            Some(_) => self.1.extend(waker),
        }
    }

    fn wake(self) {
        self.0.into_iter().chain(self.1).for_each(Waker::wake);
    }
}

impl State {
    /// Gives a slot that has come free to a waiter, or back to the gate.
    #[cold]
    fn hand_over(&mut self, slots: &Slots, now: Moment, failed_after: Option<Duration>) -> Wakeups {
        let mut wakeups = Wakeups::default();
        // Those whose timers have yet to remove them.
        while let Some(key) = self.line.oldest
            && self.line.waiters[key].deadline.is_some_and(|it| it.moment() <= now)
        {
            self.settle(key, Status::PassedOver { needed: Duration::ZERO }, &mut wakeups);
        }
        let situation = Situation {
            now,
            backlog: now.since(self.backlog_since.unwrap_or(now)),
            failed_after,
            newest_first: self.newest_first,
        };
        let Some(choice) = choose(&self.line, &mut self.latency, &situation) else {
            slots.free();
            return wakeups;
        };
        while let Some(needed) = choice.pass_over
            && let Some(key) = self.line.oldest.filter(|key| *key != choice.key)
        {
            self.settle(key, Status::PassedOver { needed }, &mut wakeups);
        }
        self.settle(choice.key, Status::Granted, &mut wakeups);
        wakeups
    }

    fn settle(&mut self, key: usize, status: Status, wakeups: &mut Wakeups) {
        wakeups.add(self.line.unlink(key));
        let waiter = &mut self.line.waiters[key];
        waiter.status = status;
        wakeups.add(waiter.waker.take());
    }
}

/// The right to run. Dropping it passes that right on.
pub(super) struct Slot {
    gate: Arc<Gate>,
    started: Moment,
    deadline: Option<Deadline>,
    is_timed: bool,
    pub(super) succeeded: bool,
}

impl Slot {
    #[inline]
    fn new(gate: Arc<Gate>, deadline: Option<Deadline>, started: Moment, is_timed: bool) -> Self {
        Self { gate, started, deadline, is_timed, succeeded: false }
    }
    fn record_and_pass_on(&self) {
        let now = Moment::now();
        let ran = now.since(self.started);
        // An answer that comes with the deadline is how a handler says that it was cut short.
        let succeeded = self.succeeded && self.deadline.is_none_or(|it| it.moment() > now);
        let had = self.deadline.map(|deadline| deadline.remaining_at(self.started));
        let mut state = self.gate.state.lock();
        if succeeded {
            state.latency.record(ran, had);
        } else {
            state.latency.cancelled();
        }
        if state.line.oldest.is_none() {
            return self.gate.slots.free();
        }
        let wakeups = state.hand_over(&self.gate.slots, now, (!succeeded).then_some(ran));
        drop(state);
        wakeups.wake();
    }
}

impl Drop for Slot {
    #[inline]
    fn drop(&mut self) {
        if self.is_timed || !self.gate.slots.try_free() {
            self.record_and_pass_on();
        }
    }
}

/// A place in the line. Dropping it leaves the line, and passes on a slot that was granted.
pub(super) struct Place {
    /// Taken when the place has been given up.
    gate: Option<Arc<Gate>>,
    key: usize,
    arrival: Arrival,
}

impl Place {
    /// Ready with a slot, or with the refusal of a waiter that was passed over.
    pub(super) fn poll_slot(&mut self, cx: &Context<'_>) -> Poll<Result<Slot, Error>> {
        let mut state = self.gate.as_ref().expect("polled after completion").state.lock();
        let waiter = &mut state.line.waiters[self.key];
        let needed = match waiter.status {
            Status::Granted => None,
            Status::PassedOver { needed } => Some(needed),
            Status::Blocked | Status::Queued => {
                register(&mut waiter.waker, cx.waker());
                return Poll::Pending;
            }
        };
        state.line.waiters.remove(self.key);
        drop(state);
        let gate = self.gate.take().expect("checked above");
        let Some(needed) = needed else {
            let (Arrival { site, at, deadline }, now) = (self.arrival, Moment::now());
            let slot = Slot::new(gate, deadline, now, true);
            site.observe(Metric::QueueWait, || now.since(at).as_secs_f64());
            self.left(None);
            return Poll::Ready(Ok(slot));
        };
        self.left(Some(Metric::QueuePassedOver));
        let Arrival { site, deadline, at, .. } = self.arrival;
        Poll::Ready(Err(Limit::inherited(site, deadline, at).ran_short(needed)))
    }

    /// Ready once the waiter is within the queue's capacity.
    pub(super) fn poll_space(&self, cx: &Context<'_>) -> Poll<()> {
        let mut state = self.gate.as_ref().expect("polled after completion").state.lock();
        let waiter = &mut state.line.waiters[self.key];
        if waiter.status != Status::Blocked {
            return Poll::Ready(());
        }
        register(&mut waiter.waker, cx.waker());
        Poll::Pending
    }

    /// Reports the end of the wait, with the `refusal` that it was unless the deadline has passed.
    fn left(&self, refusal: Option<Metric>) {
        self.arrival.site.adjust(Metric::QueueDepth, -1.0);
        if let Some(refusal) = refusal {
            let is_expired = self.arrival.deadline.is_some_and(Deadline::is_expired);
            self.arrival.site.count(if is_expired { Metric::QueueExpired } else { refusal });
        }
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let Some(gate) = self.gate.take() else {
            return;
        };
        let mut state = gate.state.lock();
        let wakeups = match state.line.waiters[self.key].status {
            Status::Blocked | Status::Queued => Wakeups(state.line.unlink(self.key), Vec::new()),
            Status::Granted => state.hand_over(&gate.slots, Moment::now(), None),
            Status::PassedOver { .. } => Wakeups::default(),
        };
        // Its waker could be the last reference to a task, which must not be freed under the lock.
        let waiter = state.line.waiters.remove(self.key);
        drop(state);
        drop(waiter);
        wakeups.wake();
        self.left(Some(Metric::QueueCancelled));
    }
}
