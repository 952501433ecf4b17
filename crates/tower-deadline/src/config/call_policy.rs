//! Settings for some of a client's calls.

use std::time::Duration;

use http::uri::Authority;

use crate::{
    breaker::CircuitBreakerLayer,
    deadline::{priority::Priority, request::CallInfo},
    hedge::HedgeLayer,
    retry::RetryLayer,
    wire::path::PathPattern,
};

/// What some calls do differently from the rest of their client. See
/// [`ClientStack::route`](super::ClientStack::route).
#[derive(Clone, Debug, Default)]
pub struct CallPolicy {
    pub(super) total_timeout: Option<Duration>,
    pub(super) attempt_timeout: Option<Duration>,
    pub(super) priority: Option<Priority>,
    // `Some(None)` is no such layer, and `None` is the client's.
    pub(super) retry: Option<Option<RetryLayer>>,
    pub(super) hedge: Option<Option<HedgeLayer>>,
    pub(super) breaker: Option<Option<CircuitBreakerLayer>>,
}

impl CallPolicy {
    /// Takes everything from the client.
    pub fn new() -> Self {
        Self::default()
    }

    /// Limits the whole call: all attempts, the waits between them, and the response body. Zero is no
    /// limit.
    #[must_use]
    pub fn total_timeout(mut self, timeout: Duration) -> Self {
        self.total_timeout = Some(timeout);
        self
    }

    /// Limits each attempt, in place of the client's timeout. Zero is no limit.
    #[must_use]
    pub fn attempt_timeout(mut self, timeout: Duration) -> Self {
        self.attempt_timeout = Some(timeout);
        self
    }

    /// Gives the calls this priority, in place of the current one.
    #[must_use]
    pub fn priority(mut self, priority: Priority) -> Self {
        self.priority = Some(priority);
        self
    }

    /// Retries with this layer, and does not hedge.
    #[must_use]
    pub fn retry(self, retry: RetryLayer) -> Self {
        Self { retry: Some(Some(retry)), hedge: Some(None), ..self }
    }

    /// Hedges with this layer, and does not retry.
    #[must_use]
    pub fn hedge(self, hedge: HedgeLayer) -> Self {
        Self { retry: Some(None), hedge: Some(Some(hedge)), ..self }
    }

    /// Neither retries nor hedges. If the client does either, a request that no server has processed is
    /// still sent again.
    #[must_use]
    pub fn no_retry(self) -> Self {
        Self { retry: Some(None), hedge: Some(None), ..self }
    }

    /// Gives the calls this breaker in place of the client's.
    #[must_use]
    pub fn breaker(self, breaker: CircuitBreakerLayer) -> Self {
        Self { breaker: Some(Some(breaker)), ..self }
    }

    /// Leaves the calls out of the client's breaker.
    #[must_use]
    pub fn no_breaker(self) -> Self {
        Self { breaker: Some(None), ..self }
    }

    /// These settings, with those of `base` for what is left out.
    pub(super) fn or(self, base: Self) -> Self {
        Self {
            total_timeout: self.total_timeout.or(base.total_timeout),
            attempt_timeout: self.attempt_timeout.or(base.attempt_timeout),
            priority: self.priority.or(base.priority),
            retry: self.retry.or(base.retry),
            hedge: self.hedge.or(base.hedge),
            breaker: self.breaker.or(base.breaker),
        }
    }
}

/// The calls that a policy is for: a path, a destination, or a path at a destination.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Target {
    destination: Option<Authority>,
    path: PathPattern,
}

impl Target {
    pub(super) fn parse(text: &str) -> Result<Self, &'static str> {
        const MEND: &str = "write /path, host, host:port or host:port/path";
        let (host, path) = text.find('/').map_or((text, "/"), |at| text.split_at(at));
        let destination = match host.parse::<Authority>() {
            _ if text.starts_with('/') => None,
            // A gRPC service or method with its slash left out would otherwise pass for a host.
            _ if host.contains(char::is_uppercase) => {
                return Err("start a path with /, and write a host in lower case");
            }
            Ok(it)
                if !host.contains(['@', '*']) && (it.host() == host || it.port_u16().is_some()) =>
            {
                Some(it)
            }
            _ => return Err(MEND),
        };
        Ok(Self { destination, path: PathPattern::parse(path)? })
    }

    pub(super) fn covers(&self, call: &CallInfo) -> bool {
        let is_there = |wanted: &Authority| {
            let (host, port) = call.host_and_port();
            host.is_some_and(|host| host.eq_ignore_ascii_case(wanted.host()))
                && wanted.port_u16().is_none_or(|wanted| Some(wanted) == port)
        };
        self.path.covers(call.path()) && self.destination.as_ref().is_none_or(is_there)
    }

    /// Of two targets that cover a call, the greater applies.
    pub(super) fn precedence(&self) -> impl Ord + use<> {
        (self.path.precedence(), self.destination.as_ref().map(|it| it.port().is_some()))
    }
}
