//! Who runs, who waits and who is refused: the one scheduler over all flows.

use std::{
    fmt::{self, Display},
    time::Duration,
};

use super::{
    adaptive::{Outcome, Sample},
    flows::{Flows, SHARED},
    gate::{Arrival, Claim, Effects, Key, Options, Seat},
    gauges::Gauges,
    line::{Class, Line, Status},
    slots::Slots,
};
use crate::{deadline::clock::Moment, policy::latency::Latency, telemetry::metric::Metric};

/// The key of the waiters that there is no room to tell apart. They have one share between them.
const OVERFLOW: Key = Key::MIN;

/// The settings that all clones of a layer share.
#[derive(Clone, Copy, Debug)]
pub(super) struct Limits {
    /// The least that a flow's limit may be. `None` for a fixed queue, whose flows have none.
    pub(super) min: Option<usize>,
    /// How many requests may run in all, and how many may wait.
    pub(super) max: usize,
    pub(super) capacity: usize,
    /// Every request runs at once, and those that would not have are counted.
    pub(super) observes: bool,
}

impl Limits {
    pub(super) fn slots(self) -> usize {
        if self.observes { usize::MAX } else { self.max }
    }
}

pub(super) struct State {
    pub(super) limits: Limits,
    pub(super) line: Line,
    pub(super) flows: Flows,
    /// Of the successes of all flows.
    pub(super) latency: Latency,
    /// That of the latest waiter's layer, since clones of a layer can differ.
    pub(super) newest_first: bool,
    /// A flow with room had to wait for the total. So a slot that ends may be any flow's.
    pub(super) is_capped: bool,
    gauges: Gauges,
}

impl fmt::Debug for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("State")
            .field("limits", &self.limits)
            .field("waiting", &self.line.len)
            .finish_non_exhaustive()
    }
}

pub(super) enum Entered {
    Running(Claim),
    /// With how soon the waiter should look again, if time alone can give its flow room.
    Waiting {
        index: usize,
        patience: Option<Duration>,
    },
}

/// The name and the value of a setting whose limit has been reached.
type Full = (&'static str, usize);

impl State {
    pub(super) fn new(limits: Limits) -> Self {
        Self {
            limits,
            line: Line::new(),
            flows: Flows::new(Moment::now()),
            latency: Latency::new(1),
            newest_first: false,
            is_capped: false,
            gauges: Gauges::default(),
        }
    }

    #[cfg(feature = "serde")]
    pub(super) fn set_limits(&mut self, limits: Limits, slots: &Slots, effects: &mut Effects) {
        (self.limits, self.is_capped) = (limits, true);
        if limits.observes {
            self.flows.lift_all(Moment::now());
        }
        self.dispatch(SHARED, slots, Moment::now(), effects);
        self.catch_up(Moment::now(), effects);
    }

    /// The sum of the limits of the flows that have one, or the cap on the total if none has.
    pub(super) fn limit(&self) -> usize {
        let limits = self.flows.limited().iter().filter_map(|flow| self.limit_of(*flow));
        limits.reduce(usize::saturating_add).map_or(self.limits.max, |it| it.min(self.limits.max))
    }

    pub(super) fn limit_of(&self, flow: usize) -> Option<usize> {
        let limit = self.flows.all[flow].limiter.limit()?;
        Some(limit.clamp(self.limits.min?, self.limits.max))
    }

    #[inline]
    pub(super) fn has_room(&mut self, flow: usize, now: Moment) -> bool {
        let limiter = &mut self.flows.all[flow].limiter;
        self.limits.min.is_none_or(|min| self.limits.observes || limiter.has_room(min, now))
    }

    /// Takes a slot if one is free, or else a place in line.
    #[inline]
    pub(super) fn enter(
        &mut self,
        arrival: &Arrival,
        route: Option<(u64, &dyn Display)>,
        key: Option<Key>,
        options: &Options,
        slots: &Slots,
        effects: &mut Effects,
    ) -> Result<Entered, Full> {
        let Arrival { priority, at: now, .. } = *arrival;
        let (mut flow, mut is_timed) = (SHARED, false);
        if self.limits.min.is_some() {
            flow = self.flows.find(route, key, priority, now);
            let own = &self.flows.all[flow];
            is_timed = !own.limiter.is_open() || own.sampler.picks(slots.in_use() == 0, now);
        }
        if is_timed {
            if self.gauges.begin(arrival.site) {
                self.report(effects);
            }
            self.review(flow, now, effects);
            self.dispatch(flow, slots, now, effects);
        }
        if self.limits.observes {
            self.observe(arrival, flow, options, slots, effects);
        }
        let class = Class { flow, priority, key };
        if self.line.backlog(flow).len == 0 && self.has_room(flow, now) && slots.take_or_contend() {
            return Ok(Entered::Running(self.claim(class, is_timed, false, now)));
        }
        self.newest_first = options.newest_first;
        let index = self.line_up(arrival, class, options, effects);
        self.dispatch(flow, slots, now, effects);
        let limiter = &mut self.flows.all[flow].limiter;
        limiter.delay(now);
        let patience = self.limits.min.map(|_| limiter.patience());
        Ok(Entered::Waiting { index: index?, patience })
    }

    /// Counts a request that would have had to wait, or found the line full, with as many running as do.
    #[cold]
    fn observe(
        &self,
        arrival: &Arrival,
        flow: usize,
        options: &Options,
        slots: &Slots,
        effects: &mut Effects,
    ) {
        let Limits { max, capacity, .. } = self.limits;
        let room = capacity.saturating_add(if options.fail_fast { 0 } else { options.max_blocked });
        let (site, metric) = match slots.in_use().checked_sub(max) {
            Some(waiting) if waiting >= room => (arrival.site, Metric::ObservedRefused),
            None if !self.flows.all[flow].limiter.is_troubled(arrival.at) => return,
            _ => (arrival.site, Metric::ObservedDelayed),
        };
        effects.reports.push(Box::new(move || site.count(metric)));
    }

    /// Counts a slot that has been taken against its key and its flow.
    #[inline]
    pub(super) fn claim(
        &mut self,
        class: Class,
        is_timed: bool,
        has_waited: bool,
        now: Moment,
    ) -> Claim {
        class.key.into_iter().for_each(|key| self.line.hold(key));
        let seat = self.limits.min.map(|_| {
            let flow = &mut self.flows.all[class.flow];
            flow.requests += 1;
            let (epoch, is_limited) =
                (flow.limiter.start(has_waited, now), !flow.limiter.is_open());
            Seat { flow: class.flow as u16, epoch, is_timed, is_limited }
        });
        Claim { key: class.key, seat }
    }

    /// Frees a slot, and passes it on.
    #[inline]
    pub(super) fn release(&mut self, claim: Claim, slots: &Slots, effects: &mut Effects) {
        claim.key.into_iter().for_each(|key| self.line.release(key));
        if let Some(seat) = claim.seat {
            let flow = &mut self.flows.all[usize::from(seat.flow)];
            flow.requests -= 1;
            flow.limiter.end(seat.epoch);
        }
        slots.free();
        if self.line.len > 0 {
            self.dispatch(
                claim.seat.map_or(SHARED, |it| it.flow.into()),
                slots,
                Moment::now(),
                effects,
            );
        }
    }

    /// Tells the limiter of a request's flow how the request ended.
    pub(super) fn record(
        &mut self,
        class: Class,
        sample: &Sample,
        slots: &Slots,
        now: Moment,
        effects: &mut Effects,
    ) {
        let Class { flow, key, .. } = class;
        let refused = key.filter(|_| sample.outcome == Outcome::Refused);
        if self.limits.min.is_some()
            && refused.is_none_or(|key| self.flows.blame_refusal(flow, key, now))
        {
            if self.flows.all[flow].limiter.record(sample, now) == Outcome::CutShort {
                self.flows.count_miss(flow, Duration::from_secs_f64(sample.seconds), now);
            }
            self.review(flow, now, effects);
            self.dispatch(flow, slots, now, effects);
        }
    }

    /// Has the limiter of `flow` make any decision that is due.
    fn review(&mut self, flow: usize, now: Moment, effects: &mut Effects) {
        if self.flows.all[flow].limiter.is_due(self.line.backlog(flow).len > 0, now) {
            if self.limits.observes {
                return self.flows.all[flow].limiter.observe(now);
            }
            self.flows.decide(flow, now);
            // Other flows may have got room.
            self.is_capped = true;
            self.catch_up(now, effects);
        }
    }

    /// Lifts the limits of flows that have had no request to tell them the time, and reports what has changed.
    pub(super) fn catch_up(&mut self, now: Moment, effects: &mut Effects) {
        let is_over = |flow: &&usize| {
            self.line.backlog(**flow).len == 0 && self.flows.all[**flow].limiter.is_quiet(now)
        };
        for flow in Vec::from_iter(self.flows.limited().iter().filter(is_over).copied()) {
            self.flows.decide(flow, now);
        }
        self.report(effects);
        for (route, is_limited) in self.flows.changes.drain(..) {
            self.gauges.log(&route, is_limited, effects);
        }
    }

    fn report(&mut self, effects: &mut Effects) {
        let values = self.limits.min.map(|_| [self.limit(), self.flows.limited().len()]);
        self.gauges.set(values.unwrap_or_default(), effects);
    }

    /// Adds a waiter.
    fn line_up(
        &mut self,
        arrival: &Arrival,
        mut class: Class,
        options: &Options,
        effects: &mut Effects,
    ) -> Result<usize, Full> {
        if class.key.is_some()
            && self.line.keys >= options.max_keys
            && self.line.find(class).is_none()
        {
            // Only keys that compete with it may keep it out, and not those of a lower priority or of
            // another flow.
            let rival = self.line.last_lane().map(|lane| lane.class);
            if rival.is_none_or(|it| it.flow == class.flow && it.priority >= class.priority) {
                return Err(("max_keys", options.max_keys));
            }
            class.key = Some(OVERFLOW);
        }
        let capacity = self.limits.capacity;
        let (full, room) = match options.fail_fast {
            true => (("capacity", capacity), capacity),
            false => {
                (("max_blocked", options.max_blocked), capacity.saturating_add(options.max_blocked))
            }
        };
        if self.line.len >= room {
            let victim = self.victim(class).ok_or(full)?;
            self.settle(victim, Status::Displaced, effects);
        }
        let status = match arrival.is_background {
            false => Status::Queued,
            true if self.line.within_capacity() < capacity => Status::Accepted,
            true => Status::Blocked,
        };
        self.flows.all[class.flow].requests += 1;
        Ok(self.line.push(class, arrival.at, arrival.deadline, status))
    }

    /// The waiter that gives up its place in a full line for a request of `class`.
    fn victim(&self, class: Class) -> Option<usize> {
        let (last, own) =
            (self.line.last_lane()?, self.line.find(class).map(|it| &self.line.lanes[it]));
        let is_outranked = last.class.priority < class.priority
            || (last.class.priority == class.priority && last.len > own.map_or(0, |it| it.len) + 1);
        // An adaptive queue serves the newest, so it would rather have the newcomer than its oldest.
        let prefers_new = self.limits.min.is_some() && self.newest_first;
        let lane = if is_outranked { last } else { own.filter(|_| prefers_new)? };
        let victim = if prefers_new { lane.oldest } else { lane.newest }?;
        (self.line.waiters[victim].status != Status::Accepted).then_some(victim)
    }

    /// Takes a waiter out of the line.
    pub(super) fn settle(&mut self, index: usize, status: Status, effects: &mut Effects) {
        let flow = self.line.lanes[self.line.waiters[index].lane].class.flow;
        effects.wake(self.line.settle(index, status));
        let (own, backlog) = (&mut self.flows.all[flow], self.line.backlog(flow));
        own.requests -= 1;
        if !matches!(status, Status::Granted(_)) {
            own.limiter.lose(Moment::now());
        }
        if backlog.len == 0 {
            own.trend.forget(&backlog);
        }
    }
}
