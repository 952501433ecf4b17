//! What a flow is like when all is well.

use super::{
    round::{Reading, Round},
    seats::Count,
    trial::HELPS,
};

/// The calm is known after this many rounds at about the same cost, and averages at most this many.
const KNOWN: u32 = 2;
const MEMORY: u32 = 32;
/// Traffic has *surged* if it has grown by this factor since the last calm round.
const SURGE: f64 = 1.3;

/// Averages over calm rounds.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Usual {
    pub(super) cost: f64,
    /// The [typical](super::tally::Times::typical) seconds of a success.
    pub(super) typical: f64,
    /// The requests in a second, and how many run at once.
    rate: f64,
    pub(super) need: f64,
}

impl Usual {
    /// The most requests in a second that are no surge.
    pub(super) fn most_traffic(&self) -> f64 {
        SURGE * self.rate
    }

    /// Whether the successes of `round` took about as long.
    pub(super) fn is_like(&self, round: &Reading) -> bool {
        round.typical.is_some_and(|it| (0.7..1.15).contains(&(it / self.typical)))
    }
}

#[derive(Debug, Default)]
pub(super) struct Calm {
    pub(super) usual: Usual,
    rounds: u32,
    /// When the latest calm round ended.
    ended: Option<Count>,
}

impl Calm {
    /// Takes note of a round with no limit, and says whether it was calm. If its requests were near their deadlines, it may be the start
    /// of an overload that comes slowly.
    pub(super) fn follow(&mut self, round: &Round, is_near: bool, now: Count) -> bool {
        let (tally, traffic, usual) = (round.tally(), now.since(round.began), &mut self.usual);
        let cost = tally.cost();
        // Of a backlog that grows, or that has just been let in, only the quick requests have ended.
        let is_rush = traffic.ended > 2.0 * traffic.arrived && cost < usual.cost / HELPS;
        if traffic.arrived > 1.15 * traffic.ended || is_rush || tally.lost() > 0.05 {
            return false;
        }
        if cost < usual.cost / HELPS || usual.cost == 0.0 {
            (usual.cost, self.rounds) = (cost, 0);
        }
        if cost >= usual.cost * HELPS {
            // Work that has become slower for good is the new calm in the end.
            usual.cost *= if is_near { 1.0 } else { 1.05 };
            return false;
        }
        self.rounds = (self.rounds + 1).min(MEMORY);
        let follow = |mean: &mut f64, new| *mean += (new - *mean) / f64::from(self.rounds);
        follow(&mut usual.rate, traffic.rate());
        follow(&mut usual.need, traffic.rate() * tally.mean());
        if !is_near || self.rounds <= MEMORY / 4 {
            follow(&mut usual.cost, cost);
            follow(&mut usual.typical, tally.good.typical());
        }
        self.ended = Some(now);
        true
    }

    pub(super) fn known(&self) -> Option<Usual> {
        (self.rounds >= KNOWN).then_some(self.usual)
    }

    /// Whether there is clearly more traffic than in calm. With no calm to go by, any is more.
    pub(super) fn has_surged(&self, now: Count) -> bool {
        self.known().and(self.ended).is_none_or(|ended| {
            let traffic = now.since(ended);
            let usual = self.usual.rate * traffic.seconds;
            traffic.arrived > SURGE * usual + 2.0 * usual.sqrt()
        })
    }
}
