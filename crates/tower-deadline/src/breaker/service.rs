use std::{
    marker::PhantomData,
    pin::Pin,
    sync::{Arc, atomic::AtomicBool},
    task::{Context, Poll, ready},
};

use tokio::sync::futures::OwnedNotified;
use tower_service::Service;

use super::{
    circuit::Arrival,
    circuits::KEYS,
    future::{Counted, ResponseFuture},
    layer::CircuitBreakerLayer,
    pass::{Pass, Sight, UploadSight},
};
use crate::{
    context::{
        limit::{Limit, Rule},
        timer::Timer,
    },
    deadline::{clock::Moment, error::Error, request::HasDeadline, sources::BoxError},
    kit::{guarded::Guarded, notes::Notes, readiness::Readiness},
    policy::{classify::Classify, key::KeyOf, preset::Preset},
    telemetry::metric::Metric,
    util::fill,
};

/// The service that [`CircuitBreakerLayer`] makes.
#[derive(Debug)]
pub struct CircuitBreaker<S, C = Preset, K = ()> {
    inner: S,
    layer: Arc<CircuitBreakerLayer<C, K>>,
    /// Set when this service said it was ready though the inner one was not, in order to refuse.
    refusal: Option<Error>,
    readiness: Readiness,
    reopening: Option<Reopening>,
    has_sender: Arc<AtomicBool>,
    /// It is part of a client stack, which has already waited for the circuit, so an open one refuses.
    is_in_stack: bool,
    /// That stack has a limit on the whole call.
    has_total: bool,
}

impl<S, C, K> CircuitBreaker<S, C, K> {
    pub(super) fn new(inner: S, layer: Arc<CircuitBreakerLayer<C, K>>) -> Self {
        Self::sharing(inner, layer, Arc::default())
    }

    fn sharing(
        inner: S,
        layer: Arc<CircuitBreakerLayer<C, K>>,
        has_sender: Arc<AtomicBool>,
    ) -> Self {
        Self {
            inner,
            layer,
            refusal: None,
            readiness: Readiness::default(),
            reopening: None,
            has_sender,
            is_in_stack: false,
            has_total: false,
        }
    }

    inner_accessors!();

    /// Ready when the shared circuit would let a call through.
    fn poll_circuit(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let CircuitBreakerLayer { circuits, settings, .. } = &*self.layer;
        let refuses_until = || circuits.shared(|it| it.is_unready_until(settings, Moment::now()));
        while let Some(until) = refuses_until() {
            // The wait for a change begins before the look at the circuit, so that none is missed.
            let Some(Reopening { change, timer }) = &mut self.reopening else {
                let change = Box::pin(circuits.changes.clone().notified_owned());
                self.reopening = Some(Reopening { change, timer: Timer::default() });
                continue;
            };
            if change.as_mut().poll(cx).is_pending() {
                ready!(timer.poll(until, cx));
            }
            self.reopening = None;
        }
        self.reopening = None;
        Poll::Ready(())
    }
}

/// The wait of a service that is not ready because its circuit is open.
#[derive(Debug)]
struct Reopening {
    change: Pin<Box<OwnedNotified>>,
    timer: Timer,
}

impl<S: Clone, C, K> Clone for CircuitBreaker<S, C, K> {
    fn clone(&self) -> Self {
        let clone = Self::sharing(self.inner.clone(), self.layer.clone(), self.has_sender.clone());
        Self { is_in_stack: self.is_in_stack, has_total: self.has_total, ..clone }
    }
}

impl<S, C, K, Req> Service<Req> for CircuitBreaker<S, C, K>
where
    S: Service<Req, Error: Into<BoxError>>,
    C: Classify<Req, S::Response>,
    K: KeyOf<Req>,
    Req: HasDeadline,
{
    type Response = S::Response;
    type Error = BoxError;
    type Future = ResponseFuture<S::Future, C, K, Req>;

    /// Ready when the inner service is, or when the circuit is open: nobody should have to wait
    /// for a dead server in order to be refused. With `unready_when_open`, an open one is not ready.
    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.refusal = None;
        if self.layer.settings.observe_only {
            return self.inner.poll_ready(cx).map_err(Into::into);
        }
        if self.layer.settings.waits_when_open()
            && !self.is_in_stack
            && self.poll_circuit(cx).is_pending()
        {
            return self.readiness.poll::<BoxError>(Poll::Pending, cx);
        }
        let inner = self.inner.poll_ready(cx);
        if inner.is_pending() {
            let CircuitBreakerLayer { circuits, settings, .. } = &*self.layer;
            self.refusal = circuits.shared(|circuit| circuit.check(settings, Moment::now()).err());
        }
        self.readiness.poll(if self.refusal.is_some() { Poll::Ready(Ok(())) } else { inner }, cx)
    }

    fn call(&mut self, mut request: Req) -> Self::Future {
        let (layer, refusal) = (&self.layer, self.refusal.take());
        let (site, observes) = (layer.entry.site, layer.settings.observe_only);
        let mut future = ResponseFuture { inner: Guarded::empty(site) };
        future.inner.start(|guard, work| {
            match observes {
                true => layer.entry.observe(guard, &mut request, None)?,
                false => layer.entry.admit_to(guard, Rule::INHERIT, &mut request, None)?,
            }
            if refusal.is_none() {
                self.readiness.check(site)?;
            }
            let Limit { since: at, deadline, .. } = guard.limit;
            let key = match layer.per_destination {
                true => Some(KEYS.of(request.call_info().destination().unwrap_or_default())),
                false => layer.key.key_of(&request, &KEYS),
            };
            let (upload, is_resent, earlier_attempts) = Notes::read(&mut request, |it| {
                (it.upload.clone(), it.is_resent, it.earlier_attempts)
            })
            .unwrap_or_default();
            let upload = match upload {
                Some(upload) => UploadSight::Watched(upload),
                None if C::may_stream(&request) => UploadSight::Unseen,
                None => UploadSight::Whole,
            };
            let total = self.has_total.then(|| guard.scope.total()).flatten();
            let sight = Sight { upload, has_sender: self.has_sender.clone(), is_resent, total };
            let left = deadline.map(|it| it.remaining_at(at));
            let arrival = Arrival {
                at,
                left,
                destination: request.target().destination,
                is_resent,
                is_first_attempt: earlier_attempts == 0,
            };
            let permit = refusal
                .map_or_else(|| layer.circuits.admit(key, &arrival, &layer.settings, site), Err);
            let pass = match permit {
                Ok(permit) => {
                    Some(Pass::new(layer.circuits.clone(), layer.settings.clone(), permit, sight))
                }
                Err(_) if observes => {
                    site.count(Metric::ObservedRefused);
                    None
                }
                Err(error) => {
                    site.count(Metric::CircuitRefused);
                    return Err(error);
                }
            };
            if let Some(observer) = pass.as_ref().filter(|_| C::IS_PRESET).map(Arc::downgrade) {
                Notes::write(&mut request, |notes| notes.observers.push(observer));
            }
            let nature = layer.classifier.nature(&request);
            let (layer, _entered) = (layer.clone(), guard.scope.entered());
            let call = self.inner.call(request);
            fill(work, Some(Counted { call, nature, layer, pass, request: PhantomData }));
            Ok(())
        });
        future
    }
}

#[cfg(feature = "serde")]
impl<S> CircuitBreaker<S> {
    /// For a stack that has a sender, and waits for an open circuit by itself.
    pub(crate) fn in_stack(inner: S, layer: &Arc<CircuitBreakerLayer>, has_total: bool) -> Self {
        static YES: std::sync::LazyLock<Arc<AtomicBool>> =
            std::sync::LazyLock::new(|| Arc::new(true.into()));
        Self { is_in_stack: true, has_total, ..Self::sharing(inner, layer.clone(), YES.clone()) }
    }

    pub(crate) fn is_of(&self, layer: &Arc<CircuitBreakerLayer>) -> bool {
        Arc::ptr_eq(&self.layer, layer)
    }

    /// Ready when the circuit would let a call through, or at the current deadline.
    pub(crate) fn poll_closed(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        let circuit = self.poll_circuit(cx).map(Ok::<_, BoxError>);
        self.readiness.poll(circuit, cx)
    }
}
