use std::{sync::Arc, time::Duration};

use tower_layer::Layer;

use super::service::SenderDeadline;
use crate::{
    kit::report::OnTimeout,
    kit::{detach::Detacher, entry::Entry, readiness::Readiness},
    wire::{dialect::Dialect, switch::Switch},
};

/// Sends the deadline with each request, and enforces it. See the [module](super) for an example.
#[derive(Clone, Debug)]
pub struct SenderDeadlineLayer {
    pub(super) entry: Entry,
    pub(super) dialect: Dialect,
    pub(super) propagate: bool,
    pub(super) switch: Option<Switch>,
    pub(super) keep_connection: Duration,
    pub(super) detacher: Detacher,
    pub(super) on_timeout: Option<OnTimeout>,
    /// A timeout above has the same callback, and calls it for everything up to the response head.
    pub(crate) calls_back_for_body_only: bool,
}

impl SenderDeadlineLayer {
    /// A layer that writes `grpc-timeout` on gRPC, `connect-timeout-ms` on Connect, and
    /// `x-request-timeout-ms` on other requests.
    pub fn new() -> Self {
        Self {
            entry: Entry::new("sender"),
            dialect: Dialect::Http,
            propagate: true,
            switch: None,
            keep_connection: Duration::ZERO,
            detacher: Detacher::new(),
            on_timeout: None,
            calls_back_for_body_only: false,
        }
    }

    /// The dialect for requests that are neither gRPC nor Connect. Default: [`Dialect::Http`].
    #[must_use]
    pub fn dialect(mut self, dialect: Dialect) -> Self {
        self.dialect = dialect;
        self
    }

    /// Whether the server is told the deadline and the priority. If not, deadline headers are removed, and the
    /// deadline is still enforced here. Default: `true`.
    #[must_use]
    pub fn propagate(mut self, propagate: bool) -> Self {
        self.propagate = propagate;
        self
    }

    /// Acts as with [`propagate(false)`](Self::propagate) while `switch` is off.
    #[must_use]
    pub fn switch(mut self, switch: &Switch) -> Self {
        self.switch = Some(switch.clone());
        self
    }

    /// After an expiry, waits this long in the background for the response and reads it, so that
    /// an HTTP/1 connection returns to its pool. The caller still gets its error at once.
    /// Default: zero, which drops the call and so closes the connection.
    #[must_use]
    pub fn keep_connection(mut self, wait: Duration) -> Self {
        self.keep_connection = wait;
        self
    }

    /// How many responses [`keep_connection`](Self::keep_connection) may await at once. Further
    /// expired calls are dropped. Default: 10,000.
    ///
    /// # Panics
    ///
    /// If `limit` is zero.
    #[must_use]
    #[track_caller]
    pub fn max_detached(mut self, limit: usize) -> Self {
        self.detacher.set_limit(limit);
        self
    }

    on_timeout_method!();
    shutdown_method!();
    name_method!("sender");
}

impl Default for SenderDeadlineLayer {
    fn default() -> Self {
        Self::new()
    }
}

impl<S> Layer<S> for SenderDeadlineLayer {
    type Service = SenderDeadline<S>;

    fn layer(&self, inner: S) -> SenderDeadline<S> {
        SenderDeadline { inner, layer: Arc::new(self.clone()), readiness: Readiness::default() }
    }
}

impl SenderDeadlineLayer {
    /// Takes over the state of the layer that it replaces.
    #[cfg(feature = "serde")]
    pub(crate) fn succeed(&mut self, old: &Self) {
        self.detacher.succeed(&old.detacher);
    }

    /// Like `layer`, with no copy of the settings.
    #[cfg(any(feature = "serde", feature = "reqwest"))]
    pub(crate) fn shared<S>(self: &Arc<Self>, inner: S) -> SenderDeadline<S> {
        SenderDeadline { inner, layer: self.clone(), readiness: Default::default() }
    }
}
