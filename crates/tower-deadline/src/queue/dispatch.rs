//! Passing free slots on to waiters.

use super::{
    choice::{Chooser, Situation},
    flows::SHARED,
    gate::Effects,
    line::Status,
    slots::Slots,
    state::State,
};
use crate::deadline::clock::{Moment, nanos};

impl State {
    /// Gives free slots to waiters, after a change to `flow`.
    pub(super) fn dispatch(
        &mut self,
        flow: usize,
        slots: &Slots,
        now: Moment,
        effects: &mut Effects,
    ) {
        while !(self.is_capped && slots.are_all_awaited())
            && let Some(lane) = self.next_lane(flow, now)
        {
            if !slots.take_or_contend() {
                self.is_capped = true;
                break;
            }
            if !self.grant(lane, slots, now, effects) {
                slots.free();
            }
        }
        while let Some(waker) = self.line.unblock(self.limits.capacity) {
            effects.wake(waker);
        }
        if self.line.len == 0 {
            slots.clear_contention();
        }
    }

    /// The lane whose turn it is, among the flows that have room.
    fn next_lane(&mut self, changed: usize, now: Moment) -> Option<usize> {
        if !self.is_capped {
            let has_turn = self.line.backlog(changed).len > 0 && self.has_room(changed, now);
            return has_turn.then(|| self.line.next_lane(changed))?;
        }
        let (mut best, mut from) = (None::<usize>, SHARED);
        while let Some(flow) = self.line.next_flow(from) {
            let lane = self.has_room(flow, now).then(|| self.line.next_lane(flow)).flatten();
            best = best.into_iter().chain(lane).min_by_key(|it| self.line.lanes[*it].rank());
            from = flow + 1;
        }
        self.is_capped = best.is_some();
        best
    }

    /// Gives the slot that has been taken to a waiter of `lane`, or else removes one that cannot use it.
    fn grant(
        &mut self,
        mut lane: usize,
        slots: &Slots,
        now: Moment,
        effects: &mut Effects,
    ) -> bool {
        let flow = self.line.lanes[lane].class.flow;
        let oldest = self.line.lanes[lane].oldest.expect("it has a waiter");
        // Remove waiters that have expired but have not been polled yet.
        if self.line.waiters[oldest].deadline.is_some_and(|it| it.moment() <= now) {
            self.settle(oldest, Status::PassedOver { needed_nanos: 0 }, effects);
            return false;
        }
        let (backlog, limit) = (self.line.backlog(flow), self.limit_of(flow));
        let is_adaptive = self.limits.min.is_some();
        let mut chosen = oldest;
        // Where a limit has been lifted, there is room for all and nothing to choose.
        if !is_adaptive || limit.is_some() || slots.in_use() + backlog.len > slots.limit() + 1 {
            let own = &mut self.flows.all[flow];
            let usual = own.estimates.mean().unwrap_or_default();
            let starves_keys = own.trend.starves_keys(&backlog, usual, now);
            let at = Situation {
                now,
                slots: limit.unwrap_or(self.limits.max) as f64 / backlog.lanes as f64,
                is_probing: own.limiter.is_probing(),
                newest_first: self.newest_first
                    && (!is_adaptive || own.trend.loses_waiters(&backlog, usual, now)),
            };
            // With too many keys to take turns in time, the newest goes first among them too.
            let newest = self.line.lanes[lane].newest.expect("it has a waiter");
            if backlog.lanes > 1 && (starves_keys || !self.chooser(lane, &at).can_finish(newest)) {
                lane = self.line.last_peer(lane);
            }
            let choice = self.chooser(lane, &at).choose().expect("it has a waiter");
            while let Some(oldest) =
                self.line.lanes[lane].oldest.filter(|it| choice.passes_over && *it != choice.index)
            {
                let needed = self.chooser(lane, &at).needed(oldest);
                self.settle(oldest, Status::PassedOver { needed_nanos: nanos(needed) }, effects);
            }
            chosen = choice.index;
        }
        let claim = self.claim(self.line.lanes[lane].class, true, true, now);
        self.settle(chosen, Status::Granted(claim), effects);
        true
    }

    fn chooser<'a>(&'a mut self, lane: usize, at: &'a Situation) -> Chooser<'a> {
        let lane = &self.line.lanes[lane];
        let estimates = &mut self.flows.all[lane.class.flow].estimates;
        Chooser { line: &self.line, lane, estimates, at }
    }
}
