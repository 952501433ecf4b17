//! The services that the stacks make. Their names stay the same if a stack gains a layer.

use std::task::{Context, Poll};

use tower_service::Service;

use super::optional::Optional;
use crate::{
    breaker::CircuitBreaker,
    hedge::Hedge,
    queue::Queue,
    receiver::ReceiverDeadline,
    retry::Retry,
    sender::SenderDeadline,
    timeout::{CountReadiness, Timeout},
};

type Server<S> = ReceiverDeadline<Optional<Queue<S>, S>>;
type Timed<S> = Optional<Timeout<CountReadiness<SenderDeadline<S>>, true>, SenderDeadline<S>>;
type Client<S> = Retry<Hedge<Optional<CircuitBreaker<Timed<S>>, Timed<S>>>>;

/// The service that a [`ServerStack`](super::ServerStack) makes. It takes and answers what a
/// [`ReceiverDeadline`] does.
#[derive(Clone, Debug)]
pub struct ServerService<S>(pub(super) Server<S>);

/// The service that a [`ClientStack`](super::ClientStack) makes, as in
/// `GreeterClient<ClientService<Channel>>`. It takes an `http::Request` with a
/// [`Replayable`](crate::Replayable) body, and answers as a [`SenderDeadline`] does.
#[derive(Clone, Debug)]
pub struct ClientService<S>(pub(super) Client<S>);

macro_rules! delegate {
    ($name:ident, $inner:ident) => {
        impl<S, Req> Service<Req> for $name<S>
        where
            $inner<S>: Service<Req>,
        {
            type Response = <$inner<S> as Service<Req>>::Response;
            type Error = <$inner<S> as Service<Req>>::Error;
            type Future = <$inner<S> as Service<Req>>::Future;

            fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
                self.0.poll_ready(cx)
            }

            fn call(&mut self, request: Req) -> Self::Future {
                self.0.call(request)
            }
        }
    };
}

delegate!(ServerService, Server);
delegate!(ClientService, Client);

#[cfg(feature = "tonic")]
impl<S: tonic::server::NamedService> tonic::server::NamedService for ServerService<S> {
    const NAME: &'static str = S::NAME;
}
