//! The control law: what a flow's limit is after each round.
//!
//! ```text
//! probing:  limit = limit / 2
//! holding:  limit = limit * min(sqrt(1.3 * unloaded cost / cost), 1.05 - share lost)
//! ```
//!
//! A flow probes until its cost is as in calm, and then holds. One [trial](Trial) checks both phases: if
//! halving the limit does not lower the cost, then what remains is no crowding. That cost is taken as the
//! unloaded one, or the limit is lifted if it has never helped.

use super::{
    calm::Usual,
    peers::Others,
    round::Reading,
    signs::NEAR,
    trial::{Trial, Verdict},
};

/// The cost is held at this multiple of the unloaded cost, so that no capacity idles.
pub(super) const HEADROOM: f64 = 1.3;
/// The share that may be lost under a limit, besides what no limit saves.
const TOLERATED: f64 = 0.05;

#[derive(Debug)]
pub(super) struct Law {
    pub(super) limit: f64,
    pub(super) is_probing: bool,
    pub(super) trial: Trial,
    /// The cost with no crowding, or zero until that is known.
    unloaded: f64,
    /// The cost, averaged over the last few rounds.
    smoothed: f64,
    /// The rounds in a row in which the cost was below its target. One that was barely so counts for a quarter.
    slack: f64,
    /// The most successes a second that the flow has been good for.
    best_rate: f64,
    /// About the least that its requests have taken.
    quickest: f64,
}

impl Law {
    /// Begins a probe at `limit`.
    pub(super) fn new(limit: f64, trial: Trial, calm: Option<Usual>, quickest: f64) -> Self {
        let (unloaded, best_rate) = calm.map_or((0.0, 0.0), |it| (it.cost, it.need / it.cost));
        Self {
            limit,
            is_probing: true,
            trial,
            unloaded,
            smoothed: 0.0,
            slack: 0.0,
            best_rate,
            quickest,
        }
    }

    /// Moves on after a round, and says whether the flow keeps a limit.
    pub(super) fn step(&mut self, round: &Reading, others: &Others) -> bool {
        self.learn(round, others);
        let gain = self.gain(round, others);
        match self.trial.judge(self.limit, gain < 1.0, self.is_probing, round, others) {
            Verdict::Passed if self.trial.calm.is_some() && self.is_probing => self.hold(round),
            Verdict::Passed | Verdict::Needless => return false,
            Verdict::Futile { cost } if self.is_probing => {
                // Other replicas may have crowded this measurement. If it is far slower than requests have
                // been, it is believed only as far as leaves deadlines safe.
                let safe = (3.0 * self.quickest).max(0.15 * cost / round.nearness);
                self.unloaded = cost.min(safe);
                self.hold(round);
            }
            Verdict::Futile { .. } if others.follows => self.adjust(gain, round, others),
            // The work has changed.
            Verdict::Futile { .. } if round.cost > 2.0 * HEADROOM * self.unloaded => {
                (self.unloaded, self.quickest, self.best_rate) =
                    (round.cost, round.cost, self.trial.rates.most_served);
                self.hold(round);
            }
            // It is a little slower, or others aim higher. To aim just above them does not start a race.
            Verdict::Futile { .. } => {
                let above = (1.0 + 2.0 * round.error).clamp(1.1, 1.4) * self.smoothed;
                (self.unloaded, self.quickest) =
                    (self.unloaded.max(above / HEADROOM), 1.1 * self.quickest);
                self.trial.restart(self.limit, round);
            }
            Verdict::Undecided if !self.is_probing => self.adjust(gain, round, others),
            Verdict::Undecided if gain < 0.9 => self.halve(),
            Verdict::Undecided if self.trial.has_helped() => self.hold(round),
            Verdict::Undecided => return false,
        }
        true
    }

    fn learn(&mut self, round: &Reading, others: &Others) {
        if self.is_probing {
            (self.smoothed, self.best_rate) =
                (round.cost, self.best_rate.max(self.limit / round.cost));
        } else {
            self.smoothed += (round.cost.min(4.0 * self.smoothed) - self.smoothed) / 3.0;
        }
        // A cost that is clearly lower than the unloaded one replaces it.
        self.unloaded = self.unloaded.min(self.smoothed * (1.0 + round.error.clamp(0.1, 0.3)));
        self.quickest = self.quickest.min(self.smoothed);
        // If it was measured in a crowd, it may be what keeps another flow from succeeding at all, or what
        // has brought this one near its deadlines.
        if !self.is_probing && round.has_waited && self.unloaded > 2.0 * self.quickest {
            self.unloaded *= if others.any_fails {
                0.9
            } else if round.nearness > NEAR {
                0.97
            } else {
                1.0
            };
        }
    }

    /// The factor by which a flow that holds changes its limit.
    fn gain(&mut self, round: &Reading, others: &Others) -> f64 {
        let room = HEADROOM * self.unloaded * others.due(self.limit, round.nearness) / round.cost;
        // The square root damps the noise of one round. A limit that slows nothing grows ever faster.
        let excess = self.trial.excess(round);
        self.slack = if room > 1.0 && excess == 0.0 {
            self.slack + if room > 1.13 { 1.0 } else { 0.25 }
        } else {
            0.0
        };
        let gain = room.sqrt() * 1.25_f64.powf((self.slack - 2.0).clamp(0.0, 8.0));
        match excess {
            0.0 => gain,
            excess => gain.min(1.0 + TOLERATED - excess),
        }
    }

    fn adjust(&mut self, gain: f64, round: &Reading, others: &Others) {
        let may_grow = round.has_waited && !others.any_probes;
        self.limit = (self.limit * gain.clamp(0.5, if may_grow { 3.0 } else { 1.0 })).max(1.0);
        self.trial.follow(self.limit, self.smoothed, round);
    }

    /// It stops once on the way at what was enough in calm.
    fn halve(&mut self) {
        let enough = self.trial.calm.map_or(0.0, |it| HEADROOM * it.need);
        let stop = if self.limit > 1.5 * enough { enough } else { 0.0 };
        self.limit = (self.limit / if self.trial.is_dead { 4.0 } else { 2.0 }).max(stop).max(1.0);
    }

    /// Ends the probe, at the limit that gives the best rate so far (Little's law).
    pub(super) fn hold(&mut self, round: &Reading) {
        self.limit = self.limit.max(HEADROOM * self.best_rate * self.unloaded);
        (self.is_probing, self.slack, self.smoothed) = (false, 2.0, HEADROOM * self.unloaded);
        self.trial.restart(self.limit, &Reading { cost: self.smoothed, ..*round });
    }
}
