use std::{
    sync::Arc,
    task::{Context, Poll},
};

use tower_service::Service;

use super::{
    background::{Accepting, BackgroundFuture},
    future::ResponseFuture,
    gate::{Arrival, Key},
    layer::QueueLayer,
    place::Admission,
    route::Route,
    turn::{Hold, Terms, Turn},
};
use crate::{
    context::{current, ledger::Ledger, limit::Rule, observer},
    deadline::{earliest, error::Error, request::HasDeadline, sources::BoxError},
    kit::{
        call::Call,
        guard::{Guard, Mode},
        guarded::Guarded,
        notes::Notes,
        stack::Above,
    },
    policy::key::KeyOf,
    telemetry::site::Site,
    util::fill,
};

/// The service that [`QueueLayer`] makes.
///
/// It is always ready, so an idle clone holds no slot. A request waits for its slot, and then for
/// the inner service's readiness, in its response future.
#[derive(Clone, Debug)]
pub struct Queue<S, const BACKGROUND: bool = false, K = ()> {
    pub(super) inner: S,
    pub(super) layer: Arc<QueueLayer<BACKGROUND, K>>,
    /// See [`Above::is_server`].
    pub(super) is_server: bool,
}

impl<S, const BACKGROUND: bool, K> Queue<S, BACKGROUND, K> {
    inner_accessors!();

    #[inline]
    fn site(&self, request: &impl HasDeadline) -> Site {
        let QueueLayer { entry, label_routes, .. } = &*self.layer;
        if *label_routes { labelled(entry.site, request) } else { entry.site }
    }

    /// Fills in an empty `guard`, and says how the request comes to the gate.
    #[inline(always)]
    fn admit(&self, guard: &mut Guard, request: &mut impl HasDeadline) -> Result<Terms, Error> {
        let QueueLayer { entry, options, .. } = &*self.layer;
        let deadline = if options.observes {
            entry.observe(guard, request, None)?;
            // It judges by the deadline that a receiver would have set.
            let observed = Ledger::current().and_then(|it| it.observed()?.deadline);
            earliest(earliest(guard.limit.deadline, request.read_deadline()), observed)
        } else {
            entry.admit_to(guard, Rule::INHERIT, request, None)?;
            guard.limit.deadline
        };
        let arrival = Arrival {
            site: guard.limit.site,
            at: guard.limit.since,
            deadline: deadline.filter(|_| !BACKGROUND),
            priority: guard.scope.priority().unwrap_or_default(),
            is_background: BACKGROUND,
        };
        Ok(Terms { arrival, is_server: self.is_server, hold_for_body: options.hold_for_body })
    }

    /// A slot, or else a place in line.
    #[inline]
    fn enter<Req: HasDeadline>(&self, arrival: &Arrival, request: &Req) -> Result<Admission, Error>
    where
        K: KeyOf<Req>,
    {
        let QueueLayer { gate, options, key, key_header, .. } = &*self.layer;
        let by_header =
            |name| gate.keys.of(request.header_map().and_then(|headers| headers.get(name)));
        let key = key.key_of(request, &gate.keys).or_else(|| key_header.as_ref().map(by_header));
        let key = key.map(|hash| Key::new(hash).unwrap_or(Key::MAX));
        if gate.is_adaptive() {
            let route = Route::of(request);
            let id = (route != Route::default()).then(|| route.id());
            return Admission::enter(gate, arrival, id.map(|id| (id, &route as _)), key, options);
        }
        if key.is_none()
            && !options.observes
            && let Some(admission) = Admission::try_run(gate)
        {
            return Ok(admission);
        }
        Admission::enter(gate, arrival, None, key, options)
    }
}

/// `site`, with the route of `request` as a label.
fn labelled(site: Site, request: &impl HasDeadline) -> Site {
    let matched = request.target().matched.map(|it| it.1);
    matched
        .or_else(|| current::receiver_site()?.route_label())
        .map_or(site, |route| site.route(route))
}

impl<S, Req, K> Service<Req> for Queue<S, false, K>
where
    S: Service<Req, Error: Into<BoxError>> + Clone,
    Req: HasDeadline,
    K: KeyOf<Req>,
{
    type Response = S::Response;
    type Error = BoxError;
    type Future = ResponseFuture<S, Req>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.is_server |= Above::current().is_server;
        Poll::Ready(Ok(()))
    }

    #[inline]
    fn call(&mut self, mut request: Req) -> Self::Future {
        // Only the server's own queue lets a `run_to_end` request outlive its deadline. A client's must not,
        // even when the handler forwards the same request. Behind a `Buffer` there is no telling which this is.
        let runs_to_end = (self.is_server || !current::is_in_request())
            && Notes::read(&mut request, |notes| notes.runs_to_end) == Some(true);
        if self.layer.options.hold_for_body {
            // A response that came through here earlier has been discarded, and must not keep its slot.
            observer::offer(&self.layer.gate, None);
        }
        let mut future = ResponseFuture { turn: Guarded::empty(self.site(&request)), runs_to_end };
        future.turn.start(|guard, turn| {
            let terms = self.admit(guard, &mut request)?;
            match self.enter(&terms.arrival, &request)? {
                Admission::Run(slot) if !slot.yields => {
                    let Arrival { site, at, .. } = terms.arrival;
                    let (hold, _entered) =
                        (Hold::begin(slot, &terms, &mut request, at), guard.scope.entered());
                    let keep = |call| fill(turn, Some(Turn::running(hold, call)));
                    Call::start_as(terms.is_server, &mut self.inner, request, site, keep);
                }
                admission => {
                    let later = || Turn::later(admission, terms, self.inner.clone(), request);
                    fill(turn, Some(guard.scope.enter(later)));
                }
            }
            Ok::<_, Error>(())
        });
        future
    }
}

impl<S, Req, K> Service<Req> for Queue<S, true, K>
where
    S: Service<Req, Error: Into<BoxError>, Response: Default, Future: Send>
        + Clone
        + Send
        + 'static,
    Req: HasDeadline + Send + 'static,
    K: KeyOf<Req>,
{
    type Response = S::Response;
    type Error = BoxError;
    type Future = BackgroundFuture<S, Req>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, mut request: Req) -> Self::Future {
        let mut accepting = Guarded::empty(self.site(&request));
        accepting.start(|guard, work| {
            let terms = self.admit(guard, &mut request)?;
            let admission = self.enter(&terms.arrival, &request)?;
            request.set_deadline(None);
            let (service, on_failure) = (self.inner.clone(), self.layer.on_failure.clone());
            let start = || Accepting::start(admission, terms, service, request, on_failure);
            (*work, guard.mode) = (Some(guard.scope.enter(start)), Mode::UnpolledUnchecked);
            Ok::<_, Error>(())
        });
        BackgroundFuture::new(accepting)
    }
}

/// The requests that are running or waiting, as a share of the limit on concurrency.
impl<S, const BACKGROUND: bool, K> tower::load::Load for Queue<S, BACKGROUND, K> {
    type Metric = f64;

    fn load(&self) -> f64 {
        (self.layer.in_flight() + self.layer.depth()) as f64 / self.layer.limit() as f64
    }
}
