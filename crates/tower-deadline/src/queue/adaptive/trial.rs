//! Whether a lower limit helps.
//!
//! A limit shows nothing while other routes or replicas take up the slack, or while abandoned work drains.
//! So where time is being wasted, a flow stays down for a while before it concludes that it is no use. The
//! more is wasted, the less that wait can cost, and the longer it is.

use std::mem;

use super::{
    calm::Usual,
    peers::Others,
    rates::Rates,
    round::{Reading, Round},
};
use crate::deadline::clock::Moment;

/// Halving the limit *helps* if it makes a success this many times cheaper.
pub(super) const HELPS: f64 = 1.4;

/// What speaks for overload. Each is worth so many deadlines of staying down.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub(super) enum Evidence {
    /// There are losses, but traffic is as it was.
    Losses = 1,
    /// There are losses, and the flow is too new to know what it was like.
    ColdStart = 4,
    /// Traffic has surged, and requests have slowed.
    Surge = 10,
    /// A lower limit has helped.
    Helped = 20,
}

pub(super) enum Verdict {
    Undecided,
    /// The cost has fallen by itself.
    Passed,
    /// A lower limit gains nothing, and nothing says that any is needed.
    Needless,
    /// A lower limit gains nothing, though a limit has helped. This is the cost.
    Futile {
        cost: f64,
    },
}

/// What a flow was like at some limit.
#[derive(Clone, Copy, Debug)]
pub(super) struct Mark {
    pub(super) limit: f64,
    pub(super) cost: f64,
    /// What ends while a backlog grows started when that was shorter. A newcomer faces this many times the cost.
    pub(super) ahead: f64,
    /// See [`Reading::usual`].
    pub(super) usual: f64,
    pub(super) lost: f64,
    pub(super) at: Moment,
}

#[derive(Debug)]
pub(super) struct Trial {
    mark: Mark,
    pub(super) calm: Option<Usual>,
    pub(super) evidence: Evidence,
    /// The share that is lost with no crowding.
    pub(super) unsaved: f64,
    /// The waste, averaged over the last few rounds.
    pub(super) waste: f64,
    pub(super) rates: Rates,
    /// The successes in a second with no limit, and whether traffic had surged by then.
    unaided: f64,
    has_surged: bool,
    /// The rounds since the probe.
    held: u32,
    /// The latest round had the least limit, and had no success.
    is_least: bool,
    pub(super) is_dead: bool,
}

impl Trial {
    pub(super) fn new(before: Mark, unaided: f64, calm: Option<Usual>, evidence: Evidence) -> Self {
        let is_dead = before.lost > 0.999;
        Self {
            mark: before,
            calm,
            evidence,
            unsaved: 0.0,
            waste: 0.0,
            rates: Rates::default(),
            unaided,
            has_surged: evidence > Evidence::Losses,
            held: 0,
            is_least: false,
            is_dead,
        }
    }

    pub(super) fn has_helped(&self) -> bool {
        self.evidence == Evidence::Helped
    }

    /// The share that `round` has lost beyond what no limit saves.
    pub(super) fn excess(&self, round: &Reading) -> f64 {
        (round.lost - self.unsaved - self.unsaved.min(0.2)).max(0.0)
    }

    /// Takes note of a `round` at `limit`, after which the limit `would_fall`.
    pub(super) fn judge(
        &mut self,
        limit: f64,
        would_fall: bool,
        is_probing: bool,
        round: &Reading,
        others: &Others,
    ) -> Verdict {
        self.is_dead = round.cost.is_infinite();
        let was_least = mem::replace(&mut self.is_least, limit < 1.5);
        self.rates.add(round, is_probing);
        self.held = self.held.saturating_add(u32::from(!is_probing));
        self.waste += (round.waste - self.waste) / if is_probing { 1.0 } else { 3.0 };
        self.unsaved *= if round.lost < self.unsaved / 2.0 { 0.9 } else { 1.0 };
        // Losses are no sign of a crowd if successes are as quick as in calm, or if a probe has had none at
        // a higher limit.
        let is_calm = self.calm.is_some_and(|calm| calm.is_like(round));
        let waste = self.waste.max(round.waste);
        let waste = match self.evidence {
            Evidence::Surge => waste.max(self.mark.lost),
            Evidence::Helped if is_probing => waste.min(self.mark.lost),
            _ => waste,
        };
        let is_wasteful = !is_calm && waste > 1.5 * self.unsaved + 0.04;
        if !is_probing && !is_wasteful {
            self.mark.at = round.at;
        }
        // The overload is over once there is less traffic than the flow has served. If the limit holds even that
        // back, the work has changed.
        let is_over = !is_probing && self.rates.has_ebbed(self.calm);
        let does_harm = !others.any_limited && self.does_harm(round, is_probing);
        if (is_over || does_harm) && self.rates.is_held_back() && !others.follows {
            return Verdict::Needless;
        }
        if limit > 0.55 * self.mark.limit && limit >= 1.5 {
            return Verdict::Undecided;
        }
        if self.is_helped(round, is_probing) {
            // At the least limit nothing was halved. With little evidence, the trouble has more likely passed.
            if was_least && self.evidence < Evidence::Surge && !others.any_overloaded {
                return Verdict::Passed;
            }
            self.evidence = Evidence::Helped;
            self.rates.most_served = self.rates.served();
            self.restart(limit, round);
            return Verdict::Undecided;
        }
        // To do better than a forecast proves nothing, but it is a reason to go on.
        if self.mark.ahead > 1.0 && self.mark.cost * self.mark.ahead > HELPS * round.cost {
            self.restart(limit, round);
            return Verdict::Undecided;
        }
        let evidence = if is_over { Evidence::Losses } else { self.evidence };
        let is_hidden = evidence == Evidence::Surge && others.any_probes;
        if !would_fall || is_hidden || (is_wasteful && self.waits(evidence, round, others)) {
            // A backlog that goes on growing has shown too low a cost.
            self.mark.cost =
                self.mark.cost.max(if self.has_helped() { 0.0 } else { round.cost / HELPS });
            return Verdict::Undecided;
        }
        if evidence != Evidence::Helped {
            return Verdict::Needless;
        }
        self.unsaved = self.unsaved.max(match (is_calm, is_wasteful) {
            (true, _) => round.lost,
            (_, true) => self.unsaved.midpoint(round.lost.min(self.waste)),
            _ => round.lost - round.waste,
        });
        // If this round was no better than the mark, both were uncrowded. In doubt, aim high.
        let cost = round.cost.min(1.3 * self.mark.cost);
        let cost = cost.midpoint(self.mark.cost.min(HELPS * cost));
        Verdict::Futile { cost: cost * (0.8 + 2.0 * round.error).clamp(1.0, HELPS) }
    }

    /// Whether `round` need not go on, since it is plain whether the limit helps. A cost that may be taken
    /// as the unloaded one has to be known better than that.
    pub(super) fn is_decided_by(&self, round: &Round) -> bool {
        let (cost, helpful) = (round.tally().cost(), self.mark.cost * self.mark.ahead / HELPS);
        let is_crowded =
            round.tally().waste() > 0.0 || self.calm.is_some_and(|calm| cost > 3.0 * calm.cost);
        (is_crowded || (cost > helpful && !self.has_helped())) && round.is_far_from(helpful)
    }

    /// Whether the flow serves clearly less than it did with no limit, whatever costs have seemed to show.
    ///
    /// A probe is meant to serve less, up to a point. What was served just after a surge might not have lasted,
    /// so it counts only against a limit that has had its chance and has not ended the waste.
    fn does_harm(&self, round: &Reading, is_probing: bool) -> bool {
        let least = match (self.has_surged, is_probing) {
            _ if self.is_dead => 0.0,
            (false, false) => 0.75,
            (false, true) => 0.35,
            _ if self.waste <= 0.15 => 0.0,
            (true, false) if self.held > 6 => 0.375,
            (true, true) if !self.has_helped() && round.lost < 0.75 => 0.05,
            _ => 0.0,
        };
        self.rates.served() < least * self.unaided
    }

    /// Losses come and go by chance. So at first, the successes have to be quicker too, or the gain large.
    fn is_helped(&self, round: &Reading, is_probing: bool) -> bool {
        let (cheaper, quicker) = (self.mark.cost / round.cost, self.mark.usual / round.usual);
        let is_cheaper = cheaper > HELPS + 3.0 * (round.error.min(0.4) - 0.1).max(0.0);
        match self.evidence {
            Evidence::Helped => is_cheaper || (!is_probing && round.waste > 0.0 && cheaper > 1.15),
            evidence if evidence < Evidence::Surge && round.waste > 0.5 => false,
            _ => is_cheaper && (cheaper > 2.5 || quicker > 1.1 + round.error.min(0.25)),
        }
    }

    /// Whether a flow that still wastes time should stay down.
    fn waits(&self, evidence: Evidence, round: &Reading, others: &Others) -> bool {
        let odds = (round.waste / (1.0 - round.waste)).max(if evidence >= Evidence::Surge {
            0.3
        } else {
            0.0
        });
        let company = if evidence > Evidence::Losses && others.any_crowds { 5.0 } else { 1.0 };
        let patience = f64::from(evidence as u8) * company * odds * round.deadline;
        self.is_dead || round.at.since(self.mark.at).as_secs_f64() < patience
    }

    /// Requests succeed again. After a surge, that is the limit's doing.
    pub(super) fn revive(&mut self) {
        (self.is_dead, self.waste) = (false, 0.0);
        if self.evidence == Evidence::Surge {
            self.evidence = Evidence::Helped;
        }
    }

    /// Later rounds are compared with this one.
    pub(super) fn restart(&mut self, limit: f64, round: &Reading) {
        let Reading { cost, usual, lost, at, .. } = *round;
        self.mark = Mark { limit, cost, ahead: 1.0, usual, lost, at };
    }

    /// While a flow holds, rounds are compared with its highest limit, and its highest cost since.
    pub(super) fn follow(&mut self, limit: f64, smoothed: f64, round: &Reading) {
        // A cost that is far above the average is no noise.
        let cost = smoothed.max(round.cost / HELPS);
        self.mark.cost = if limit > self.mark.limit { smoothed } else { self.mark.cost.max(cost) };
        self.mark.limit = self.mark.limit.max(limit);
    }
}
