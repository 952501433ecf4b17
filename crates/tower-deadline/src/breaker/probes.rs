//! The probes of a half-open circuit.
//!
//! A probe may be a long poll or a stream, and must not keep all other calls out while it lasts. So probes go
//! in rounds. When a round ends they give up their places, and those that are streaming a good response have passed.

use std::time::Duration;

use super::settings::Settings;
use crate::{
    deadline::{Deadline, clock::Moment},
    policy::classify::Health,
};

/// The least time that a round lasts, however short `open_for` is.
const SHORTEST_ROUND: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug)]
pub(super) struct Probes {
    since: Moment,
    passed: u32,
    round: u32,
    round_began: Moment,
    /// Those of this round that are under way.
    under_way: u32,
    /// Those whose response has begun well in this round, and goes on.
    streaming: u32,
    /// A probe that lasts this long closes the circuit.
    patience: Option<Duration>,
}

impl Probes {
    pub(super) fn new(patience: Option<Duration>, now: Moment) -> Self {
        let (since, round_began) = (now, now);
        Self { since, passed: 0, round: 0, round_began, under_way: 0, streaming: 0, patience }
    }

    /// If there is no place for another, the time until which that holds unless one ends.
    pub(super) fn full_until(&self, settings: &Settings) -> Option<Deadline> {
        let length = self.patience.unwrap_or(settings.open_for.max(SHORTEST_ROUND));
        (self.under_way + self.passed >= settings.probes)
            .then(|| Deadline::on(self.round_began).plus(length))
    }

    /// Begins a new round if one is due, and says whether the circuit is to close.
    pub(super) fn advance(&mut self, settings: &Settings, now: Moment) -> bool {
        let lasted = now.since(self.round_began);
        if self.under_way > 0 && self.patience.is_some_and(|it| lasted >= it) {
            return true;
        }
        if lasted < settings.open_for.max(SHORTEST_ROUND) {
            return false;
        }
        let (since, passed, round) = (self.since, self.passed + self.streaming, self.round + 1);
        *self = Self { since, passed, round, ..Self::new(self.patience, now) };
        passed >= settings.probes
    }

    /// Gives a probe a place, and says in which round.
    pub(super) fn begin(&mut self) -> u32 {
        self.under_way += 1;
        self.round
    }

    /// A probe's response has begun well. Gives the round at whose end it passes.
    pub(super) fn answered(&mut self) -> u32 {
        self.streaming += 1;
        self.round
    }

    /// Counts out a probe that has not failed, by the rounds in which it `began` and `streamed`. Says whether the
    /// circuit is to close.
    pub(super) fn end(
        &mut self,
        (began, streamed): (u32, Option<u32>),
        health: Health,
        settings: &Settings,
        now: Moment,
    ) -> bool {
        self.under_way -= u32::from(began == self.round);
        self.streaming -= u32::from(streamed == Some(self.round));
        self.patience.take_if(|_| health == Health::Good);
        let has_passed_before = streamed.is_some_and(|it| it != self.round);
        self.passed += u32::from(health == Health::Good && !has_passed_before);
        // Probes that tell nothing must not keep calls out for good, when no failure is recent.
        let is_forgotten = health == Health::Unknown
            && now.since(self.since) >= settings.window.max(settings.open_for);
        self.passed >= settings.probes || is_forgotten
    }
}
