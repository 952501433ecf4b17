//! How much traffic a flow with a limit gets, and how much of that it serves.

use super::{calm::Usual, round::Reading, seats::Traffic, tally::ratio};

/// The sums are over about this many rounds.
const ROUNDS: f64 = 3.0;
/// Traffic has *ebbed* when it is below this share of its peak.
const EBB: f64 = 0.6;

#[derive(Debug, Default)]
pub(super) struct Rates {
    seconds: f64,
    arrived: f64,
    succeeded: f64,
    /// The most requests and successes in a second. The latter is since a lower limit last helped.
    most_demand: f64,
    pub(super) most_served: f64,
}

impl Rates {
    /// The rounds of a probe are too unlike each other to be added up.
    pub(super) fn add(&mut self, round: &Reading, is_probing: bool) {
        let kept = if is_probing { 0.0 } else { 1.0 - 1.0 / ROUNDS };
        self.seconds = kept * self.seconds + round.traffic.seconds;
        self.arrived = kept * self.arrived + round.traffic.arrived;
        self.succeeded = kept * self.succeeded + round.succeeded;
        self.most_demand = self.most_demand.max(self.demand());
        self.most_served = self.most_served.max(self.served());
    }

    fn demand(&self) -> f64 {
        ratio(self.arrived, self.seconds)
    }

    pub(super) fn served(&self) -> f64 {
        ratio(self.succeeded, self.seconds)
    }

    /// Whether traffic has clearly fallen, and to less than the flow has served or to what it was in `calm`.
    pub(super) fn has_ebbed(&self, calm: Option<Usual>) -> bool {
        let bearable = self.most_served.max(calm.map_or(0.0, |it| it.most_traffic()));
        self.demand() < (EBB * self.most_demand).min(bearable)
    }

    /// Whether there is still about as much, with `traffic` since the latest round.
    pub(super) fn is_as_high(&self, traffic: Traffic) -> bool {
        ratio(self.arrived + traffic.arrived, self.seconds + traffic.seconds)
            >= EBB * self.most_demand
    }

    pub(super) fn is_held_back(&self) -> bool {
        self.succeeded < 0.9 * self.arrived
    }
}
