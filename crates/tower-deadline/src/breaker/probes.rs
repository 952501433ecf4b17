//! The probes of one outage. The circuit closes when enough have passed since the latest failure.
//!
//! A probe may be a long poll or a stream, and must not keep all other calls out while it lasts. So probes go
//! in rounds. When a round ends they give up their places, and those that are streaming a good response have passed.
//! A slow probe's success counts in whichever round it comes, even while the circuit is open again.

use std::time::Duration;

use super::settings::Settings;
use crate::{
    deadline::{Deadline, clock::Moment},
    policy::classify::Health,
};

/// The least time that a round lasts, however short `open_for` is.
const SHORTEST_ROUND: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Probes {
    /// When the circuit last opened or became half-open.
    since: Moment,
    /// The round that began when it last opened.
    first_round: u64,
    passed: u32,
    round: u64,
    round_began: Moment,
    /// Those of this round that are under way.
    under_way: u32,
    /// Those whose response has begun well in this round, and goes on.
    streaming: u32,
}

impl Probes {
    pub(super) fn new(now: Moment) -> Self {
        let (since, round_began) = (now, now);
        Self { since, first_round: 0, passed: 0, round: 0, round_began, under_way: 0, streaming: 0 }
    }

    /// The circuit opens.
    pub(super) fn restart(&mut self, now: Moment) {
        self.next_round(now);
        (self.since, self.first_round, self.passed) = (now, self.round, 0);
    }

    /// The circuit becomes half-open. A response that began while it was open has yet to stream for a round.
    pub(super) fn resume(&mut self, now: Moment) {
        (self.since, self.round_began) = (now, now);
    }

    fn next_round(&mut self, now: Moment) {
        (self.round, self.round_began) = (self.round + 1, now);
        (self.passed, self.under_way, self.streaming) = (self.passed + self.streaming, 0, 0);
    }

    /// Whether this `round` began since the circuit last opened.
    pub(super) fn is_recent(&self, round: u64) -> bool {
        round >= self.first_round
    }

    /// If there is no place for another, the time until which that holds unless one ends.
    pub(super) fn full_until(
        &self,
        patience: Option<Duration>,
        settings: &Settings,
    ) -> Option<Deadline> {
        (self.under_way + self.passed >= settings.probes)
            .then(|| self.round_ends(patience, settings))
    }

    /// With `patience`, the first round lasts for that, and each one twice as long as the last, up to the usual length.
    fn round_ends(&self, patience: Option<Duration>, settings: &Settings) -> Deadline {
        let usual = settings.open_for.max(SHORTEST_ROUND);
        let short = patience.map(|it| it.saturating_add(self.round_began.since(self.since)));
        Deadline::on(self.round_began).plus(short.map_or(usual, |it| it.min(usual)))
    }

    /// Whether this round has lasted so long with a probe under way.
    pub(super) fn have_lasted(&self, time: Duration, now: Moment) -> bool {
        self.under_way > 0 && now.since(self.round_began) >= time
    }

    /// Begins a new round if one is due, and says whether the circuit is to close.
    pub(super) fn advance(
        &mut self,
        patience: Option<Duration>,
        settings: &Settings,
        now: Moment,
    ) -> bool {
        if self.round_ends(patience, settings).moment() <= now {
            self.next_round(now);
        }
        self.passed >= settings.probes
    }

    /// Gives a probe a place, and says in which round.
    pub(super) fn begin(&mut self) -> u64 {
        self.under_way += 1;
        self.round
    }

    /// The response to a probe of the round `began` has begun well. Gives the round at whose end it passes.
    pub(super) fn answered(&mut self, began: u64, now: Moment) -> u64 {
        // This round may be about to end, and a late head alone shows too little.
        if began != self.round && self.streaming == 0 {
            self.round_began = now;
        }
        self.streaming += 1;
        self.round
    }

    /// Counts out a probe, by the rounds in which it `began` and `streamed`. Says whether the circuit is to close.
    pub(super) fn end(
        &mut self,
        (began, streamed): (u64, Option<u64>),
        health: Health,
        settings: &Settings,
        now: Moment,
    ) -> bool {
        self.under_way -= u32::from(began == self.round);
        self.streaming -= u32::from(streamed == Some(self.round));
        // A pass that it earned by streaming is lost if the circuit has opened since.
        let has_passed_before = streamed.is_some_and(|it| it != self.round && self.is_recent(it));
        self.passed += u32::from(health == Health::Good && !has_passed_before);
        // Probes that tell nothing must not keep calls out for good, when no failure is recent.
        let is_forgotten = health == Health::Unknown
            && now.since(self.since) >= settings.window.max(settings.open_for);
        self.passed >= settings.probes || is_forgotten
    }
}
