//! The signal for work that dropping a future cannot reach.

use std::{
    future::pending,
    iter,
    sync::{Arc, OnceLock},
};

use tokio_util::sync::CancellationToken;

use crate::Deadline;

/// Why work for a request should stop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CancelReason {
    /// The deadline passed.
    Expired,
    /// The caller stopped waiting before the deadline: its future or its connection was dropped.
    CallerGone,
}

/// Tells spawned or blocking work that its request has expired or that the caller has gone.
///
/// Ordinary async work needs none of this, since it is cancelled by being dropped. The signal is
/// made when first asked for, so other requests do not pay for it. After a request has been
/// answered in full, only expiry fires it. With the `axum` feature it is an extractor.
///
/// ```
/// use std::time::Duration;
/// use tower_deadline::{CancelReason, Cancellation, Deadline};
///
/// # #[tokio::main] async fn main() {
/// let handler = async {
///     tower_deadline::spawn_blocking(|| {
///         let cancellation = Cancellation::current();
///         while !cancellation.is_cancelled() {
///             std::thread::sleep(Duration::from_millis(1)); // one step of the work
///         }
///         cancellation.reason()
///     })
///     .await
/// };
/// let reason = Deadline::after(Duration::from_millis(10)).scope(handler).await;
/// assert_eq!(reason.unwrap(), Some(CancelReason::Expired));
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Cancellation {
    deadline: Option<Deadline>,
    signal: Option<Arc<Signal>>,
}

impl Cancellation {
    /// The signal of the current request and the current deadline. Outside any request, it never
    /// fires.
    pub fn current() -> Self {
        Self { deadline: Deadline::current(), signal: super::scope::current_signal() }
    }

    /// Why the work should stop, or `None` if it should go on.
    pub fn reason(&self) -> Option<CancelReason> {
        let fired = iter::successors(self.signal.as_ref(), |signal| signal.parent.as_ref())
            .filter_map(|signal| signal.fired.get())
            .min_by_key(|(at, _)| *at);
        match fired {
            Some((at, reason)) if self.deadline.is_none_or(|own| *at < own) => Some(*reason),
            _ => self.deadline?.is_expired().then_some(CancelReason::Expired),
        }
    }

    /// Whether the work should stop.
    pub fn is_cancelled(&self) -> bool {
        self.reason().is_some()
    }

    /// Waits until the work should stop.
    pub async fn cancelled(&self) -> CancelReason {
        let expiry = async {
            match self.deadline {
                Some(deadline) => deadline.expired().await,
                None => pending().await,
            }
        };
        match &self.signal {
            Some(signal) => drop(signal.token.run_until_cancelled(expiry).await),
            None => expiry.await,
        }
        self.reason().unwrap_or(CancelReason::Expired)
    }
}

/// One scope's signal. It also counts as fired when that of a scope around it is.
#[derive(Debug)]
pub(super) struct Signal {
    token: CancellationToken,
    fired: OnceLock<(Deadline, CancelReason)>,
    parent: Option<Arc<Self>>,
}

impl Signal {
    pub(super) fn new(parent: Option<Arc<Self>>) -> Arc<Self> {
        let token = parent.as_ref().map(|parent| parent.token.child_token());
        Arc::new(Self { token: token.unwrap_or_default(), fired: OnceLock::new(), parent })
    }

    pub(super) fn fire(&self, reason: CancelReason) {
        let now = Deadline::on(crate::clock::Moment::now());
        self.fired.get_or_init(|| (now, reason));
        self.token.cancel();
    }
}
