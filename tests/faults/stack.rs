//! A random stack, with a watcher below each layer.

use std::{
    collections::HashMap,
    convert::Infallible,
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
};

use fastrand::Rng;
use futures_util::{FutureExt, future::join_all};
use http::{Request, Response};
use http_body_util::BodyExt;
use tower::{Layer, Service, ServiceExt, service_fn, util::BoxCloneSyncService};
use tower_deadline::*;

use crate::{Sent, backend::Backend, ms};

pub type Boxed = BoxCloneSyncService<Request<String>, Response<String>, BoxError>;

/// The broken rules. A panic would not do, since the layers are built to contain those.
#[derive(Clone, Default)]
pub struct Faults(Arc<Mutex<Vec<&'static str>>>);

impl Faults {
    pub fn check(&self, holds: bool, fault: &'static str) {
        self.0.lock().unwrap().extend((!holds).then_some(fault));
    }

    pub fn first(&self) -> Option<&'static str> {
        self.0.lock().unwrap().first().copied()
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Receiver { timeout: u64, run_to_end: bool },
    Sender { keep: u64 },
    Timeout { timeout: u64, min: u64, reserve: u64 },
    Unchecked { timeout: u64 },
    Erase { limit: usize },
    Queue { slots: usize, capacity: usize, blocked: usize, newest_first: bool, background: bool },
    Batch { size: usize, flush: u64, in_flight: usize },
    Retry { attempts: u32, later: u64 },
    Hedge { attempts: u32, delay: u64 },
    Breaker { probes: u32 },
}

impl Kind {
    fn random(random: &mut Rng) -> Self {
        let mut millis = |most| if random.bool() { random.u64(..most) } else { 0 };
        let (long, short, other) = (millis(200), millis(20), millis(20));
        let (few, some) = (random.usize(1..5), random.usize(0..8));
        match random.u8(..13) {
            0 => Self::Receiver { timeout: long, run_to_end: random.u8(..3) == 0 },
            1 => Self::Sender { keep: long },
            2 | 3 => Self::Timeout { timeout: long, min: short, reserve: other },
            4 => Self::Unchecked { timeout: 1 + long },
            5 => Self::Erase { limit: few + some },
            6..=8 => Self::Queue {
                slots: few,
                capacity: some,
                blocked: short as usize,
                newest_first: random.bool(),
                background: random.u8(..5) == 0,
            },
            9 => Self::Batch { size: 1 + some, flush: long, in_flight: few },
            10 => Self::Retry { attempts: few as u32, later: short },
            11 => Self::Hedge { attempts: few as u32, delay: short },
            _ => Self::Breaker { probes: few as u32 },
        }
    }

    /// Whether work below this layer may start after the deadline that its request was sent with.
    fn outlives_callers(self) -> bool {
        matches!(
            self,
            Self::Unchecked { .. }
                | Self::Erase { .. }
                | Self::Batch { .. }
                | Self::Queue { background: true, .. }
        )
    }
}

pub struct Stack {
    pub service: Boxed,
    /// Outermost first.
    pub layers: Vec<Kind>,
    /// The outermost layer ends a call at its deadline.
    pub keeps_time: bool,
    pub faults: Faults,
    shutdown: Shutdown,
    queues: Vec<QueueLayer>,
    breakers: Vec<CircuitBreakerLayer>,
}

/// Counts itself out when it is dropped.
struct Inside(Arc<AtomicUsize>);

impl Drop for Inside {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

impl Stack {
    pub fn random(random: &mut Rng, shutdown: &Shutdown) -> Self {
        let (faults, count) = (Faults::default(), random.usize(1..=6));
        let layers: Vec<_> = (0..count).map(|_| Kind::random(random)).collect();
        let mut stack = Self {
            service: Boxed::new(Backend::new(faults.clone())),
            keeps_time: !matches!(layers[0], Kind::Erase { .. }),
            layers: layers.clone(),
            faults,
            shutdown: shutdown.clone(),
            queues: Vec::new(),
            breakers: Vec::new(),
        };
        stack.watch_backend();
        for (depth, kind) in layers.into_iter().enumerate().rev() {
            // The outermost layer takes the wait for readiness under the deadline.
            stack.service = stack.wrap(kind, depth == 0 || random.bool());
        }
        if matches!(stack.layers[0], Kind::Sender { .. } | Kind::Breaker { .. }) {
            stack.service =
                Boxed::new(TimeoutLayer::new(ms(0)).count_readiness(true).layer(stack.service));
        }
        stack
    }

    fn watch_backend(&mut self) {
        let attempts = |kind: &Kind| match kind {
            Kind::Retry { attempts, .. } | Kind::Hedge { attempts, .. } => *attempts,
            _ => 1,
        };
        let most: u32 = self.layers.iter().map(attempts).product();
        let is_strict = !self.layers.iter().any(|kind| kind.outlives_callers());
        let (faults, calls) = (self.faults.clone(), Arc::new(Mutex::new(HashMap::new())));
        self.service =
            Boxed::new(self.service.clone().map_request(move |request: Request<String>| {
                let Sent(deadline) = request.extensions().get().unwrap();
                faults.check(
                    !(is_strict && deadline.is_some_and(Deadline::is_expired)),
                    "the backend was called after expiry",
                );
                let mut calls = calls.lock().unwrap();
                let calls = calls
                    .entry(request.body().clone())
                    .and_modify(|calls| *calls += 1)
                    .or_insert(1);
                faults.check(*calls <= most, "a request had too many attempts");
                request
            }));
    }

    /// `inner`, checking that no call starts expired and that at most `limit` are inside at once.
    fn watched<S, Req>(
        &self,
        inner: S,
        limit: usize,
        is_checked: bool,
    ) -> BoxCloneSyncService<Req, S::Response, BoxError>
    where
        S: Service<Req, Error = BoxError, Future: Send + 'static> + Clone + Send + Sync + 'static,
        Req: HasDeadline + 'static,
    {
        let (faults, for_count, inside) =
            (self.faults.clone(), self.faults.clone(), Arc::new(AtomicUsize::new(0)));
        let checked = inner.map_request(move |request: Req| {
            let is_expired = [request.deadline(), Deadline::current()]
                .into_iter()
                .flatten()
                .any(Deadline::is_expired);
            faults.check(!(is_checked && is_expired), "an inner call started after expiry");
            request
        });
        BoxCloneSyncService::new(checked.map_future(move |call| {
            for_count
                .check(inside.fetch_add(1, SeqCst) < limit, "a limit on concurrency was exceeded");
            let inside = Inside(inside.clone());
            call.inspect(move |_| drop(inside))
        }))
    }

    fn wrap(&mut self, kind: Kind, flag: bool) -> Boxed {
        let inner = |limit| {
            self.watched(self.service.clone(), limit, !matches!(kind, Kind::Unchecked { .. }))
        };
        let (any, shutdown) = (usize::MAX, &self.shutdown);
        match kind {
            Kind::Receiver { timeout, run_to_end } => {
                let layer = ReceiverDeadlineLayer::new()
                    .timeout(ms(timeout))
                    .run_to_end(run_to_end)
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
            Kind::Timeout { timeout, min, reserve } => {
                let layer =
                    TimeoutLayer::new(ms(timeout)).min_timeout(ms(min)).reserve(ms(reserve));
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
            Kind::Queue { slots, capacity, blocked, newest_first, background } => {
                let layer =
                    QueueLayer::new(slots, capacity).fail_fast(blocked == 0).max_blocked(blocked);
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
                    faults.check(
                        layer.depth() == 0 || layer.in_flight() == slots,
                        "a slot idles while someone waits",
                    );
                    call
                }))
            }
            Kind::Batch { size, flush, in_flight } => {
                let (inner, faults) = (self.service.clone(), self.faults.clone());
                let each = service_fn(move |batch: Batch<Request<String>>| {
                    faults.check((1..=size).contains(&batch.len()), "a batch had the wrong size");
                    faults.check(
                        !batch.iter().filter_map(|it| it.deadline()).any(Deadline::is_expired),
                        "an expired member was sent",
                    );
                    let deadline = batch.deadline();
                    let calls = batch.into_iter().map(|mut request| {
                        request.set_deadline(deadline);
                        inner.clone().oneshot(request)
                    });
                    join_all(calls).map(|results| Ok(BatchResponse::results(results)))
                });
                let layer = BatchLayer::new(size, ms(flush))
                    .flush_margin(ms(5))
                    .max_in_flight(in_flight)
                    .max_waiting(20);
                Boxed::new(layer.shutdown(shutdown).layer(self.watched(each, in_flight, true)))
            }
            Kind::Retry { attempts, later } => {
                let layer = RetryLayer::http()
                    .max_attempts(attempts)
                    .initial_interval(ms(10))
                    .later_attempt_timeout(ms(later));
                Boxed::new(layer.shutdown(shutdown).layer(inner(any)))
            }
            Kind::Hedge { attempts, delay } => {
                let layer = HedgeLayer::http().max_attempts(attempts).shutdown(shutdown);
                Boxed::new(
                    if flag { layer.delay(ms(delay)) } else { layer.percentile(0.5) }
                        .layer(inner(any)),
                )
            }
            Kind::Breaker { probes } => {
                let layer = CircuitBreakerLayer::http()
                    .min_calls(4)
                    .open_for(ms(30))
                    .probes(probes)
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
                // One success can be the call that fills a window of failures.
                tokio::time::sleep(ms(30)).await;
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

/// Keeps a success's body, and drops an error page's.
fn unwrap_body(
    result: Result<Response<DeadlineBody<String>>, BoxError>,
) -> Result<Response<String>, BoxError> {
    let (head, body) = result?.into_parts();
    let bytes = body.collect().now_or_never().expect("a string is always ready")?.to_bytes();
    let text = if head.status == 200 { String::from_utf8(bytes.to_vec())? } else { String::new() };
    Ok(Response::from_parts(head, text))
}
