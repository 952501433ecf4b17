//! The configured layers, in the recommended order.

use std::sync::Arc;

use tower_layer::Layer;

use super::{
    Config,
    client::{BreakerConfig, RetryConfig, TimeoutConfig},
    optional::Optional,
    server::QueueConfig,
    service::{ClientService, ServerService},
};
use crate::{
    breaker::CircuitBreakerLayer,
    context::shutdown::Shutdown,
    deadline::{error::Error, request::CallInfo},
    hedge::HedgeLayer,
    policy::preset::Preset,
    queue::QueueLayer,
    receiver::ReceiverDeadlineLayer,
    retry::RetryLayer,
    sender::SenderDeadlineLayer,
    timeout::TimeoutLayer,
    wire::switch::Switch,
};

impl Config {
    /// The receiver, and the queue if there is one.
    pub fn server(&self) -> ServerStack {
        ServerStack {
            receiver: self.receiver.layer(),
            queue: self.queue.as_ref().map(QueueConfig::layer),
        }
    }

    /// The layers of an HTTP client. Each call makes a stack with its own budgets and circuits.
    pub fn http_client(&self) -> ClientStack {
        self.client(RetryConfig::http, Preset::http(), BreakerConfig::http)
    }

    /// The layers of a gRPC client. Each call makes a stack with its own budgets and circuits.
    pub fn grpc_client(&self) -> ClientStack {
        self.client(RetryConfig::grpc, Preset::grpc(), BreakerConfig::grpc)
    }

    /// The layers of an OTLP exporter. Each call makes a stack with its own budgets and circuits.
    pub fn otlp_client(&self) -> ClientStack {
        self.client(RetryConfig::otlp, Preset::otlp(), BreakerConfig::grpc)
    }

    fn client(
        &self,
        retry: fn(&RetryConfig) -> RetryLayer,
        hedge: Preset,
        breaker: fn(&BreakerConfig) -> CircuitBreakerLayer,
    ) -> ClientStack {
        ClientStack {
            retry: self.retry.as_ref().map(retry),
            hedge: self.hedge.as_ref().map(|config| config.preset(hedge)),
            breaker: self.breaker.as_ref().map(breaker),
            timeout: self.timeout.as_ref().map(TimeoutConfig::layer),
            sender: self.sender.layer(),
            shutdown: None,
        }
    }
}

/// A server's layers as one, outermost first. Replace a field to override the file.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ServerStack {
    /// The receiver.
    pub receiver: ReceiverDeadlineLayer,
    /// The queue.
    pub queue: Option<QueueLayer>,
}

impl ServerStack {
    /// See [`ReceiverDeadlineLayer::shutdown`].
    #[must_use]
    pub fn shutdown(mut self, shutdown: &Shutdown) -> Self {
        self.receiver = self.receiver.shutdown(shutdown);
        self
    }

    /// See [`ReceiverDeadlineLayer::switch`].
    #[must_use]
    pub fn switch(mut self, switch: &Switch) -> Self {
        self.receiver = self.receiver.switch(switch);
        self
    }

    /// See [`ReceiverDeadlineLayer::on_timeout`].
    #[must_use]
    pub fn on_timeout(
        mut self,
        callback: impl Fn(&Error, &CallInfo) + Send + Sync + 'static,
    ) -> Self {
        self.receiver = self.receiver.on_timeout(callback);
        self
    }
}

impl<S> Layer<S> for ServerStack {
    type Service = ServerService<S>;

    fn layer(&self, inner: S) -> Self::Service {
        ServerService(self.receiver.layer(Optional::new(self.queue.as_ref(), inner)))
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
    /// The timeout of each attempt.
    pub timeout: Option<TimeoutLayer<true, true>>,
    /// The sender.
    pub sender: SenderDeadlineLayer,
    shutdown: Option<Shutdown>,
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
        self.timeout =
            self.timeout.map(|it| it.on_timeout(move |error, call| callback(error, call)));
        self
    }
}

impl<S> Layer<S> for ClientStack {
    type Service = ClientService<S>;

    fn layer(&self, inner: S) -> Self::Service {
        // These two decide the type of the request body, so an absent one is there with a single
        // attempt, which records and repeats nothing.
        let mut hedge = self.hedge.clone().unwrap_or_else(|| HedgeLayer::http().max_attempts(1));
        let mut retry = self.retry.clone().unwrap_or_else(|| RetryLayer::http().max_attempts(1));
        (retry.is_absent, hedge.is_absent) = (self.retry.is_none(), self.hedge.is_none());
        if let Some(shutdown) = &self.shutdown {
            retry = retry.shutdown(shutdown);
        }
        let timed = Optional::new(self.timeout.as_ref(), self.sender.layer(inner));
        ClientService(retry.layer(hedge.layer(Optional::new(self.breaker.as_ref(), timed))))
    }
}
