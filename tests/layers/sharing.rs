//! What the layers of one request tell each other, with other people's layers in between.

use std::convert::Infallible;

use axum::{body::Body, error_handling::HandleErrorLayer};
use futures_util::{FutureExt, future::join_all, stream};
use http::{Request, Response, StatusCode};
use http_body_util::BodyExt;
use tokio::{sync::oneshot, time::sleep};
use tower::{Layer, Service, ServiceBuilder, ServiceExt, service_fn, util::BoxCloneSyncService};
use tower_deadline::{ErrorKind::*, config::Config, *};
use tower_http::follow_redirect::FollowRedirectLayer;

use crate::kit::*;

type Boxed = BoxCloneSyncService<Request<String>, Response<Body>, BoxError>;

fn boxed<S, B>(service: S) -> Boxed
where
    S: Service<Request<String>, Response = Response<B>, Error: Into<BoxError>, Future: Send>,
    S: Clone + Send + Sync + 'static,
    B: http_body::Body<Data = bytes::Bytes, Error: Into<BoxError>> + Send + 'static,
{
    Boxed::new(service.map_response(|it| it.map(Body::new)).map_err(Into::into))
}

fn receiver() -> ReceiverDeadlineLayer {
    ReceiverDeadlineLayer::new().timeout(ms(60_000))
}

/// Answers at once, with a body that takes 100 ms.
fn slow_body() -> Boxed {
    boxed(service_fn(async |_| Ok::<_, BoxError>(Response::new(paced(100, [data("x")])))))
}

/// The milliseconds in which four callers at once get their whole answers.
async fn four(service: Boxed) -> u64 {
    let call = async |_| {
        let request = Request::get("http://a/").body(String::new()).unwrap();
        let response = service.clone().oneshot(request).await.unwrap();
        assert_eq!((response.status(), &*text(response).await), (StatusCode::OK, "x"));
    };
    timed(join_all((0..4).map(call))).await.1
}

#[tokio::test(start_paused = true)]
async fn a_discarded_response_gives_its_slot_back() {
    let redirecting =
        boxed(service_fn(async |request: Request<String>| match request.uri().path() {
            "/" => {
                sleep(ms(10)).await;
                answer(307, &[("location", "/there")]).map(|it| it.map(Body::from))
            }
            _ => slow_body().oneshot(request).await,
        }));
    let sending = boxed(SenderDeadlineLayer::new().layer(redirecting.clone()));
    for inner in [sending, redirecting] {
        // With no room to wait, a slot that was still held would have the second call refused.
        for capacity in [100, 0] {
            let queue = QueueLayer::new(4, capacity).hold_for_body(true);
            let layers = (receiver(), FollowRedirectLayer::new(), queue);
            assert_eq!(four(boxed(layers.layer(inner.clone()))).await, 110);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_slot_is_held_by_whichever_layer_has_the_response() {
    let queue = || QueueLayer::new(1, 10).hold_for_body(true).layer(slow_body());
    let handled = HandleErrorLayer::<_, ()>::new(async |_: BoxError| StatusCode::BAD_GATEWAY);
    let counting = TimeoutLayer::new(ms(5000)).count_readiness(true);
    let sending = (QueueLayer::new(1, 10).hold_for_body(true), SenderDeadlineLayer::new());
    let lingering = queue().and_then(async |response| {
        sleep(ms(0)).await;
        tokio::task::yield_now().await;
        Ok::<_, BoxError>(response)
    });
    let stacks = [
        boxed(receiver().layer(handled.layer(queue()))),
        boxed(receiver().layer(counting.layer(queue()))),
        boxed(ErrorResponseLayer::new().layer(sending.layer(slow_body()))),
        boxed(ServiceBuilder::new().layer(receiver()).buffer(10).service(queue())),
        boxed(receiver().layer(lingering)),
    ];
    for (index, stack) in stacks.into_iter().enumerate() {
        assert_eq!(four(stack).await, 400, "{index}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_queue_that_a_handler_calls_is_not_held_for_the_handlers_response() {
    let client = QueueLayer::new(1, 10)
        .hold_for_body(true)
        .layer(Backend::<_, Response<String>>::taking(10));
    let handler = service_fn(move |request| {
        client.clone().oneshot(get(&[])).then(|_| slow_body().oneshot(request))
    });
    assert_eq!(four(boxed(receiver().layer(handler))).await, 140);
}

#[tokio::test(start_paused = true)]
async fn a_breaker_judges_the_body_of_the_attempt_that_was_returned() {
    let server = Backend::new(|n, _: Request<String>| {
        let broken =
            Body::from_stream(stream::iter([Err::<String, _>(std::io::Error::other("reset"))]));
        match n % 2 {
            0 => (1, answer(503, &[]).map(|it| it.map(Body::from))),
            _ => (1, Ok(Response::new(broken))),
        }
    });
    let breaker = CircuitBreakerLayer::http().min_calls(3);
    let client = (breaker, RetryLayer::http(), SenderDeadlineLayer::new()).layer(server);
    for _ in 0..3 {
        assert!(client.clone().oneshot(get(&[])).await.unwrap().collect().await.is_err());
    }
    assert_eq!(outcome(&client, get(&[])).await, (Some(CircuitOpen), 0));
}

#[tokio::test(start_paused = true)]
async fn a_layers_name_changes_nothing() {
    let text = "client.total_timeout = '100ms'\nbreaker = { min_calls = 3, window = '1h' }";
    for name in ["retry", "total_timeout"] {
        let config: Config = toml::from_str(&format!("{text}\nretry.name = '{name}'")).unwrap();
        let client = config.http_client().layer(Backend::<_, Response<String>>::taking(FOREVER));
        for _ in 0..3 {
            assert_eq!(outcome(&client, get(&[])).await, (Some(Timeout), 100));
        }
        assert_eq!(outcome(&client, get(&[])).await, (Some(CircuitOpen), 0), "{name}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_short_grpc_call_is_not_ended_by_a_wake_up_from_outside() {
    let server = receiver().layer(Backend::new(|_, _| (5, answer(200, &[("grpc-status", "0")]))));
    let mut request = get(&[("content-type", "application/grpc"), ("grpc-timeout", "20m")]);
    *request.version_mut() = http::Version::HTTP_2;
    let ((response, took), ()) = tokio::join!(timed(server.oneshot(request)), sleep(ms(1)));
    assert_eq!((&response.unwrap().headers()["grpc-status"], took), (&0.into(), 5));
}

#[tokio::test(start_paused = true)]
async fn envoys_time_is_not_blamed_on_a_caller_who_allows_more() {
    let server = receiver().layer(Backend::<_, Response<String>>::taking(FOREVER));
    for (allowed, expected) in [("10000", (200, false)), ("150", (150, true))] {
        for body in [Body::empty(), "short".into()] {
            let request = get(&[
                ("x-request-timeout-ms", allowed),
                ("x-envoy-expected-rq-timeout-ms", "200"),
            ]);
            let (response, took) = timed(server.clone().oneshot(request.map(|_| body))).await;
            assert_eq!(
                (took, response.unwrap().headers().contains_key("x-deadline-expired")),
                expected
            );
        }
    }
}

/// Calls a queue whose work gives out its cancellation and then takes so many milliseconds.
fn started(
    takes: u64,
) -> (impl Future<Output = Result<(), BoxError>> + Unpin, oneshot::Receiver<Cancellation>) {
    let (sender, cancellation) = oneshot::channel();
    let work = service_fn(move |request: WithDeadline<oneshot::Sender<_>>| {
        request.into_inner().send(Cancellation::current()).unwrap();
        sleep(ms(takes)).map(Ok::<_, Infallible>).boxed()
    });
    (QueueLayer::new(1, 1).layer(work).call(WithDeadline::new(sender)), cancellation)
}

#[tokio::test(start_paused = true)]
async fn calls_that_share_a_record_are_cancelled_one_by_one_or_all_together() {
    let (log, signals) = Log::pair();
    let handler = async move {
        // More calls than one record has room for.
        for n in 0..100 {
            let (call, cancellation) = started(1);
            if n % 2 == 0 {
                call.await.unwrap()
            } else {
                drop(call)
            }
            log.push(cancellation.await.unwrap());
        }
        assert!(!Cancellation::current().is_cancelled());
        sleep(ms(FOREVER)).await;
    };
    let mut request = Box::pin(after(60_000).scope(handler));
    assert!(tokio::time::timeout(ms(1000), &mut request).await.is_err());
    let signals = signals.take();
    let cancelled = || Vec::from_iter(signals.iter().map(Cancellation::is_cancelled));
    assert_eq!(cancelled(), [false, true].repeat(50));
    drop(request);
    assert_eq!(cancelled(), [true; 100]);
}

#[tokio::test(start_paused = true)]
async fn the_last_of_a_long_line_of_successors_is_cancelled_with_the_request() {
    fn successor(left: u32, last: oneshot::Sender<CancelReason>) {
        spawn(Priority::Low.scope(async move {
            match left {
                0 => last.send(Cancellation::current().cancelled().await).unwrap(),
                _ => successor(left - 1, last),
            }
        }));
    }
    let (last, reason) = oneshot::channel();
    let request = after(60_000).scope(async {
        successor(1000, last);
        sleep(ms(FOREVER)).await
    });
    let _ = tokio::time::timeout(ms(100), request).await;
    assert_eq!(timed(reason).await, (Ok(CancelReason::CallerGone), 0));
}

#[tokio::test(start_paused = true)]
async fn a_forwarded_request_holds_each_queue_for_its_own_response() {
    let (own, clients) =
        (QueueLayer::new(1, 0).hold_for_body(true), QueueLayer::new(1, 0).hold_for_body(true));
    let client = (clients.clone(), SenderDeadlineLayer::new())
        .layer(Backend::<_, Response<String>>::taking(10));
    let handler = service_fn(move |request| {
        client.clone().oneshot(request).then(|_| slow_body().oneshot(get(&[])))
    });
    let response = (receiver(), own.clone()).layer(handler).oneshot(get(&[])).await.unwrap();
    assert_eq!((own.in_flight(), clients.in_flight()), (1, 0));
    drop(response);

    let mirror = SenderDeadlineLayer::new().layer(slow_body());
    let handler = service_fn(move |request| {
        spawn(mirror.clone().oneshot(request).then(|it| it.unwrap().collect()));
        sleep(ms(10)).map(|()| ok())
    });
    (receiver(), own.clone()).layer(handler).oneshot(get(&[])).await.unwrap();
    assert_eq!(own.in_flight(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_servers_limit_does_not_count_against_the_body_that_it_passes_on() {
    let client =
        (CircuitBreakerLayer::http().min_calls(3), SenderDeadlineLayer::new()).layer(slow_body());
    let proxy = service_fn(|request| client.clone().oneshot(request));
    for _ in 0..5 {
        let response = TimeoutLayer::new(ms(20)).layer(proxy).oneshot(get(&[])).await.unwrap();
        assert_eq!(kind(&response.collect().await), Some(DeadlineExceeded));
    }
}

#[tokio::test(start_paused = true)]
async fn a_client_that_has_refused_a_call_keeps_no_permit() {
    let config: Config =
        toml::from_str("timeout = { timeout = '1s', min_timeout = '50ms' }").unwrap();
    let limited =
        tower::limit::ConcurrencyLimit::new(Backend::<_, Response<String>>::taking(10), 1);
    let mut idle = config.http_client().layer(limited);
    let refused = after(20)
        .scope(async {
            ServiceExt::<Request<String>>::ready(&mut idle).await?.call(get(&[])).await
        })
        .await;
    assert_eq!(kind(&refused), Some(InsufficientTime));
    assert_eq!(outcome(&idle, get(&[])).await, (None, 10));
}
