//! The rules that every layer obeys, run over each, with an HTTP request and with a plain one.

use std::{fmt::Debug, future::poll_fn, io, pin::pin, task::Poll, time::Duration};

use futures_util::{FutureExt, StreamExt, future::join_all, stream::FuturesUnordered};
use http::{Request, Response};
use tokio::time::{Instant, advance, sleep};
use tower::{Layer, Service, ServiceExt, service_fn, util::BoxCloneSyncService};
use tower_deadline::{ErrorKind::*, *};

use crate::{kit::*, rate_limit::PaceLayer};

type Res = Response<String>;
type Boxed<Req> = BoxCloneSyncService<Req, Res, BoxError>;
type Wrap<Req> = Box<dyn Fn(Boxed<Req>) -> Boxed<Req>>;

/// A layer under test. `wrap` applies one and the same layer value each time.
struct Subject<Req> {
    wrap: Wrap<Req>,
    request: fn() -> Req,
    waits_for_readiness: bool,
}

impl<Req: HasDeadline + Send + 'static> Subject<Req> {
    fn around<S>(&self, inner: S) -> Boxed<Req>
    where
        S: Service<Req, Response = Res, Error = BoxError, Future: Send>
            + Clone
            + Send
            + Sync
            + 'static,
    {
        (self.wrap)(BoxCloneSyncService::new(inner))
    }

    fn until(&self, deadline: Deadline) -> Req {
        let mut request = (self.request)();
        request.set_deadline(Some(deadline));
        request
    }

    async fn passes_on_the_earlier_deadline_in_request_and_task(&self) {
        let backend = Backend::taking(10);
        let service = self.around(backend.clone());
        assert_eq!(outcome(&service, self.until(after(100))).await, (None, 10));
        after(70).scope(outcome(&service, self.until(after(100)))).await;
        after(100).scope(outcome(&service, self.until(after(50)))).await;
        after(30).scope(outcome(&service, (self.request)())).await;
        assert_eq!(backend.time_left(), [Some(100), Some(70), Some(50), Some(30)]);
        assert_eq!(Deadline::current(), None);
    }

    async fn never_calls_for_an_expired_request(&self) {
        let backend = Backend::taking(0);
        assert_eq!(
            outcome(&self.around(backend.clone()), self.until(after(0))).await,
            (Some(DeadlineExceeded), 0)
        );
        assert_eq!(backend.seen(), []);
    }

    async fn drops_the_work_at_the_deadline(&self) {
        let backend = Backend::taking(FOREVER);
        let mut service = self.around(backend.clone());
        let mut call = pin!(service.ready().await.unwrap().call(self.until(after(100))));
        let (result, took) = timed(&mut call).await;
        assert_eq!((kind(&result), took), (Some(DeadlineExceeded), 100));
        sleep(ms(1)).await;
        assert_eq!(backend.seen()[0].dropped, Some(100));
    }

    async fn starts_no_work_when_first_polled_after_the_deadline(&self) {
        let (deadline, (log, late)) = (after(100), Log::pair());
        let mut service = self.around(service_fn(move |_| {
            let log = log.clone();
            async move {
                log.push(deadline.is_expired());
                std::future::pending().await
            }
        }));
        let call = service.ready().await.unwrap().call(self.until(deadline));
        sleep(ms(5000)).await;
        assert_eq!(kind(&call.await), Some(DeadlineExceeded));
        assert!(!late.take().contains(&true));
    }

    async fn takes_nothing_from_a_layer_that_polls_it(&self) {
        let backend = Backend::taking(200);
        let mut service = self.around(backend.clone());
        let mut call = service.ready().await.unwrap().call(self.until(after(5000)));
        let mut lent = Some(&mut call);
        let hasty = TimeoutLayer::new(ms(10)).layer(service_fn(|_| lent.take().unwrap()));
        assert_eq!(kind(&hasty.oneshot(unlimited()).await), Some(Timeout));
        let (result, took) = timed(call).await;
        assert_eq!((result.is_ok(), took, backend.time_left()), (true, 190, vec![Some(5000)]));
    }

    async fn obeys_a_scope_that_is_put_around_the_call_afterwards(&self) {
        let mut service = self.around(service_fn(|_| std::future::pending()));
        let call = service.ready().await.unwrap().call((self.request)());
        let (result, took) = timed(after(100).scope(call)).await;
        assert_eq!((kind(&result), took), (Some(DeadlineExceeded), 100));
    }

    async fn drops_the_work_with_its_caller_and_leaks_nothing(&self) {
        let backend = Backend::new(|n, _| (if n == 0 { FOREVER } else { 10 }, ok()));
        let service = self.around(backend.clone());
        let call = start(&service, (self.request)());
        sleep(ms(30)).await;
        call.abort();
        sleep(ms(1)).await;
        assert_eq!(backend.seen()[0].dropped, Some(30));
        assert_eq!(outcome(&service, self.until(after(100))).await, (None, 10));
    }

    async fn survives_a_panic_in_call_or_in_poll(&self) {
        let in_call = self.around(Backend::new(|_, _| panic!("in call")));
        let in_poll = self.around(service_fn(|_| async { panic!("in poll") }));
        for service in [in_call, in_poll] {
            let result = tokio::spawn(service.oneshot((self.request)())).await;
            assert!(!matches!(result, Ok(Ok(_))));
        }
        assert_eq!(Deadline::current(), None);
        assert_eq!(
            outcome(&self.around(Backend::taking(10)), self.until(after(100))).await,
            (None, 10)
        );
    }

    async fn passes_an_inner_error_through(&self) {
        let service = self.around(Backend::new(|_, _| (0, Err(io::Error::other("inner").into()))));
        let error = service.oneshot(self.until(after(10))).await.unwrap_err();
        assert_eq!(error.downcast_ref::<io::Error>().unwrap().to_string(), "inner");
    }

    async fn calls_the_instance_that_became_ready(&self) {
        let backend = Backend::taking(10).ready_after(40);
        assert_eq!(
            outcome(&self.around(backend.clone()), self.until(after(100))).await,
            (None, 50)
        );
        assert_eq!(backend.time_left(), [Some(60)]);
    }

    async fn does_not_wait_for_readiness_past_the_deadline(&self) {
        // The other layers hand on the inner service's backpressure, before there is a request.
        let backend = Backend::taking(0).ready_after(FOREVER);
        let mut service = self.around(backend.clone());
        assert_eq!(service.ready().now_or_never().is_some(), self.waits_for_readiness);
        if self.waits_for_readiness {
            assert_eq!(
                outcome(&service, self.until(after(100))).await,
                (Some(DeadlineExceeded), 100)
            );
        }
        assert_eq!(backend.seen(), []);
    }

    async fn idle_ready_clones_hold_nothing(&self) {
        let service = self.around(Backend::taking(10));
        let idle = join_all((0..2000).map(|_| service.clone().ready_oneshot())).await;
        assert_eq!(outcome(&service, self.until(after(100))).await, (None, 10));
        drop(idle);
    }

    async fn stops_work_that_always_uses_up_its_budget(&self) {
        let greedy = service_fn(|_| async {
            loop {
                tokio::task::consume_budget().await;
            }
        });
        let mut call = start(&self.around(greedy), self.until(after(100)));
        advance(ms(99)).await;
        assert!((&mut call).now_or_never().is_none());
        advance(ms(1)).await;
        assert_eq!(ended(call).await, (Some(DeadlineExceeded), 100));
    }

    async fn keeps_its_deadline_when_moved_out_from_under_an_outer_timer(&self) {
        let service = self.around(service_fn(|_| std::future::pending()));
        let mut calls = FuturesUnordered::from_iter([service.oneshot(self.until(after(100)))]);
        let began = Instant::now();
        let mut outer = after(100).sync_scope(|| outbound::Outbound::new("outer").begin()).unwrap();
        assert!(
            outer
                .run(poll_fn(|cx| Poll::Ready(calls.poll_next_unpin(cx))))
                .await
                .unwrap()
                .is_pending()
        );
        let result = calls.next().await.unwrap();
        assert_eq!((kind(&result), began.elapsed()), (Some(DeadlineExceeded), ms(100)));
    }

    async fn takes_the_longest_deadline(&self) {
        let service = self.around(Backend::taking(10));
        assert_eq!(outcome(&service, self.until(Deadline::after(Duration::MAX))).await, (None, 10));
    }
}

fn layered<L, Req>(layer: L) -> Wrap<Req>
where
    L: Layer<Boxed<Req>> + Clone + Send + Sync + Debug + 'static,
    L::Service: Service<Req, Response = Res, Error = BoxError, Future: Send + 'static>
        + Clone
        + Send
        + Sync
        + Debug
        + 'static,
{
    Box::new(move |inner| BoxCloneSyncService::new(layer.layer(inner)))
}

fn batch<Req: HasDeadline + Send + 'static>() -> Wrap<Req> {
    let layer = BatchLayer::new(1, Duration::MAX).max_in_flight(1).max_waiting(1);
    Box::new(move |inner| {
        let only = |batch: Batch<Req>| batch.into_vec().remove(0);
        let inner =
            inner.map_request(only).map_response(|response| BatchResponse::each([response]));
        BoxCloneSyncService::new(layer.layer(inner))
    })
}

fn sender() -> Wrap<Request<String>> {
    let layer = SenderDeadlineLayer::new();
    Box::new(move |inner| {
        BoxCloneSyncService::new(layer.layer(inner).map_response(|it| it.map(|_| String::new())))
    })
}

/// The receiver, with its answers turned back into errors.
fn receiver() -> Wrap<Request<String>> {
    let layer = ReceiverDeadlineLayer::new().render_errors(|error, _| {
        let mut response = Response::default();
        response.extensions_mut().insert(Error::find(error).cloned().ok_or(error.to_string()));
        Some(response)
    });
    Box::new(move |inner| {
        BoxCloneSyncService::new(layer.layer(inner).map_result(
            |Ok(mut response): Result<Response<_>, std::convert::Infallible>| {
                match response.extensions_mut().remove::<Result<Error, String>>() {
                    Some(Ok(error)) => Err(error.into()),
                    Some(Err(text)) => Err(io::Error::other(text).into()),
                    None => Ok(response.map(|_| String::new())),
                }
            },
        ))
    })
}

fn never_again(_: &Result<Res, BoxError>) -> Verdict {
    Verdict::Ignore
}

macro_rules! contract {
    ($($name:ident: $request:expr, $wrap:expr, waits: $waits:expr;)*) => {$(
        mod $name {
            use super::*;

            contract!(@rules $request, $wrap, $waits;
                passes_on_the_earlier_deadline_in_request_and_task
                never_calls_for_an_expired_request
                drops_the_work_at_the_deadline
                starts_no_work_when_first_polled_after_the_deadline
                takes_nothing_from_a_layer_that_polls_it
                obeys_a_scope_that_is_put_around_the_call_afterwards
                drops_the_work_with_its_caller_and_leaks_nothing
                survives_a_panic_in_call_or_in_poll
                passes_an_inner_error_through
                calls_the_instance_that_became_ready
                does_not_wait_for_readiness_past_the_deadline
                idle_ready_clones_hold_nothing
                stops_work_that_always_uses_up_its_budget
                keeps_its_deadline_when_moved_out_from_under_an_outer_timer
                takes_the_longest_deadline
            );
        }
    )*};
    (@rules $request:expr, $wrap:expr, $waits:expr; $($rule:ident)*) => {
        #[test]
        fn is_built_outside_a_runtime_and_used_in_one() {
            let subject = Subject { wrap: $wrap, request: $request, waits_for_readiness: $waits };
            let service = subject.around(service_fn(|_| async { ok() }));
            let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
            assert!(runtime.block_on(service.oneshot((subject.request)())).is_ok());
        }

        $(#[tokio::test(start_paused = true)]
        async fn $rule() {
            Subject { wrap: $wrap, request: $request, waits_for_readiness: $waits }.$rule().await;
        })*
    };
}

fn http() -> Request<String> {
    get(&[])
}

const MAX: Duration = Duration::MAX;

contract! {
    receiver_http: http, receiver(), waits: true;
    sender_http: http, sender(), waits: false;
    timeout_http: http, layered(TimeoutLayer::new(MAX)), waits: false;
    timeout_plain: unlimited, layered(TimeoutLayer::new(MAX)), waits: false;
    counted_timeout_http: http, layered(TimeoutLayer::new(MAX).count_readiness(true)), waits: true;
    counted_timeout_plain: unlimited, layered(TimeoutLayer::new(MAX).count_readiness(true)), waits: true;
    queue_http: http, layered(QueueLayer::new(1, 0)), waits: true;
    queue_plain: unlimited, layered(QueueLayer::new(1, 0)), waits: true;
    adaptive_queue_http: http, layered(QueueLayer::adaptive().max_concurrency(1).capacity(0)), waits: true;
    fair_queue_plain: unlimited, layered(QueueLayer::new(1, 0).fair_by(|it: &Plain| **it)), waits: true;
    holding_queue_http: http, layered(QueueLayer::new(1, 0).hold_for_body(true)), waits: true;
    batch_http: http, batch(), waits: true;
    batch_plain: unlimited, batch(), waits: true;
    retry_http: http, layered(RetryLayer::http().max_elapsed(MAX)), waits: true;
    retry_plain: unlimited, layered(RetryLayer::new(never_again)), waits: true;
    hedge_http: http, layered(HedgeLayer::http().delay(MAX)), waits: true;
    hedge_plain: unlimited, layered(HedgeLayer::new(never_again)), waits: true;
    breaker_http: http, layered(CircuitBreakerLayer::http().window(MAX).open_for(MAX)), waits: false;
    breaker_plain: unlimited, layered(CircuitBreakerLayer::new(never_again)), waits: false;
    streaming_timeout_http: http, layered(TimeoutLayer::new(MAX).timeout_body(false).idle_timeout(MAX)), waits: false;
    retry_with_a_rule: http, layered(RetryLayer::http().rule(|_| retry::Decision::preset())), waits: true;
    unready_breaker_http: http, layered(CircuitBreakerLayer::http().unready_when_open(true)), waits: false;
    from_the_kit: unlimited, layered(PaceLayer::new(ms(0))), waits: true;
}

#[tokio::test(start_paused = true)]
async fn the_manuals_rate_limiter_is_the_one_tested_and_spends_no_turn_in_vain() {
    assert!(include_str!("../../docs/writing-a-layer.md").contains(include_str!("rate_limit.rs")));
    let service = PaceLayer::new(ms(100)).layer(sleeper());
    let ends = join_all([500, 100, 500].map(|allowed| ended(start(&service, job(0, allowed)))));
    assert_eq!(ends.await, [(None, 0), (Some(InsufficientTime), 0), (None, 100)]);
}

#[test]
fn a_setting_that_cannot_work_panics_and_names_itself() {
    let cases: [(&str, fn()); 22] = [
        ("BatchLayer::bytes", || {
            let sink = tower::service_fn(async |_: Batch<Plain>| {
                Ok::<_, BoxError>(BatchResponse::all(()))
            });
            drop(BatchLayer::new(1, MAX).max_held_bytes(100).layer(sink));
        }),
        ("start a path with /", || {
            drop(
                config::Config::default()
                    .grpc_client()
                    .route("shop.Stock/Get", config::CallPolicy::new()),
            );
        }),
        ("max_bytes", || drop(BatchLayer::<Plain>::new(1, MAX).max_bytes(0))),
        ("max_held_bytes", || drop(BatchLayer::<Plain>::new(1, MAX).max_held_bytes(0))),
        ("min_concurrency", || drop(QueueLayer::new(1, 1).min_concurrency(1))),
        ("max_concurrency", || drop(QueueLayer::adaptive().min_concurrency(5).max_concurrency(4))),
        ("max_keys", || drop(QueueLayer::adaptive().max_keys(0))),
        ("unready_when_open", || {
            drop(CircuitBreakerLayer::http().per_destination(true).unready_when_open(true))
        }),
        ("concurrency", || drop(QueueLayer::new(0, 1))),
        ("max_size", || drop(BatchLayer::<Plain>::new(0, MAX))),
        ("max_in_flight", || drop(BatchLayer::<Plain>::new(1, MAX).max_in_flight(0))),
        ("max_attempts", || drop(RetryLayer::http().max_attempts(0))),
        ("multiplier", || drop(RetryLayer::http().multiplier(f64::NAN))),
        ("jitter", || drop(RetryLayer::http().jitter(1.5))),
        ("ratio", || drop(RetryLayer::http().budget(-1.0, 0))),
        ("code", || drop(RetryLayer::grpc().also_grpc_code(tonic::Code::Ok))),
        ("percentile", || drop(HedgeLayer::http().percentile(95.0))),
        ("failure_rate", || drop(CircuitBreakerLayer::http().failure_rate(0.0))),
        ("probes", || drop(CircuitBreakerLayer::http().probes(0))),
        ("max_detached", || drop(TimeoutLayer::erase().max_detached(0))),
        ("expired_status", || {
            drop(ReceiverDeadlineLayer::new().expired_status(http::StatusCode::OK))
        }),
        ("path", || drop(ReceiverDeadlineLayer::new().route("x", RouteSettings::new()))),
    ];
    for (setting, build) in cases {
        let panic = std::panic::catch_unwind(build).unwrap_err();
        let message = panic
            .downcast_ref::<String>()
            .map(String::as_str)
            .or(panic.downcast_ref::<&str>().copied());
        assert!(message.unwrap().contains(setting), "{setting}: {message:?}");
    }
}
