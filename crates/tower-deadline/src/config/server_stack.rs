//! A server's configured layers, and the service that they make.

use std::{
    sync::Arc,
    task::{Context, Poll},
};

use arc_swap::ArcSwap;
use bytes::Bytes;
use http::StatusCode;
use tower_layer::Layer;
use tower_service::Service;

use super::{Config, optional::Optional, server::QueueConfig};
use crate::{
    context::shutdown::Shutdown,
    deadline::{error::Error, request::CallInfo},
    queue::{Queue, QueueLayer},
    receiver::{ReceiverDeadline, ReceiverDeadlineLayer},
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

    /// See [`ReceiverDeadlineLayer::error_body`].
    ///
    /// # Panics
    ///
    /// If `content_type` cannot be a header's value.
    #[must_use]
    #[track_caller]
    pub fn error_body<B: Into<Bytes>>(
        mut self,
        content_type: &str,
        body: impl Fn(StatusCode, &str) -> B + Send + Sync + 'static,
    ) -> Self {
        self.receiver = self.receiver.error_body(content_type, body);
        self
    }

    /// Takes over the state of the stack that it replaces.
    pub(super) fn succeed(&mut self, old: &Self) {
        self.receiver.succeed(&old.receiver);
        if let (Some(new), Some(old)) = (&mut self.queue, &old.queue) {
            new.succeed(old);
        }
    }
}

impl<S> Layer<S> for ServerStack {
    type Service = ServerService<S>;

    fn layer(&self, inner: S) -> Self::Service {
        ServerService { server: ServerLayers::of(self).around(inner), live: None }
    }
}

/// A stack, in a form from which a service is cheap to make.
#[derive(Debug)]
pub(super) struct ServerLayers {
    receiver: Arc<ReceiverDeadlineLayer>,
    queue: Option<Arc<QueueLayer>>,
}

impl ServerLayers {
    pub(super) fn of(stack: &ServerStack) -> Self {
        Self {
            receiver: stack.receiver.clone().settled(),
            queue: stack.queue.clone().map(Arc::new),
        }
    }

    fn around<S>(&self, inner: S) -> Server<S> {
        self.receiver.shared(Optional::new(self.queue.as_ref(), inner, QueueLayer::shared))
    }
}

type Server<S> = ReceiverDeadline<Optional<Queue<S>, S>>;

/// The service that a [`ServerStack`] makes. It takes and answers what a [`ReceiverDeadline`] does.
#[derive(Clone, Debug)]
pub struct ServerService<S> {
    server: Server<S>,
    /// If it can be reloaded: the latest layers, and those that `server` was made of.
    live: Option<(Arc<ArcSwap<ServerLayers>>, Arc<ServerLayers>)>,
}

impl<S> ServerService<S> {
    pub(super) fn live(latest: &Arc<ArcSwap<ServerLayers>>, inner: S) -> Self {
        let layers = latest.load_full();
        Self { server: layers.around(inner), live: Some((latest.clone(), layers)) }
    }
}

impl<S: Clone, Req> Service<Req> for ServerService<S>
where
    Server<S>: Service<Req>,
{
    type Response = <Server<S> as Service<Req>>::Response;
    type Error = <Server<S> as Service<Req>>::Error;
    type Future = <Server<S> as Service<Req>>::Future;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        if let Some((latest, used)) = &self.live
            && !Arc::ptr_eq(&latest.load(), used)
        {
            *self = Self::live(latest, self.server.get_ref().inner(Queue::get_ref).clone());
        }
        self.server.poll_ready(cx)
    }

    fn call(&mut self, request: Req) -> Self::Future {
        self.server.call(request)
    }
}

#[cfg(feature = "tonic")]
impl<S: tonic::server::NamedService> tonic::server::NamedService for ServerService<S> {
    const NAME: &'static str = S::NAME;
}
