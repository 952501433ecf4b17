//! The control law: what a flow's limit is after each round. The [parent module](super) explains it.

use super::{
    probe::{HEAVY, HELPS, Level, Probe},
    round::Reading,
    signs::Signs,
};

/// The cost is held at this multiple of the unloaded cost, so that no capacity idles.
pub(super) const HEADROOM: f64 = 1.3;
/// A flow that goes before others aims this many times higher still, and so they give way.
const PRECEDENCE: f64 = 1.5;
/// The share of requests that may run out of time under a limit, besides those that no limit saves.
pub(super) const TOLERATED: f64 = 0.03;
/// The slots that are added in each round, so that a large limit does not crowd out a small one.
const SPARE: f64 = 0.25;
/// The factor by which a probe goes up.
const RISE: f64 = 4.0;
/// A limit is *squeezed* while it is below this share of where it had settled.
const SQUEEZED: f64 = 0.7;

/// What a flow has to know of the others in its queue.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Others {
    /// One is probing, and needs the rest not to take up what it gives up.
    pub(crate) any_probes: bool,
    /// One may be what crowds this flow, and has not come down yet.
    pub(crate) any_crowds: bool,
    /// This flow goes before one that is running.
    pub(crate) precedes: bool,
    /// Another goes before it, and is short of room.
    pub(crate) follows: bool,
    /// The mean limit of the flows of this priority, if others have one too.
    pub(crate) mean_limit: Option<f64>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) enum Phase {
    #[default]
    Open,
    Probing(Probe),
    Holding(Hold),
    Down,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Hold {
    pub(super) rounds: u32,
    /// The cost, averaged over the last few rounds.
    smoothed: f64,
    /// The rounds in a row in which nothing was slowed.
    slack: i32,
    /// The limit at which the cost first reached its target.
    settled: Option<f64>,
    /// How much has spoken against the unloaded cost since. At 1 it is measured again.
    doubt: f64,
}

impl Hold {
    fn new(unloaded: f64, slack: i32) -> Self {
        Self { rounds: 0, smoothed: HEADROOM * unloaded, slack, settled: None, doubt: 0.0 }
    }
}

#[derive(Debug, Default)]
pub(super) struct Law {
    pub(super) phase: Phase,
    pub(super) limit: f64,
    /// The cost of a success with no crowding, if the last probe found that a limit helps.
    pub(super) unloaded: Option<f64>,
    /// The share of requests that ran out of time even at the end of that probe.
    pub(super) unsaved: f64,
    /// How many probes have ended in a limit since it was last open.
    pub(super) probes: i32,
}

impl Law {
    /// Begins a probe at `limit`, of a flow whose recent requests are `before`.
    pub(super) fn probe(&mut self, limit: f64, before: Level, has_climbed: bool) {
        let has_helped = matches!(self.phase, Phase::Holding(_));
        self.limit = limit.round().max(1.0);
        self.phase = Phase::Probing(Probe::new(self.limit, before, has_helped, has_climbed));
    }

    /// Lifts the limit, and keeps what is known of the cost.
    pub(super) fn open(&mut self) {
        *self = Self { unloaded: self.unloaded, ..Self::default() };
    }

    /// Moves on after a round with a limit. `is_short` is whether waiters are being lost.
    pub(super) fn step(&mut self, round: &Reading, signs: &Signs, is_short: bool, others: &Others) {
        match self.phase {
            _ if round.is_dead => (self.phase, self.limit) = (Phase::Down, 1.0),
            Phase::Probing(probe) => self.step_probe(probe, round, signs, others),
            Phase::Holding(hold) => self.step_hold(hold, round, signs, is_short, others),
            Phase::Open | Phase::Down => {}
        }
    }

    fn step_probe(&mut self, mut probe: Probe, round: &Reading, signs: &Signs, others: &Others) {
        let (Reading { cost, missed, .. }, previous) = (*round, probe.previous.cost);
        let is_promising = probe.judge(round, others);
        probe.best_rate = probe.best_rate.max(self.limit / cost);
        self.phase = Phase::Probing(probe);
        if probe.is_rising {
            return if round.has_waited { self.limit *= RISE } else { self.open() };
        }

        let is_losing =
            missed > if probe.has_helped { self.unsaved + 3.0 * TOLERATED } else { HEAVY };
        let is_in_danger = is_losing || (probe.has_helped && signs.is_at_risk());
        let goes_on = is_promising || (is_in_danger && self.limit > probe.floor);
        // If it is as it was in calm, there is nothing to find further down.
        let calm = signs.calm.cost().filter(|it| (cost / it).max(it / cost) < HEADROOM);
        match calm {
            Some(calm) if probe.has_helped => {
                self.unsaved = round.lost;
                self.hold(&probe, (cost + calm) / 2.0, 4);
            }
            None if goes_on && self.limit >= 2.0 => self.limit = (self.limit / 2.0).round(),
            // The next round may tell more.
            _ if is_losing && others.any_crowds => {}
            _ if probe.has_helped && cost.is_finite() => {
                // While requests are slowed, the losses may be others' doing, and are accepted little by little.
                self.unsaved +=
                    (round.lost - self.unsaved) / if signs.is_at_risk() { 4.0 } else { 1.0 };
                // If this round was no better, the previous one was uncrowded too. In doubt, aim high.
                let other =
                    if is_promising { cost } else { previous.clamp(cost / 1.15, cost * HELPS) };
                self.hold(
                    &probe,
                    (cost + other) / 2.0 * (0.8 + 2.0 * round.error).clamp(1.0, 1.4),
                    2,
                );
            }
            _ => *self = Self::default(),
        }
    }

    /// Begins to hold, with the unloaded cost that a probe has `found`. A higher one than before may have
    /// been measured among other replicas' load, and is not believed in full.
    fn hold(&mut self, probe: &Probe, found: f64, slack: i32) {
        let unloaded = self.unloaded.map_or(found, |old| old.clamp(found / 1.15, found * 1.05));
        self.unloaded = Some(unloaded);
        self.limit = self.limit.max(HEADROOM * probe.best_rate * found);
        self.probes = self.probes.saturating_add(1);
        self.phase = Phase::Holding(Hold::new(unloaded, slack));
    }

    fn step_hold(
        &mut self,
        mut hold: Hold,
        round: &Reading,
        signs: &Signs,
        is_short: bool,
        others: &Others,
    ) {
        let Reading { cost, lost, error, .. } = *round;
        hold.rounds = hold.rounds.saturating_add(1);
        hold.smoothed += (cost.min(4.0 * hold.smoothed) - hold.smoothed) / 3.0;
        // Whatever is clearly better than the probe found replaces it.
        let seen = (hold.smoothed * (1.0 + error.clamp(0.1, 0.3))).min(HELPS * cost);
        let unloaded = *self.unloaded.insert(self.unloaded.map_or(seen, |it| it.min(seen)));
        self.unsaved *= if lost < self.unsaved / 2.0 { 0.95 } else { 1.0 };

        // The square root damps the noise of one round. A limit that slows nothing grows ever faster.
        hold.slack = if cost < 1.15 * unloaded { hold.slack.saturating_add(1) } else { 0 };
        let target = unloaded * self.headroom(&hold, signs, others);
        let mut gain =
            (target / cost).sqrt() * 1.2_f64.powi((hold.slack - 2).max(0)) + SPARE / self.limit;
        let excess = lost - self.unsaved - self.unsaved.min(0.2);
        if excess > 0.0 {
            gain = gain.min(1.0 + 2.0 * (TOLERATED - excess));
        }
        let may_grow = round.has_waited && !others.any_probes;
        let limit = (self.limit * gain.clamp(0.5, if may_grow { 2.0 } else { 1.0 })).max(1.0);
        if !round.has_waited {
            return self.phase = Phase::Holding(hold);
        }

        hold.settled = hold.settled.or((gain < 1.0).then_some(limit));
        let squeeze = hold.settled.filter(|_| is_short).map_or(0.0, |it| SQUEEZED - limit / it);
        hold.doubt = (hold.doubt + squeeze + (SQUEEZED - gain).max(0.0)).max(0.0);
        if signs.is_at_risk() {
            hold.doubt += 0.25;
        } else if others.mean_limit.is_some_and(|mean| self.limit > 1.2 * mean) {
            // It may have measured in a crowd. It may also just be larger, so each check counts for less.
            hold.doubt += 0.25_f64.powi(self.probes);
        }
        match hold.doubt < 1.0 {
            true => (self.phase, self.limit) = (Phase::Holding(hold), limit),
            false => self.probe(self.limit / 2.0, Level { cost, pace: round.pace }, true),
        }
    }

    /// The multiple of the unloaded cost to aim for. Flows that share a resource are all slowed alike, so
    /// the one that aims highest takes slots from the rest. A flow therefore aims higher while it has less
    /// than it had or than its peers have, and when it goes before others.
    fn headroom(&self, hold: &Hold, signs: &Signs, others: &Others) -> f64 {
        let lost = hold.settled.map_or(1.0, |it| (it / self.limit).sqrt().max(1.0));
        let due = match others.mean_limit {
            _ if others.follows => 1.0,
            Some(mean) => (mean / self.limit).max(0.92 * lost),
            None => lost,
        };
        let precedence = if others.precedes && !others.any_probes && !signs.is_near() {
            PRECEDENCE
        } else {
            1.0
        };
        HEADROOM * due.min(1.3) * precedence
    }
}
