//! The failures in a row at a closed circuit.

use super::settings::Settings;
use crate::deadline::clock::Moment;

/// With no setting, a run of failures has at least this many, and would come by chance less often than this.
pub(super) const SHORTEST: u32 = 5;
const CHANCE: f64 = 1e-8;

#[derive(Debug, Default)]
pub(super) struct Run {
    /// The failures since the latest success, and when the first came.
    pub(super) length: u32,
    pub(super) began: Option<Moment>,
    /// One of them was in a body. Otherwise a response that begins well is a success here.
    pub(super) has_body: bool,
    /// A bit for each of the 64 results before those, which is set for a failure.
    before: u64,
}

impl Run {
    pub(super) fn failed(&mut self, is_in_body: bool, now: Moment) {
        self.length = self.length.saturating_add(1);
        self.began.get_or_insert(now);
        self.has_body |= is_in_body;
    }

    /// Ends it. All that stays is how often the endpoint has been failing.
    pub(super) fn end(&mut self) {
        let length = self.length.min(63);
        *self = Self { before: self.before << length | ((1 << length) - 1), ..Self::default() };
    }

    pub(super) fn succeeded(&mut self) {
        self.end();
        self.before <<= 1;
    }

    /// Whether it opens the circuit. Its last call was made at `started`, and it has `overtaken` so many others.
    pub(super) fn is_long(&self, started: Moment, overtaken: u64, settings: &Settings) -> bool {
        if let Some(length) = settings.failures_in_a_row {
            return (1..=self.length).contains(&length);
        }
        // The default must not take out an endpoint that fails now and then, or one broken connection with many
        // calls on it. So it asks for a run that is no chance, whose last call was made after the first had failed,
        // and which few calls are on their way to break.
        self.length >= SHORTEST
            && Some(started) >= self.began
            && 4 * overtaken <= self.length.into()
            && (f64::from(self.before.count_ones()) / 64.0).powf(self.length.into()) < CHANCE
    }
}
