//! The state that all of a queue's requests share, and how slots are given out.

use std::{
    mem,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::Waker,
    time::Duration,
};

use super::{
    adaptive::Limiter,
    choice::{Chooser, Situation},
    estimate::Estimates,
    line::{Line, Status},
    sampler::Sampler,
    slots::Slots,
    trend::Trend,
};
use crate::{
    deadline::{Deadline, clock::Moment, error::Error, priority::Priority},
    policy::key::Keys,
    telemetry::{metric::Metric, site::Site},
    util::sync::Mutex,
};

#[derive(Debug)]
pub(super) struct Gate {
    pub(super) slots: Slots,
    pub(super) keys: Keys,
    pub(super) sampler: Sampler,
    /// The same as whether the state has a limiter, for a request to check without the lock.
    is_adaptive: AtomicBool,
    pub(super) state: Mutex<State>,
}

#[derive(Debug)]
pub(super) struct State {
    pub(super) line: Line,
    pub(super) estimates: Estimates,
    pub(super) limiter: Option<Limiter>,
    pub(super) capacity: usize,
    trend: Trend,
    /// That of the latest waiter's layer, since clones of a layer can differ.
    newest_first: bool,
    /// The limit that the gauge has been told, and under which name.
    reported: Option<(Site, usize)>,
}

/// One layer's way of using the gate.
#[derive(Clone, Copy, Debug)]
pub(super) struct Options {
    pub(super) fail_fast: bool,
    pub(super) max_blocked: usize,
    pub(super) newest_first: bool,
    pub(super) max_keys: usize,
    pub(super) hold_for_body: bool,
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

pub(super) enum Entered {
    Running { lane: Option<usize> },
    Waiting { index: usize },
}

/// Wakers to wake once the lock is released. The usual one needs no allocation.
#[derive(Default)]
pub(super) struct Wakeups(Option<Waker>, Vec<Waker>);

impl Wakeups {
    pub(super) fn add(&mut self, waker: Option<Waker>) {
        match self.0 {
            None => self.0 = waker,
            Some(_) => self.1.extend(waker),
        }
    }
}

impl Gate {
    pub(super) fn new(concurrency: usize, limiter: Option<Limiter>, capacity: usize) -> Arc<Self> {
        Arc::new(Self {
            slots: Slots::new(concurrency),
            keys: Keys::default(),
            sampler: Sampler::default(),
            is_adaptive: AtomicBool::new(limiter.is_some()),
            state: Mutex::new(State {
                line: Line::new(),
                estimates: Estimates::new(),
                limiter,
                capacity,
                newest_first: false,
                trend: Trend::default(),
                reported: None,
            }),
        })
    }

    /// An unused gate with the same settings, but for `change`.
    pub(super) fn renewed(&self, change: impl FnOnce(&mut State)) -> Arc<Self> {
        let state = self.state.lock();
        let gate = Self::new(
            self.slots.limit(),
            state.limiter.as_ref().map(Limiter::renewed),
            state.capacity,
        );
        gate.update(Moment::now(), |state, _| change(state));
        gate
    }

    #[inline]
    pub(super) fn is_adaptive(&self) -> bool {
        self.is_adaptive.load(Relaxed)
    }

    /// Makes `change` under the lock. Then gives free slots to waiters, and wakes them.
    pub(super) fn update<T>(
        &self,
        now: Moment,
        change: impl FnOnce(&mut State, &mut Wakeups) -> T,
    ) -> T {
        let mut wakeups = Wakeups::default();
        let mut state = self.state.lock();
        let output = change(&mut state, &mut wakeups);
        let gauge = self.follow_limiter(&mut state, now);
        state.dispatch(&self.slots, now, &mut wakeups);
        drop(state);
        wakeups.0.into_iter().chain(wakeups.1).for_each(Waker::wake);
        gauge.into_iter().for_each(|(site, change)| site.adjust(Metric::QueueLimit, change));
        output
    }

    /// Puts the limiter's limit in force, and gives the change for the gauge.
    fn follow_limiter(&self, state: &mut State, now: Moment) -> Option<(Site, f64)> {
        if self.is_adaptive() != state.limiter.is_some() {
            self.is_adaptive.store(state.limiter.is_some(), Relaxed);
        }
        if let Some(limiter) = &mut state.limiter {
            self.slots.set_limit(limiter.limit(state.line.len > 0, now));
        }
        let limit = if state.limiter.is_some() { self.slots.limit() } else { 0 };
        let (site, reported) =
            state.reported.as_mut().filter(|(_, reported)| *reported != limit)?;
        Some((*site, limit as f64 - mem::replace(reported, limit) as f64))
    }

    /// Takes a slot if one is free, or else a place in line.
    pub(super) fn enter(
        &self,
        arrival: Arrival,
        key: Option<u64>,
        options: &Options,
    ) -> Result<Entered, Error> {
        let entered = self.update(arrival.at, |state, wakeups| {
            if state.line.len == 0 && self.slots.take_or_contend() {
                let lane = key.map(|key| state.line.hold(arrival.priority, key));
                return Ok(Entered::Running { lane });
            }
            state.newest_first = options.newest_first;
            state.line_up(arrival, key, options, wakeups).map(|index| Entered::Waiting { index })
        });
        entered.map_err(|(setting, limit)| {
            arrival.site.count(Metric::QueueFull);
            Error::overloaded(arrival.site.name(), setting, limit)
        })
    }
}

impl State {
    /// Has the limit reported under the name of the first layer that uses it.
    pub(super) fn report_as(&mut self, site: Site) {
        self.reported.get_or_insert((site, 0));
    }

    /// Adds a waiter, or names the setting whose limit has been reached.
    fn line_up(
        &mut self,
        arrival: Arrival,
        mut key: Option<u64>,
        options: &Options,
        wakeups: &mut Wakeups,
    ) -> Result<usize, (&'static str, usize)> {
        let mut own = self.line.find(arrival.priority, key);
        if key.is_some() && own.is_none() && self.line.keys() >= options.max_keys {
            // Keys of a lower priority must not keep it out, so it waits with no share of its own.
            if self.line.last_lane().is_none_or(|(_, lowest)| lowest >= arrival.priority) {
                return Err(("max_keys", options.max_keys));
            }
            (key, own) = (None, self.line.find(arrival.priority, None));
        }
        let (setting, limit, room) = match options.fail_fast {
            true => ("capacity", self.capacity, self.capacity),
            false => (
                "max_blocked",
                options.max_blocked,
                self.capacity.saturating_add(options.max_blocked),
            ),
        };
        if self.line.len >= room {
            let victim = self.victim(&arrival, own).ok_or((setting, limit))?;
            wakeups.add(self.line.settle(victim, Status::Displaced));
        }
        let status = match arrival.is_background {
            false => Status::Queued,
            true if self.line.within_capacity() < self.capacity => Status::Accepted,
            true => Status::Blocked,
        };
        Ok(self.line.push((arrival.priority, key), arrival.at, arrival.deadline, status))
    }

    /// The waiter that gives up its place in a full line for `arrival`, whose lane is `own`.
    fn victim(&self, arrival: &Arrival, own: Option<usize>) -> Option<usize> {
        let (last, lowest) = self.line.last_lane()?;
        let lanes = &self.line.lanes;
        let is_outranked = lowest < arrival.priority
            || (lowest == arrival.priority
                && lanes[last].len > own.map_or(0, |own| lanes[own].len) + 1);
        // An adaptive queue serves the newest, so it would rather have the newcomer than its oldest.
        let prefers_new = self.limiter.is_some() && self.newest_first;
        let lane = if is_outranked { last } else { own.filter(|_| prefers_new)? };
        let victim = if prefers_new { lanes[lane].oldest } else { lanes[lane].newest }?;
        (self.line.waiters[victim].status != Status::Accepted).then_some(victim)
    }

    fn dispatch(&mut self, slots: &Slots, now: Moment, wakeups: &mut Wakeups) {
        while self.line.len > 0 && slots.take_or_contend() {
            if !self.grant(slots.limit(), now, wakeups) {
                slots.free();
            }
        }
        while let Some(waker) = self.line.unblock(self.capacity) {
            wakeups.add(waker);
        }
        if self.line.len == 0 {
            slots.clear_contention();
            self.trend = Trend::default();
        }
    }

    /// Gives a slot to a waiter of the next lane, or else removes one that has expired.
    fn grant(&mut self, limit: usize, now: Moment, wakeups: &mut Wakeups) -> bool {
        let lane = self.line.next_lane().expect("someone is waiting");
        let oldest = self.line.lanes[lane].oldest.expect("it has a waiter");
        // Remove waiters that have expired but have not been polled yet.
        if self.line.waiters[oldest].deadline.is_some_and(|it| it.moment() <= now) {
            wakeups.add(self.line.settle(oldest, Status::PassedOver { needed: Duration::ZERO }));
            return false;
        }
        let slots = limit as f64 / self.line.keys().max(1) as f64;
        let usual = self.estimates.mean().unwrap_or_default();
        let newest_first = self.newest_first
            && (self.limiter.is_none() || self.trend.is_falling_behind(&self.line, usual, now));
        let at = Situation { now, slots, newest_first };
        let choice = self.chooser(lane, &at).choose().expect("it has a waiter");
        while let Some(oldest) =
            self.line.lanes[lane].oldest.filter(|it| choice.passes_over && *it != choice.index)
        {
            let needed = self.chooser(lane, &at).needed(oldest);
            wakeups.add(self.line.settle(oldest, Status::PassedOver { needed }));
        }
        wakeups.add(self.line.settle(choice.index, Status::Granted));
        true
    }

    fn chooser<'a>(&'a mut self, lane: usize, at: &'a Situation) -> Chooser<'a> {
        Chooser {
            line: &self.line,
            lane: &self.line.lanes[lane],
            estimates: &mut self.estimates,
            at,
        }
    }
}

impl Drop for State {
    fn drop(&mut self) {
        if let Some((site, limit @ 1..)) = self.reported {
            site.adjust(Metric::QueueLimit, -(limit as f64));
        }
    }
}
