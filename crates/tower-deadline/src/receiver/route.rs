//! The settings that can differ from one path to another.

use std::time::Duration;

use http::StatusCode;

use crate::{
    context::limit::Rule,
    deadline::{clock::nanos, priority::Priority},
};

/// A receiver's settings for some paths, given to
/// [`ReceiverDeadlineLayer::route`](super::ReceiverDeadlineLayer::route). What is not set here is
/// taken from the layer.
#[derive(Clone, Copy, Debug, Default)]
pub struct RouteSettings {
    timeout: Option<Duration>,
    /// `Some(None)` is unchecked.
    min_timeout: Option<Option<Duration>>,
    inherit: Option<bool>,
    run_to_end: Option<bool>,
    timeout_body: Option<bool>,
    expired_status: Option<StatusCode>,
    priority: Option<Priority>,
    trust_priority: Option<bool>,
}

impl RouteSettings {
    /// Settings that change nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Allows each request at most this long until its response head. Default: zero, which means
    /// no maximum.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    /// Refuses a request that arrives with this much time or less. Default: zero.
    #[must_use]
    pub fn min_timeout(mut self, min_timeout: Duration) -> Self {
        self.min_timeout = Some(Some(min_timeout));
        self
    }

    /// Calls the handler even for an expired request. With a zero `timeout`, the deadline and its
    /// headers are erased, and the handler runs to its end whatever the caller does.
    #[must_use]
    pub fn unchecked(mut self) -> Self {
        self.min_timeout = Some(None);
        self
    }

    /// Whether the caller's deadline counts. If not, its headers are stripped and only `timeout`
    /// applies. A tonic `Server` [still enforces](crate::guide::stacks#tonics-own-timer) `grpc-timeout`. Default: `true`.
    #[must_use]
    pub fn inherit(mut self, inherit: bool) -> Self {
        self.inherit = Some(inherit);
        self
    }

    /// Whether a handler that has started runs to its end, in a task of its own, when the time
    /// runs out or the caller goes. The caller is still answered on time, and the calls that the
    /// handler makes still obey the deadline. Default: `false`, which drops the handler.
    ///
    /// A queue between the receiver and the handler spares it too, and a queue in a client that the
    /// handler calls does not. A queue tells which it is by who asks for its readiness. axum's router
    /// and `HandleErrorLayer` do not pass that on, so below those, put an
    /// [`ErrorResponseLayer`](crate::ErrorResponseLayer) directly above the queue. A timeout, retry,
    /// hedge or breaker still drops the handler at the deadline.
    #[must_use]
    pub fn run_to_end(mut self, run_to_end: bool) -> Self {
        self.run_to_end = Some(run_to_end);
        self
    }

    /// Whether `timeout` covers the response body, as the caller's deadline always does.
    /// Default: `false`.
    #[must_use]
    pub fn timeout_body(mut self, timeout_body: bool) -> Self {
        self.timeout_body = Some(timeout_body);
        self
    }

    /// The status of a plain HTTP answer that says the caller's deadline ran out. Default: that of
    /// the caller's dialect, which is 498 for userver and otherwise 504.
    ///
    /// # Panics
    ///
    /// If `status` is not from 400 to 599, outside which no client looks for the marker.
    #[must_use]
    #[track_caller]
    pub fn expired_status(mut self, status: StatusCode) -> Self {
        assert!(
            status.is_client_error() || status.is_server_error(),
            "expired_status must be from 400 to 599, not {status}"
        );
        self.expired_status = Some(status);
        self
    }

    /// The priority of these requests. A caller can lower it with `x-request-priority`.
    /// Default: `Normal`.
    #[must_use]
    pub fn priority(mut self, priority: Priority) -> Self {
        self.priority = Some(priority);
        self
    }

    /// Whether a caller can also raise the priority. Use it only where every caller is your own.
    /// Default: `false`, which removes a header that asks for more.
    #[must_use]
    pub fn trust_priority(mut self, trust: bool) -> Self {
        self.trust_priority = Some(trust);
        self
    }

    /// These settings, with those of `layer` and then the defaults in the gaps.
    pub(super) fn resolve(&self, layer: &Self, route: Option<usize>) -> Resolved {
        let mut rule = Rule::capped(self.timeout.or(layer.timeout).unwrap_or_default());
        if let Some(min_timeout) = self.min_timeout.or(layer.min_timeout) {
            rule.min_timeout = min_timeout.map(nanos);
        }
        let timeout_body = self.timeout_body.or(layer.timeout_body).unwrap_or(false);
        rule.head_only = !timeout_body;
        Resolved {
            route,
            rule,
            inherit: self.inherit.or(layer.inherit).unwrap_or(true) && !rule.erases(),
            run_to_end: self.run_to_end.or(layer.run_to_end).unwrap_or(false) || rule.erases(),
            expired_status: self.expired_status.or(layer.expired_status),
            priority: self.priority.or(layer.priority),
            trust_priority: self.trust_priority.or(layer.trust_priority).unwrap_or(false),
        }
    }
}

/// The settings in force for one request.
#[derive(Clone, Debug)]
pub(super) struct Resolved {
    /// The number of the route that they are from.
    pub(super) route: Option<usize>,
    pub(super) rule: Rule,
    pub(super) inherit: bool,
    pub(super) run_to_end: bool,
    pub(super) expired_status: Option<StatusCode>,
    pub(super) priority: Option<Priority>,
    pub(super) trust_priority: bool,
}
