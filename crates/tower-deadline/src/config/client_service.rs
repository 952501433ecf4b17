//! The service that a client stack makes. Its name stays the same if the stack gains a layer.

use std::{
    cmp::Reverse,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use arc_swap::ArcSwap;
use tower_layer::Layer;
use tower_service::Service;

use super::{
    call_policy::{CallPolicy, Target},
    client::TimeoutConfig,
    client_stack::ClientStack,
    optional::Optional,
};
use crate::{
    breaker::{CircuitBreaker, CircuitBreakerLayer},
    context::scope::Scope,
    deadline::{priority::Priority, request::HasDeadline, sources::BoxError},
    hedge::{Hedge, HedgeLayer},
    queue::{Queue, QueueLayer},
    retry::{Retry, RetryLayer},
    sender::{SenderDeadline, SenderDeadlineLayer},
    timeout::{CountReadiness, Timeout, TimeoutLayer},
};

type Timed<S> = Optional<Timeout<CountReadiness<SenderDeadline<S>>, true>, SenderDeadline<S>>;
type Queued<S> = Optional<Queue<Timed<S>>, Timed<S>>;
type Repeated<S> = Retry<Hedge<Optional<CircuitBreaker<Queued<S>>, Queued<S>>>>;
type Client<S> = Optional<Timeout<Repeated<S>>, Repeated<S>>;

/// The layers of one policy, in a form from which a service is cheap to make.
#[derive(Debug)]
struct Layers {
    priority: Option<Priority>,
    total: Option<TimeoutLayer>,
    retry: Arc<RetryLayer>,
    hedge: Arc<HedgeLayer>,
    breaker: Option<Arc<CircuitBreakerLayer>>,
    queue: Option<Arc<QueueLayer>>,
    timeout: Option<TimeoutLayer<true, true>>,
    sender: Arc<SenderDeadlineLayer>,
}

impl Layers {
    fn of(stack: &ClientStack, policy: CallPolicy) -> Self {
        let repeats = stack.retry.is_some() || stack.hedge.is_some();
        let retry = policy.retry.unwrap_or_else(|| stack.retry.clone());
        let hedge = policy.hedge.unwrap_or_else(|| stack.hedge.clone());
        // These two decide the type of the request body, so an absent one is there with a single
        // attempt, which records and repeats nothing.
        let absent = (retry.is_none() && (hedge.is_some() || !repeats), hedge.is_none());
        let mut retry = retry.unwrap_or_else(|| stack.resend.clone());
        let mut hedge = hedge.unwrap_or_else(|| HedgeLayer::http().max_attempts(1));
        (retry.is_absent, hedge.is_absent) = absent;
        if let Some(throttle) = &stack.throttle {
            retry = retry.throttled(throttle, hedge.throttle(throttle));
        }
        if let Some(shutdown) = &stack.shutdown {
            retry = retry.shutdown(shutdown);
        }
        let total = policy.total_timeout.or(stack.total_timeout).filter(|it| !it.is_zero());
        let mut sender = stack.sender.clone();
        let timeout = match (stack.timeout.clone(), policy.attempt_timeout) {
            // Zero and unchecked together would erase the deadline, and the total timeout with it.
            (Some(layer), Some(Duration::ZERO)) => Some(layer.timeout(Duration::ZERO).checked()),
            (Some(layer), Some(limit)) => Some(layer.timeout(limit)),
            (None, Some(limit)) => {
                sender.calls_back_for_body_only |= stack.route_timeout.is_some();
                let layer =
                    stack.route_timeout.clone().unwrap_or_else(|| TimeoutConfig::default().layer());
                Some(layer.timeout(limit))
            }
            (layer, None) => layer,
        };
        Self {
            priority: policy.priority,
            total: total.map(|limit| TimeoutLayer::new(limit).name("total_timeout").total()),
            retry: retry.into(),
            hedge: hedge.into(),
            breaker: policy.breaker.unwrap_or_else(|| stack.breaker.clone()).map(Arc::new),
            queue: stack.queue.clone().map(Arc::new),
            timeout,
            sender: sender.into(),
        }
    }

    fn around<S>(&self, inner: S) -> Client<S> {
        let timed = Optional::new(self.timeout.as_ref(), self.sender.shared(inner), Layer::layer);
        let queued = Optional::new(self.queue.as_ref(), timed, QueueLayer::shared);
        let guarded = Optional::new(self.breaker.as_ref(), queued, |layer, inner| {
            CircuitBreaker::in_stack(inner, layer, self.total.is_some())
        });
        Optional::new(
            self.total.as_ref(),
            self.retry.shared(self.hedge.shared(guarded)),
            Layer::layer,
        )
    }
}

/// The layers for each call of one client.
#[derive(Debug)]
pub(super) struct Routes {
    // The most specific first.
    routes: Vec<Target>,
    methods: Vec<Target>,
    /// By route and then by method. The last of each is for the calls that match none.
    layers: Vec<Vec<Arc<Layers>>>,
}

impl Routes {
    pub(super) fn of(stack: &ClientStack) -> Self {
        let [(routes, by_route), (methods, by_method)] =
            [&stack.routes, &stack.methods].map(|all| {
                let mut all = all.clone();
                all.sort_by_cached_key(|(target, _)| Reverse(target.precedence()));
                let (targets, mut policies): (Vec<_>, Vec<_>) = all.into_iter().unzip();
                policies.push(CallPolicy::new());
                (targets, policies)
            });
        let row = |route: &CallPolicy| {
            by_method
                .iter()
                .map(|method| Arc::new(Layers::of(stack, route.clone().or(method.clone()))))
                .collect()
        };
        Self { routes, methods, layers: by_route.iter().map(row).collect() }
    }

    /// After a reload has replaced these, has those who wait for the circuit look again.
    pub(super) fn retire(&self) {
        self.others().breaker.iter().for_each(|it| it.wake_waiters());
    }

    /// Those of the client itself.
    fn others(&self) -> &Arc<Layers> {
        &self.layers[self.routes.len()][self.methods.len()]
    }

    fn find(&self, request: &impl HasDeadline) -> &Arc<Layers> {
        if self.routes.is_empty() && self.methods.is_empty() {
            return self.others();
        }
        let call = request.call_info();
        let first = |targets: &[Target]| targets.iter().take_while(|it| !it.covers(&call)).count();
        &self.layers[first(&self.routes)][first(&self.methods)]
    }
}

/// The service that a [`ClientStack`] makes, as in `GreeterClient<ClientService<Channel>>`. It takes an
/// `http::Request` with a [`Replayable`](crate::Replayable) body, and answers as a [`SenderDeadline`] does.
#[derive(Debug)]
pub struct ClientService<S> {
    inner: S,
    routes: Arc<ArcSwap<Routes>>,
    /// With `unready_when_open`, it waits for the client's own circuit.
    circuit: Option<CircuitBreaker<()>>,
    /// The stack that made the latest call, which serves until a call needs other layers.
    built: Option<Box<(Arc<Layers>, Client<S>)>>,
}

/// Clones are often made for a single call, so each builds its stack only when it needs one.
impl<S: Clone> Clone for ClientService<S> {
    fn clone(&self) -> Self {
        Self::new(self.routes.clone(), self.inner.clone())
    }
}

impl<S> ClientService<S> {
    pub(super) fn new(routes: Arc<ArcSwap<Routes>>, inner: S) -> Self {
        Self { inner, routes, circuit: None, built: None }
    }
}

impl<S: Clone, Req: HasDeadline> Service<Req> for ClientService<S>
where
    Client<S>: Service<Req, Error = BoxError>,
{
    type Response = <Client<S> as Service<Req>>::Response;
    type Error = BoxError;
    type Future = <Client<S> as Service<Req>>::Future;

    /// Each attempt waits for the inner service, under the request's deadline.
    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        let routes = self.routes.load();
        let Some(breaker) = routes.others().breaker.as_ref().filter(|it| it.is_unready_when_open())
        else {
            return Poll::Ready(Ok(()));
        };
        self.circuit.take_if(|it| !it.is_of(breaker));
        let circuit =
            self.circuit.get_or_insert_with(|| CircuitBreaker::in_stack((), breaker, false));
        let closed = circuit.poll_closed(cx);
        // A reload that came before the wait began has woken nobody.
        if closed.is_pending() && !Arc::ptr_eq(&routes, &self.routes.load()) {
            cx.waker().wake_by_ref();
        }
        closed
    }

    fn call(&mut self, request: Req) -> Self::Future {
        let routes = self.routes.load();
        let layers = routes.find(&request);
        self.built.take_if(|it| !Arc::ptr_eq(&it.0, layers));
        // The retry is always ready, and so is a timeout around it.
        let (_, client) = &mut **self
            .built
            .get_or_insert_with(|| Box::new((layers.clone(), layers.around(self.inner.clone()))));
        let Some(priority) = layers.priority else {
            return client.call(request);
        };
        let mut scope = Scope::prioritised(priority);
        let future = scope.enter(|| client.call(request));
        scope.finish();
        future
    }
}

impl<S: tower::load::Load> tower::load::Load for ClientService<S> {
    type Metric = S::Metric;

    fn load(&self) -> S::Metric {
        self.inner.load()
    }
}
