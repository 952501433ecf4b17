//! A client's configured layers, as one.

use std::{sync::Arc, time::Duration};

use tower_layer::Layer;

use super::{
    Config,
    call_policy::{CallPolicy, Target},
    client::{BreakerConfig, RetryConfig, TimeoutConfig},
    client_service::{ClientService, Routes},
    server::QueueConfig,
    service_config::ServiceConfig,
};
use crate::{
    breaker::CircuitBreakerLayer,
    context::shutdown::Shutdown,
    deadline::{error::Error, request::CallInfo},
    hedge::HedgeLayer,
    policy::{budget::Budget, preset::Preset},
    queue::QueueLayer,
    retry::RetryLayer,
    sender::SenderDeadlineLayer,
    timeout::TimeoutLayer,
    wire::switch::Switch,
};

/// How one protocol's layers are made.
pub(super) struct Presets {
    pub(super) retry: fn(&RetryConfig) -> RetryLayer,
    pub(super) hedge: Preset,
    pub(super) breaker: fn(&BreakerConfig) -> CircuitBreakerLayer,
}

impl Config {
    /// The layers of an HTTP client. Each call makes a stack with its own budgets and circuits.
    pub fn http_client(&self) -> ClientStack {
        self.client_stack(Presets {
            retry: RetryConfig::http,
            hedge: Preset::http(),
            breaker: BreakerConfig::http,
        })
    }

    /// The layers of a gRPC client. Each call makes a stack with its own budgets and circuits.
    pub fn grpc_client(&self) -> ClientStack {
        self.client_stack(Presets {
            retry: RetryConfig::grpc,
            hedge: Preset::grpc(),
            breaker: BreakerConfig::grpc,
        })
    }

    /// The layers of an OTLP exporter. Each call makes a stack with its own budgets and circuits.
    pub fn otlp_client(&self) -> ClientStack {
        self.client_stack(Presets {
            retry: RetryConfig::otlp,
            hedge: Preset::otlp(),
            breaker: BreakerConfig::grpc,
        })
    }

    fn client_stack(&self, presets: Presets) -> ClientStack {
        if self.queue.is_some() && self.client.queue.is_none() {
            tracing::warn!(
                "`queue` is for a server: give the client a `client.queue` table, or set that to false"
            );
        }
        let stack = ClientStack {
            retry: self.retry.as_ref().map(presets.retry),
            hedge: self.hedge.as_ref().map(|config| config.preset(presets.hedge.clone())),
            breaker: self.breaker.as_ref().map(presets.breaker),
            queue: self.client.queue.iter().flatten().map(QueueConfig::layer).next(),
            timeout: self.timeout.as_ref().map(TimeoutConfig::layer),
            sender: self.sender.layer(),
            shutdown: None,
            total_timeout: self.client.total_timeout,
            routes: Vec::new(),
            methods: Vec::new(),
            throttle: None,
            route_timeout: None,
            resend: (presets.retry)(&RetryConfig::default()).max_attempts(1),
        };
        let routes = self.client.routes.iter().flatten();
        routes
            .fold(stack, |stack, (target, route)| stack.route(target, route.policy(self, &presets)))
    }
}

/// A client's layers as one, outermost first. Replace a field to override the file.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ClientStack {
    /// The retry.
    pub retry: Option<RetryLayer>,
    /// The hedge.
    pub hedge: Option<HedgeLayer>,
    /// The circuit breaker.
    pub breaker: Option<CircuitBreakerLayer>,
    /// The queue, in which each attempt takes a slot.
    pub queue: Option<QueueLayer>,
    /// The timeout of each attempt.
    pub timeout: Option<TimeoutLayer<true, true>>,
    /// The sender.
    pub sender: SenderDeadlineLayer,
    pub(super) shutdown: Option<Shutdown>,
    pub(super) total_timeout: Option<Duration>,
    pub(super) routes: Vec<(Target, CallPolicy)>,
    /// Those of service configs.
    pub(super) methods: Vec<(Target, CallPolicy)>,
    /// That of the latest service config that has one. It is for all calls to the server.
    pub(super) throttle: Option<Arc<Budget>>,
    /// With [`on_timeout`](Self::on_timeout) and no `timeout`, the layer for routes that limit each attempt.
    pub(super) route_timeout: Option<TimeoutLayer<true, true>>,
    /// A retry with one attempt, which only sends again what no server has processed.
    pub(super) resend: RetryLayer,
}

impl ClientStack {
    /// See [`RetryLayer::shutdown`]. It applies whichever layers there are.
    #[must_use]
    pub fn shutdown(mut self, shutdown: &Shutdown) -> Self {
        self.shutdown = Some(shutdown.clone());
        self
    }

    /// See [`SenderDeadlineLayer::switch`].
    #[must_use]
    pub fn switch(mut self, switch: &Switch) -> Self {
        self.sender = self.sender.switch(switch);
        self
    }

    /// Calls `callback` once for each attempt that runs out of time, before its response or during
    /// the body. Call it after replacing any fields.
    #[must_use]
    pub fn on_timeout(
        mut self,
        callback: impl Fn(&Error, &CallInfo) + Send + Sync + 'static,
    ) -> Self {
        let callback = Arc::new(callback);
        let shared = callback.clone();
        self.sender = self.sender.on_timeout(move |error, call| shared(error, call));
        self.sender.calls_back_for_body_only = self.timeout.is_some();
        let calling_back = |layer: TimeoutLayer<true, true>| {
            layer.on_timeout(move |error, call| callback(error, call))
        };
        match self.timeout {
            Some(layer) => self.timeout = Some(calling_back(layer)),
            None => self.route_timeout = Some(calling_back(TimeoutConfig::default().layer())),
        }
        self
    }

    /// Limits each whole call: all attempts, the waits between them, and the response body. Default: zero,
    /// which is no limit.
    #[must_use]
    pub fn total_timeout(mut self, timeout: Duration) -> Self {
        self.total_timeout = Some(timeout);
        self
    }

    /// Gives some calls a policy of their own. `target` is a path such as `/pkg.Service/Method`, which
    /// covers everything under it, a destination such as `host` or `host:port` in lower case, or both
    /// joined.
    ///
    /// Only the most specific match applies: that with the longest path, and then that with a destination.
    /// What it leaves out comes from the client. A second policy for one target goes on top of the first.
    ///
    /// ```
    /// use std::time::Duration;
    /// use tower_deadline::{RetryLayer, config::{CallPolicy, Config}};
    ///
    /// let read = CallPolicy::new().total_timeout(Duration::from_millis(100)).retry(RetryLayer::grpc());
    /// let stack = Config::default().grpc_client().route("/shop.Stock/Get", read);
    /// ```
    ///
    /// # Panics
    ///
    /// If `target` is none of those.
    #[must_use]
    #[track_caller]
    pub fn route(mut self, target: &str, policy: CallPolicy) -> Self {
        match Target::parse(target) {
            Ok(target) => merge(&mut self.routes, target, policy),
            Err(fix) => panic!("{target:?} is not a path or a destination: {fix}"),
        }
        self
    }

    /// Gives each method that `config` names its policy. A [`route`](Self::route) that covers the call goes
    /// on top of that.
    #[must_use]
    pub fn service_config(mut self, config: &ServiceConfig) -> Self {
        self.throttle = config.throttle().or(self.throttle);
        config.policies().for_each(|(target, policy)| merge(&mut self.methods, target, policy));
        self
    }

    /// Takes over the state of the stack that it replaces.
    pub(super) fn succeed(&mut self, old: &Self) {
        fn each<L>(new: Option<&mut L>, old: Option<&L>, succeed: fn(&mut L, &L)) {
            new.zip(old).into_iter().for_each(|(new, old)| succeed(new, old));
        }
        fn own<L>(new: &mut Option<Option<L>>, old: &Option<Option<L>>, succeed: fn(&mut L, &L)) {
            each(new.iter_mut().flatten().next(), old.iter().flatten().next(), succeed);
        }

        each(self.retry.as_mut(), old.retry.as_ref(), RetryLayer::succeed);
        each(self.hedge.as_mut(), old.hedge.as_ref(), HedgeLayer::succeed);
        each(self.breaker.as_mut(), old.breaker.as_ref(), CircuitBreakerLayer::succeed);
        each(self.queue.as_mut(), old.queue.as_ref(), QueueLayer::succeed);
        each(self.timeout.as_mut(), old.timeout.as_ref(), TimeoutLayer::succeed);
        self.sender.succeed(&old.sender);
        Budget::succeed(&mut self.throttle, &old.throttle);
        let routes = self.routes.iter_mut().map(|it| (it, &old.routes));
        for ((target, new), old) in
            routes.chain(self.methods.iter_mut().map(|it| (it, &old.methods)))
        {
            if let Some((_, old)) = old.iter().find(|(known, _)| known == target) {
                own(&mut new.retry, &old.retry, RetryLayer::succeed);
                own(&mut new.hedge, &old.hedge, HedgeLayer::succeed);
                own(&mut new.breaker, &old.breaker, CircuitBreakerLayer::succeed);
            }
        }
    }
}

impl<S> Layer<S> for ClientStack {
    type Service = ClientService<S>;

    fn layer(&self, inner: S) -> Self::Service {
        ClientService::new(Arc::new(Arc::new(Routes::of(self)).into()), inner)
    }
}

fn merge(policies: &mut Vec<(Target, CallPolicy)>, target: Target, new: CallPolicy) {
    match policies.iter_mut().find(|(known, _)| *known == target) {
        Some((_, old)) => *old = new.or(std::mem::take(old)),
        None => policies.push((target, new)),
    }
}
