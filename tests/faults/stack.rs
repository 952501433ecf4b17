//! A random stack, with a watcher below each layer.

use std::convert::Infallible;

use fastrand::Rng;
use futures_util::{FutureExt, future::join_all};
use http::{Request, Response};
use http_body_util::BodyExt;
use tower::{Layer, ServiceExt, service_fn, util::BoxCloneSyncService};
use tower_deadline::*;

use crate::{backend::Backend, faults::Faults, kind::Kind, ms, shutdowns::Handle, watch};

pub type Boxed = BoxCloneSyncService<Request<String>, Response<String>, BoxError>;

pub struct Stack {
    pub service: Boxed,
    /// Outermost first.
    pub layers: Vec<Kind>,
    /// The outermost layer ends a call at its deadline.
    pub keeps_time: bool,
    pub faults: Faults,
    /// The ones that the layers use.
    pub handles: Vec<Handle>,
    /// The one that each layer uses.
    pub handle_of_layer: Vec<usize>,
    queues: Vec<QueueLayer>,
    breakers: Vec<CircuitBreakerLayer>,
}

impl Stack {
    pub fn random(random: &mut Rng, faults: &Faults) -> Self {
        let layers: Vec<_> = (0..random.usize(1..=6)).map(|_| Kind::random(random)).collect();
        let count = random.usize(1..=layers.len().min(3));
        let handles: Vec<_> = (0..count).map(|_| Handle::default()).collect();
        let mut handle_of_layer: Vec<_> = (0..layers.len()).map(|depth| depth % count).collect();
        random.shuffle(&mut handle_of_layer);

        let backend = Boxed::new(Backend::new(faults.clone()));
        let mut stack = Self {
            service: watch::backend(backend, &layers, &handles, faults),
            keeps_time: !matches!(layers[0], Kind::Erase { .. }),
            layers: layers.clone(),
            faults: faults.clone(),
            handles,
            handle_of_layer,
            queues: Vec::new(),
            breakers: Vec::new(),
        };
        for (depth, kind) in layers.into_iter().enumerate().rev() {
            if depth == 0 {
                stack.service = watch::shared_calls(stack.service, &stack.handles, faults);
            }
            let shutdown = stack.handles[stack.handle_of_layer[depth]].shutdown.clone();
            // The outermost layer takes the wait for readiness under the deadline.
            stack.service = stack.wrap(kind, depth == 0 || random.bool(), &shutdown);
            if depth > 0 {
                stack.service = foreign(stack.service, random);
            }
        }
        if matches!(stack.layers[0], Kind::Sender { .. } | Kind::Breaker { .. }) {
            stack.service =
                Boxed::new(TimeoutLayer::new(ms(0)).count_readiness(true).layer(stack.service));
        }
        stack
    }

    fn wrap(&mut self, kind: Kind, flag: bool, shutdown: &Shutdown) -> Boxed {
        let inner = |limit| watch::inner(self.service.clone(), kind, limit, &self.faults);
        let any = usize::MAX;
        match kind {
            Kind::Receiver { timeout, run_to_end } => {
                let layer = ReceiverDeadlineLayer::new()
                    .timeout(ms(timeout))
                    .run_to_end(run_to_end)
                    .trust_priority(flag)
                    .shutdown(shutdown);
                Boxed::new(
                    layer
                        .layer(inner(any))
                        .map_err(|never: Infallible| match never {})
                        .map_result(unwrap_body),
                )
            }
            Kind::Sender { keep } => {
                let layer = SenderDeadlineLayer::new()
                    .dialect(Dialect::Grpc)
                    .keep_connection(ms(keep))
                    .shutdown(shutdown);
                Boxed::new(layer.layer(inner(any)).map_result(unwrap_body))
            }
            Kind::Timeout { timeout, min, reserve, head_only } => {
                let layer = TimeoutLayer::new(ms(timeout))
                    .min_timeout(ms(min))
                    .reserve(ms(reserve))
                    .timeout_body(!head_only);
                Boxed::new(layer.count_readiness(flag).shutdown(shutdown).layer(inner(any)))
            }
            Kind::Unchecked { timeout } => Boxed::new(
                TimeoutLayer::new(ms(timeout))
                    .unchecked()
                    .count_readiness(flag)
                    .shutdown(shutdown)
                    .layer(inner(any)),
            ),
            Kind::Erase { limit } => Boxed::new(
                TimeoutLayer::erase().max_detached(limit).shutdown(shutdown).layer(inner(limit)),
            ),
            Kind::Queue {
                slots,
                capacity,
                blocked,
                newest_first,
                background,
                adaptive,
                keys,
                hold,
            } => {
                let layer = match adaptive {
                    true => QueueLayer::adaptive().max_concurrency(slots).capacity(capacity),
                    false => QueueLayer::new(slots, capacity),
                };
                let mut layer =
                    layer.fail_fast(blocked == 0).max_blocked(blocked).hold_for_body(hold);
                if keys > 0 {
                    layer = layer.fair_by_header("x-tenant".parse().unwrap()).max_keys(keys);
                }
                let (layer, inner, faults) = (
                    layer.newest_first(newest_first).shutdown(shutdown),
                    inner(slots),
                    self.faults.clone(),
                );
                self.queues.push(layer.clone());
                let queue = match background {
                    true => Boxed::new(layer.clone().background(drop).layer(inner)),
                    false => Boxed::new(layer.layer(inner)),
                };
                Boxed::new(queue.map_future(move |call| {
                    faults
                        .check(layer.depth() <= capacity + blocked, "a queue grew past its limit");
                    // An adaptive queue rests a slot after a refusal, but never the last.
                    faults.check(
                        layer.depth() == 0 || layer.in_flight() >= if adaptive { 1 } else { slots },
                        "a slot idles while someone waits",
                    );
                    call
                }))
            }
            Kind::Batch { size, flush, in_flight, eager, splits } => {
                let (inner, faults) = (self.service.clone(), self.faults.clone());
                let each = service_fn(move |batch: Batch<Request<String>>| {
                    faults.check((1..=size).contains(&batch.len()), "a batch had the wrong size");
                    faults.check(
                        !batch.iter().filter_map(|it| it.deadline()).any(Deadline::is_expired),
                        "an expired member was sent",
                    );
                    if splits && batch.len() > 2 {
                        return std::future::ready(Err("too large".into())).left_future();
                    }
                    let deadline = batch.deadline();
                    let calls = batch.into_iter().map(|mut request| {
                        request.set_deadline(deadline);
                        inner.clone().oneshot(request)
                    });
                    join_all(calls)
                        .map(|results| Ok(BatchResponse::results(results)))
                        .right_future()
                });
                let layer = BatchLayer::new(size, ms(flush))
                    .flush_margin(ms(5))
                    .max_in_flight(in_flight)
                    .max_waiting(20)
                    .bytes(|it: &Request<String>| it.body().len())
                    .max_bytes(25)
                    .max_held_bytes(100)
                    .flush_when_idle(eager)
                    .split_on(|error| error.to_string() == "too large");
                let each = watch::inner(each, kind, in_flight, &self.faults);
                Boxed::new(layer.shutdown(shutdown).layer(each))
            }
            Kind::Retry { attempts, later, fetch } => {
                let layer = RetryLayer::http()
                    .max_attempts(attempts)
                    .initial_interval(ms(10))
                    .later_attempt_timeout(ms(later))
                    .rule(move |attempt| match attempt.status() {
                        Some(http::StatusCode::SERVICE_UNAVAILABLE) if fetch > 0 => {
                            retry::Decision::retry_with(
                                tokio::time::sleep(ms(fetch)).map(|()| Ok(Default::default())),
                            )
                        }
                        _ => retry::Decision::preset(),
                    });
                Boxed::new(layer.shutdown(shutdown).layer(inner(any)))
            }
            Kind::Hedge { attempts, delay } => {
                let layer = HedgeLayer::http().max_attempts(attempts).shutdown(shutdown);
                Boxed::new(
                    if flag { layer.delay(ms(delay)) } else { layer.percentile(0.5) }
                        .layer(inner(any)),
                )
            }
            Kind::Breaker { probes, unready } => {
                let layer = CircuitBreakerLayer::http()
                    .min_calls(4)
                    .open_for(ms(30))
                    .probes(probes)
                    .unready_when_open(unready)
                    .shutdown(shutdown);
                let service = Boxed::new(layer.layer(inner(any)));
                self.breakers.push(layer);
                service
            }
        }
    }

    /// A probe that was never given back would keep a circuit from closing.
    pub async fn check_circuits_can_close(&self) {
        for breaker in &self.breakers {
            let healthy = breaker.layer(service_fn(async |_| Ok::<_, BoxError>(Response::new(()))));
            for _ in 0..5 {
                self.faults.check(
                    healthy.clone().oneshot(Request::new(())).await.is_ok(),
                    "a probe is left",
                );
            }
        }
    }

    pub fn check_queues_are_empty(&self) {
        self.faults.check(
            self.queues.iter().all(|it| it.in_flight() + it.depth() == 0),
            "a slot or a waiter is left",
        );
    }
}

/// Sometimes puts someone else's layer around `inner`, or one of ours that only observes.
fn foreign(inner: Boxed, random: &mut Rng) -> Boxed {
    match random.u8(..10) {
        // It hides readiness and calls later, as axum's `HandleError` and most middleware functions do.
        0 => Boxed::new(service_fn(move |request| inner.clone().oneshot(request))),
        1 => Boxed::new(inner.then(async |result| {
            tokio::task::yield_now().await;
            result
        })),
        2 => Boxed::new(tower::limit::ConcurrencyLimit::new(inner, 100_000)),
        3 => Boxed::new(QueueLayer::new(1, 0).observe_only(true).layer(inner)),
        4 => Boxed::new(
            CircuitBreakerLayer::http().failures_in_a_row(1).observe_only(true).layer(inner),
        ),
        _ => inner,
    }
}

/// Keeps a success's body, and drops an error page's.
fn unwrap_body(
    result: Result<Response<DeadlineBody<String>>, BoxError>,
) -> Result<Response<String>, BoxError> {
    let (head, body) = result?.into_parts();
    let bytes = body.collect().now_or_never().expect("a string is always ready")?.to_bytes();
    let text = if head.status == 200 { String::from_utf8(bytes.to_vec())? } else { String::new() };
    Ok(Response::from_parts(head, text))
}
