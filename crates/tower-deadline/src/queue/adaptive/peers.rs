//! What a flow has to know of the other flows in its queue, which may use the same resource.

use super::{
    Limiter,
    law::HEADROOM,
    signs::{NEAR, Sign},
    trial::Evidence,
};
use crate::deadline::{clock::Moment, priority::Priority};

/// A flow that goes before others aims this many times higher, and so they give way.
const PRECEDENCE: f64 = 1.5;

/// How badly a flow needs those of a lower priority to give way.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Need {
    /// It has a limit, and loses waiters.
    Short,
    /// It has been slowed until its deadlines are near.
    AtRisk,
    /// It misses them.
    Losing,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Others {
    pub(super) any_limited: bool,
    /// One has a limit, on good evidence.
    pub(super) any_overloaded: bool,
    /// One is on its way down, and needs the rest not to take up what it gives up.
    pub(super) any_probes: bool,
    /// One runs enough to be what crowds this flow.
    pub(super) any_crowds: bool,
    /// One that has no lower priority wastes its time even at the least limit.
    pub(super) any_fails: bool,
    /// One has a higher priority, and is short of room.
    pub(super) follows: bool,
    /// This flow goes before one that is running.
    precedes: bool,
    /// Another flow is the likelier cause of its signs, and is being dealt with.
    pub(super) defers: bool,
    /// The mean limit of the flows of this priority, if others have one too.
    mean_limit: Option<f64>,
}

impl Others {
    /// What the `others` are to `own`.
    pub(crate) fn of<'a>(
        (own, rank): (&Limiter, Priority),
        others: impl Iterator<Item = (&'a Limiter, Priority)>,
        now: Moment,
    ) -> Self {
        let (mut all, mut peers, mut slots, mut first) =
            (Self::default(), 1, own.limit().unwrap_or(0), 0);
        let is_growing = own.signs.sign == Some(Sign::Growth);
        // A backlog that grows with no more traffic, and along with another, may be the effect of that one.
        let is_bystander = is_growing && !own.signs.calm.has_surged(own.seats.count(now));
        for (other, priority) in others {
            let (limit, is_descending) = (other.limit(), other.is_descending());
            let goes_after =
                priority < rank || (priority == rank && limit.is_some() && own.outlasts(other));
            all.any_limited |= limit.is_some();
            all.any_overloaded |= other.is_overloaded();
            all.any_probes |= is_descending;
            all.any_crowds |= other.has_grown() || other.is_overloaded();
            all.any_fails |= priority >= rank && other.is_failing();
            all.follows |= priority > rank && other.is_short(now);
            all.precedes |= goes_after && other.running() > 0;
            all.defers |= is_bystander && (is_descending || other.has_grown());
            first += if goes_after && is_descending { other.running() } else { 0 };
            if let Some(limit) = limit.filter(|_| priority == rank) {
                (peers, slots) = (peers + 1, slots + limit);
            }
        }
        // One that loses requests cannot wait for flows that are too small to matter.
        all.defers |= 2 * first > if is_growing { 0 } else { own.running() };
        Self { mean_limit: (peers > 1).then(|| slots as f64 / f64::from(peers)), ..all }
    }

    /// How many times higher than usual a flow with this `limit` and `nearness` aims.
    ///
    /// Flows that share a resource are all slowed alike, so the one that aims highest takes slots from the
    /// rest. A flow aims higher while it has less than its peers, and when it goes before others.
    pub(super) fn due(&self, limit: f64, nearness: f64) -> f64 {
        let share = self
            .mean_limit
            .filter(|_| !self.follows)
            .map_or(1.0, |mean| (mean / limit).clamp(0.92, 1.3));
        share * if self.precedes && !self.any_probes && nearness < NEAR { PRECEDENCE } else { 1.0 }
    }
}

impl Limiter {
    fn is_descending(&self) -> bool {
        self.law.as_ref().is_some_and(|law| {
            (law.is_probing && law.limit > 2.0) || self.running() as f64 > 2.0 * law.limit + 1.0
        })
    }

    /// Whether it has no limit, and far more requests running than it has needed.
    fn has_grown(&self) -> bool {
        self.is_open() && self.running() as f64 >= 2.0 * self.signs.calm.usual.need.max(4.0)
    }

    fn is_overloaded(&self) -> bool {
        let least = if self.is_crowded() { Evidence::ColdStart } else { Evidence::Surge };
        self.law.as_ref().is_some_and(|law| law.trial.evidence >= least)
    }

    /// Whether its recent successes have used much of their time, as in a crowd and not in a hang.
    pub(crate) fn is_crowded(&self) -> bool {
        self.signs.nearness() > 1.5 * NEAR
    }

    fn is_failing(&self) -> bool {
        self.law.as_ref().is_some_and(|law| law.limit < 1.5 && law.trial.waste > 0.3)
    }

    fn is_short(&self, now: Moment) -> bool {
        !self.is_open()
            && !self.is_probing()
            && self.last_loss.is_some_and(|at| self.is_recent(at, now))
    }

    /// Whether it has lost nothing, and its deadlines are much further off than the `other`'s. With no queue,
    /// the other flow would fail first and this one might never, so it goes first.
    fn outlasts(&self, other: &Self) -> bool {
        let has_lost = match self.is_open() {
            true => self.signs.sign.is_some_and(|it| it != Sign::Growth),
            false => self.last_loss.is_some(),
        };
        !has_lost && 1.5 * self.signs.nearness() < other.signs.nearness()
    }

    pub(crate) fn need(&self, now: Moment) -> Option<Need> {
        match self.signs.sign {
            Some(Sign::Waste) if self.signs.nearness() > NEAR => Some(Need::Losing),
            _ if self.signs.is_at_risk() => Some(Need::AtRisk),
            _ => self.is_short(now).then_some(Need::Short),
        }
    }

    /// A flow of a higher priority has this `need`. This one probes if it may be the cause. Whatever shares
    /// a crowded resource is slowed too, so a flow that is as it was is left alone.
    pub(crate) fn give_way(&mut self, need: Need, now: Moment) {
        let (calm, recent) = (&self.signs.calm, &self.signs.recent);
        let is_slowed = calm.known().is_some_and(|calm| {
            recent.cost() > (HEADROOM + 2.5 * recent.error()) * calm.cost
                && self.running() as f64 > calm.need
        });
        let is_suspect = match need {
            Need::Short => is_slowed,
            Need::AtRisk => {
                (is_slowed || self.has_grown()) && calm.has_surged(self.seats.count(now))
            }
            Need::Losing => is_slowed || self.has_grown(),
        };
        if self.is_open() && is_suspect && !self.signs.is_excused() {
            self.begin(None, now);
        }
    }
}
