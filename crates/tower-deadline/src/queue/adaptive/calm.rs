//! What a flow is like when all is well.

use super::{probe::HELPS, round::Reading};
use crate::deadline::clock::Moment;

/// The calm is known after this many rounds at about the same cost, and averages at most this many.
const KNOWN: u32 = 2;
const MEMORY: u32 = 32;
/// A round that loses this share is not calm.
const LOSSY: f64 = 0.2;
/// Traffic has *surged* if it has grown by this factor since the last calm round.
const SURGE: f64 = 1.3;

#[derive(Debug, Default)]
pub(super) struct Calm {
    /// Averages over so many calm rounds.
    cost: f64,
    rate: f64,
    /// See [`Signs::usual`](super::signs::Signs::usual).
    pub(super) usual: f64,
    rounds: u32,
    /// When the latest of those ended, and how many requests have arrived since.
    ended: Option<Moment>,
    pub(super) arrivals: f64,
    /// How many requests would run at once to give the recent rate, if none were slowed.
    pub(super) need: f64,
    /// The successes a second in the latest round, calm or not.
    pub(super) last_rate: f64,
}

impl Calm {
    /// Takes note of a round with no limit.
    pub(super) fn follow(&mut self, round: &Reading, usual: f64, now: Moment) {
        self.last_rate = round.rate * (1.0 - round.lost);
        if round.cost.is_infinite() {
            return;
        }
        if round.cost < self.cost / HELPS || self.cost == 0.0 {
            (self.cost, self.rounds) = (round.cost, 0);
        }
        if round.cost >= self.cost * HELPS {
            // Work that has become slower for good is the new calm in the end.
            self.cost *= if round.is_steady && round.lost < LOSSY { 1.05 } else { 1.0 };
        } else if round.is_steady && round.lost < LOSSY {
            self.rounds = (self.rounds + 1).min(MEMORY);
            self.cost += (round.cost - self.cost) / f64::from(self.rounds);
            self.rate += (round.rate - self.rate) / f64::from(self.rounds);
            self.usual += (usual - self.usual) / f64::from(self.rounds);
            (self.ended, self.arrivals) = (Some(now), 0.0);
        }
        let need = round.rate * round.mean / (round.latency / self.cost).max(1.0);
        self.need += (need - self.need) / if need > self.need { 2.0 } else { f64::from(MEMORY) };
    }

    /// The cost of a success in calm, if there has been one.
    pub(super) fn cost(&self) -> Option<f64> {
        (self.rounds >= KNOWN).then_some(self.cost)
    }

    /// Whether there is clearly more traffic than in calm. With no calm to go by, any is more.
    pub(super) fn has_surged(&self, now: Moment) -> bool {
        self.cost().and(self.ended).is_none_or(|ended| {
            let usual = self.rate * now.since(ended).as_secs_f64();
            self.arrivals > SURGE * usual + 2.0 * usual.sqrt()
        })
    }
}
