use std::{borrow::Cow, sync::Arc, time::Duration};

use http::StatusCode;
use tower_layer::Layer;

use super::{
    route::{Resolved, RouteSettings},
    service::ReceiverDeadline,
};
use crate::{
    deadline::priority::Priority,
    kit::report::OnTimeout,
    kit::{detach::Detacher, entry::Entry},
    telemetry::log::ExpiryLog,
    wire::{
        dialect::{self, Dialect},
        path::PathPattern,
        responder::{Custom, answer_methods},
        switch::Switch,
    },
};

/// Runs a server's handlers under their callers' deadlines. See the [module](super) for an
/// example.
#[derive(Clone, Debug)]
pub struct ReceiverDeadlineLayer {
    pub(super) entry: Entry,
    settings: RouteSettings,
    /// Longest path first.
    pub(super) routes: Vec<(PathPattern, RouteSettings)>,
    /// What the two above come to, for each route and then for the rest. Empty until it is [settled](Self::settled).
    resolved: Vec<Resolved>,
    pub(super) dialects: Cow<'static, [Dialect]>,
    pub(super) strict: bool,
    pub(super) switch: Option<Switch>,
    pub(super) detacher: Detacher,
    pub(super) on_timeout: Option<OnTimeout>,
    pub(super) custom: Option<Arc<Custom>>,
    pub(super) log: Arc<ExpiryLog>,
    pub(super) observe_only: bool,
    pub(super) label_routes: bool,
}

impl ReceiverDeadlineLayer {
    /// A layer that obeys the caller's deadline in any dialect, and has no limit of its own.
    pub fn new() -> Self {
        Self {
            entry: Entry::new("receiver"),
            settings: RouteSettings::new(),
            routes: Vec::new(),
            resolved: Vec::new(),
            dialects: Cow::Borrowed(&dialect::BUILT_IN),
            strict: false,
            switch: None,
            detacher: Detacher::new(),
            on_timeout: None,
            custom: None,
            log: Arc::default(),
            observe_only: false,
            label_routes: false,
        }
    }

    /// Allows each request at most this long until its response head. Default: zero, which means
    /// no maximum.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.settings = self.settings.timeout(timeout);
        self
    }

    /// Refuses a request that arrives with this much time or less. Default: zero.
    #[must_use]
    pub fn min_timeout(mut self, min_timeout: Duration) -> Self {
        self.settings = self.settings.min_timeout(min_timeout);
        self
    }

    /// Skips the check on arrival. With a zero `timeout` it erases the deadline. See
    /// [`RouteSettings::unchecked`].
    #[must_use]
    pub fn unchecked(mut self) -> Self {
        self.settings = self.settings.unchecked();
        self
    }

    /// Whether the caller's deadline counts. See [`RouteSettings::inherit`].
    #[must_use]
    pub fn inherit(mut self, inherit: bool) -> Self {
        self.settings = self.settings.inherit(inherit);
        self
    }

    /// Whether a handler outlives its deadline. See [`RouteSettings::run_to_end`].
    #[must_use]
    pub fn run_to_end(mut self, run_to_end: bool) -> Self {
        self.settings = self.settings.run_to_end(run_to_end);
        self
    }

    /// Whether `timeout` covers the response body. See [`RouteSettings::timeout_body`].
    #[must_use]
    pub fn timeout_body(mut self, timeout_body: bool) -> Self {
        self.settings = self.settings.timeout_body(timeout_body);
        self
    }

    /// The HTTP status of the expired answer. See [`RouteSettings::expired_status`].
    ///
    /// # Panics
    ///
    /// If `status` is not from 400 to 599.
    #[must_use]
    #[track_caller]
    pub fn expired_status(mut self, status: StatusCode) -> Self {
        self.settings = self.settings.expired_status(status);
        self
    }

    /// The priority of requests. See [`RouteSettings::priority`].
    #[must_use]
    pub fn priority(mut self, priority: Priority) -> Self {
        self.settings = self.settings.priority(priority);
        self
    }

    /// Whether a caller can raise its priority. See [`RouteSettings::trust_priority`].
    #[must_use]
    pub fn trust_priority(mut self, trust: bool) -> Self {
        self.settings = self.settings.trust_priority(trust);
        self
    }

    #[cfg(feature = "serde")]
    pub(crate) fn settings(mut self, settings: RouteSettings) -> Self {
        self.settings = settings;
        self
    }

    /// Uses `settings` for `path` and everything under it: `/reports` covers `/reports/2024` but
    /// not `/reports-old`, and `/package.Service` covers all its methods. A segment written as
    /// `{name}` stands for any. The longest match wins, and then the first to spell a segment out.
    ///
    /// The path is the one that this layer sees, so inside axum's `nest` it lacks the prefix. A path that
    /// climbs out again with `..`, in any spelling, is not covered.
    ///
    /// # Panics
    ///
    /// If `path` does not start with `/`, or has a query or any other kind of wildcard.
    #[must_use]
    #[track_caller]
    pub fn route(mut self, path: &str, settings: RouteSettings) -> Self {
        let path = PathPattern::new(path);
        let at = self.routes.partition_point(|(other, _)| other.precedence() > path.precedence());
        self.routes.insert(at, (path, settings));
        self
    }

    /// Reads only these dialects. Default: all that are built in.
    #[must_use]
    pub fn dialects(mut self, dialects: impl IntoIterator<Item = Dialect>) -> Self {
        self.dialects = dialects.into_iter().collect();
        self
    }

    /// Reads one more dialect, such as a [`Dialect::Custom`] header.
    #[must_use]
    pub fn also_dialect(mut self, dialect: Dialect) -> Self {
        self.dialects.to_mut().push(dialect);
        self
    }

    /// Whether a malformed deadline header is refused, with HTTP 400, gRPC status 13 or Connect's
    /// `invalid_argument`. Default: `false`, which counts it, logs it and ignores it.
    #[must_use]
    pub fn strict(mut self, strict: bool) -> Self {
        self.strict = strict;
        self
    }

    /// How many handlers may be detached at once, under erase or `run_to_end`. More are refused as
    /// `Overloaded`. Default: 10,000.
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

    /// Ignores and strips deadline headers while `switch` is off.
    #[must_use]
    pub fn switch(mut self, switch: &Switch) -> Self {
        self.switch = Some(switch.clone());
        self
    }

    /// Whether the layer only counts and logs the requests that it would have refused or cut short. The service
    /// then runs as it would without the layer, with no deadline. Errors from below are still answered, and a
    /// [`shutdown`](Self::shutdown) still works. See [rolling it out](crate::guide::rolling_out). Default: `false`.
    #[must_use]
    pub fn observe_only(mut self, observe_only: bool) -> Self {
        self.observe_only = observe_only;
        self
    }

    label_routes_method!();
    answer_methods!();
    on_timeout_method!();
    shutdown_method!();
    name_method!("receiver");

    /// The layer as its services have it.
    pub(crate) fn settled(mut self) -> Arc<Self> {
        let routes = self.routes.iter().enumerate().map(|(index, it)| (&it.1, Some(index)));
        let all = routes.chain([(&self.settings, None)]);
        self.resolved = all.map(|(own, route)| own.resolve(&self.settings, route)).collect();
        Arc::new(self)
    }

    #[inline]
    pub(super) fn settings_for<'a>(&self, path: impl Fn() -> &'a str) -> &Resolved {
        let route = self.routes.iter().position(|(route, _)| route.covers(path()));
        &self.resolved[route.unwrap_or(self.routes.len())]
    }
}

impl Default for ReceiverDeadlineLayer {
    fn default() -> Self {
        Self::new()
    }
}

impl<S> Layer<S> for ReceiverDeadlineLayer {
    type Service = ReceiverDeadline<S>;

    fn layer(&self, inner: S) -> ReceiverDeadline<S> {
        ReceiverDeadline { inner, layer: self.clone().settled() }
    }
}

#[cfg(feature = "serde")]
impl ReceiverDeadlineLayer {
    /// Takes over the state of the layer that it replaces.
    pub(crate) fn succeed(&mut self, old: &Self) {
        self.detacher.succeed(&old.detacher);
        self.log = old.log.clone();
    }

    /// Like `layer`, with no copy of the settings.
    pub(crate) fn shared<S>(self: &Arc<Self>, inner: S) -> ReceiverDeadline<S> {
        ReceiverDeadline { inner, layer: self.clone() }
    }
}
