//! Turning propagation off and on in a running process.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

/// Turns the propagation of deadlines off and on, with no restart. Clones share one state.
///
/// While it is off, a receiver that has the switch ignores and strips deadline headers, and a
/// sender that has it writes none. Limits set in this process still apply, and a tonic `Server`
/// [still enforces](crate::guide::stacks#tonics-own-timer) `grpc-timeout`.
///
/// ```
/// use tower_deadline::{ReceiverDeadlineLayer, SenderDeadlineLayer, Switch};
///
/// let switch = Switch::new();
/// let receiver = ReceiverDeadlineLayer::new().switch(&switch);
/// let sender = SenderDeadlineLayer::new().switch(&switch);
///
/// switch.set(false);
/// assert!(!switch.is_on());
/// ```
#[derive(Clone, Debug, Default)]
pub struct Switch {
    off: Arc<AtomicBool>,
}

impl Switch {
    /// A switch that is on.
    pub fn new() -> Self {
        Self::default()
    }

    /// Turns propagation on or off for the requests that follow.
    pub fn set(&self, on: bool) {
        self.off.store(!on, Ordering::Relaxed);
    }

    /// Whether propagation is on.
    pub fn is_on(&self) -> bool {
        !self.off.load(Ordering::Relaxed)
    }
}
