//! Reading and setting a circuit's state by hand.

use std::{fmt, sync::Arc};

use super::{
    circuits::{Circuits, Key},
    settings::Settings,
};
use crate::telemetry::site::Site;

/// What a circuit does with calls.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CircuitState {
    /// It lets them through.
    Closed,
    /// It refuses them. After `open_for`, the next call makes it half-open.
    Open,
    /// It lets probes through, and refuses the rest.
    HalfOpen,
    /// It refuses them until it is released.
    ForcedOpen,
    /// It lets them through until it is released.
    ForcedClosed,
}

impl fmt::Display for CircuitState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Closed => "closed",
            Self::Open => "open",
            Self::HalfOpen => "half-open",
            Self::ForcedOpen => "forced open",
            Self::ForcedClosed => "forced closed",
        })
    }
}

/// An operator's handle on one circuit, from [`CircuitBreakerLayer::circuit`](super::CircuitBreakerLayer::circuit).
/// It goes on working after a config has been reloaded.
///
/// ```
/// use tower_deadline::{CircuitBreakerLayer, breaker::CircuitState};
///
/// let breaker = CircuitBreakerLayer::http();
/// breaker.circuit().force_open();
/// assert_eq!(breaker.circuit().state(), CircuitState::ForcedOpen);
/// ```
#[derive(Clone, Debug)]
pub struct Circuit {
    pub(super) circuits: Arc<Circuits>,
    pub(super) settings: Arc<Settings>,
    pub(super) site: Site,
    pub(super) key: Key,
}

impl Circuit {
    /// Its state now.
    pub fn state(&self) -> CircuitState {
        self.circuits().state(self.key)
    }

    /// Refuses every call with `CircuitOpen`, until [`release`](Self::release). A layer that only observes still
    /// lets them through.
    pub fn force_open(&self) {
        self.force(CircuitState::ForcedOpen);
    }

    /// Lets every call through whatever its result, until [`release`](Self::release).
    pub fn force_closed(&self) {
        self.force(CircuitState::ForcedClosed);
    }

    /// Closes a circuit that was forced, and lets results move it again. Any other stays as it is.
    pub fn release(&self) {
        self.circuits().update(self.key, &self.settings, |circuit| circuit.release());
    }

    fn circuits(&self) -> &Circuits {
        self.circuits.replaced_by.get().unwrap_or(&self.circuits)
    }

    fn force(&self, state: CircuitState) {
        self.circuits().force(self.key, state, &self.settings, self.site);
    }
}
