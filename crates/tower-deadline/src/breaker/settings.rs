//! What a breaker's builder sets.

use std::time::Duration;

use super::handle::CircuitState;
use crate::util::callback::Callback;

type OnChange = Callback<dyn Fn(CircuitState, Option<&str>) + Send + Sync>;

#[derive(Clone, Debug)]
pub(super) struct Settings {
    pub(super) failure_rate: f64,
    pub(super) min_calls: u32,
    /// Zero is never. `None` leaves it to `unready_when_open`.
    pub(super) failures_in_a_row: Option<u32>,
    pub(super) window: Duration,
    pub(super) open_for: Duration,
    pub(super) probes: u32,
    pub(super) max_circuits: usize,
    pub(super) unready_when_open: bool,
    pub(super) observe_only: bool,
    pub(super) on_change: Option<OnChange>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            failure_rate: 0.5,
            min_calls: 20,
            failures_in_a_row: None,
            window: Duration::from_secs(10),
            open_for: Duration::from_secs(5),
            probes: 1,
            max_circuits: 1000,
            unready_when_open: false,
            observe_only: false,
            on_change: None,
        }
    }
}

impl Settings {
    pub(super) fn waits_when_open(&self) -> bool {
        self.unready_when_open && !self.observe_only
    }
}
