//! A response head that is fetched on one runtime, and its body that is read on another.

use std::{convert::Infallible, time::Duration};

use axum::body::Body;
use fastrand::Rng;
use futures_util::{StreamExt, future::poll_immediate, stream};
use http::{Request, Response};
use http_body_util::BodyExt;
use tokio::{
    runtime::{Builder, Runtime},
    time::{Instant, sleep, timeout},
};
use tower::{Layer, Service, ServiceExt, service_fn, util::BoxCloneSyncService};
use tower_deadline::*;

use crate::{AGES, faults::Faults, ms, tally::Tally};

type Streaming = BoxCloneSyncService<Request<String>, Response<Body>, BoxError>;

fn boxed<S, B>(service: S) -> Streaming
where
    S: Service<Request<String>, Response = Response<B>, Error: Into<BoxError>, Future: Send>,
    S: Clone + Send + Sync + 'static,
    B: http_body::Body<Data = bytes::Bytes, Error: Into<BoxError>> + Send + 'static,
{
    BoxCloneSyncService::new(service.map_err(Into::into).map_response(|it| it.map(Body::new)))
}

fn runtime() -> Runtime {
    Builder::new_current_thread().enable_time().start_paused(true).build().unwrap()
}

pub fn run(random: &mut Rng, faults: &Faults) {
    // The body never ends, and may fall silent.
    let (bodies, pause) =
        (Tally::default(), if random.bool() { ms(random.u64(1..50)) } else { 2 * AGES });
    let (tally, queue) = (bodies.clone(), QueueLayer::new(9, 0).hold_for_body(true));
    let mut service = boxed(service_fn(move |_| {
        let frames = stream::unfold(tally.enter(), move |it| async move {
            (sleep(pause).await, Some(((), it))).1
        });
        std::future::ready(Ok::<_, Infallible>(Response::new(Body::from_stream(
            frames.map(|()| Ok::<_, Infallible>("x")),
        ))))
    }));
    let count = random.usize(1..=5);
    let enforcer = random.usize(..count);
    for index in 0..count {
        service = match random.u8(..if index == enforcer { 2 } else { 8 }) {
            0 => boxed(SenderDeadlineLayer::new().layer(service)),
            1 => boxed(ReceiverDeadlineLayer::new().timeout(ms(random.u64(..100))).layer(service)),
            2 => boxed(
                TimeoutLayer::new(ms(random.u64(..100))).timeout_body(random.bool()).layer(service),
            ),
            3 => boxed(queue.layer(service)),
            4 => boxed((RetryLayer::http(), CircuitBreakerLayer::http()).layer(service)),
            5 => boxed(ReceiverDeadlineLayer::new().observe_only(true).layer(service)),
            6 => boxed(tower_http::trace::TraceLayer::new_for_http().layer(service)),
            _ => boxed(service_fn(move |request| service.clone().oneshot(request))),
        };
    }

    let (first, second) = (runtime(), runtime());
    let (allowed, is_begun) = (random.u64(1..300), random.bool());
    let (mut body, start) = first.block_on(async {
        let request =
            Request::get("/").header("x-request-timeout-ms", allowed).body(String::new()).unwrap();
        let mut body = service.oneshot(request).await.unwrap().into_body();
        if is_begun {
            poll_immediate(body.frame()).await;
        }
        (body, Instant::now())
    });
    // The first runtime never runs again. It may be gone, unless the body has a timer of its own there.
    let _idle = (is_begun || random.bool()).then_some(first);
    second.block_on(async {
        let bound = (start + ms(allowed)).max(Instant::now()) + Duration::from_millis(2);
        let read =
            timeout(AGES, async { while body.frame().await.is_some_and(|it| it.is_ok()) {} }).await;
        faults.check(
            read.is_ok() && Instant::now() <= bound,
            "a body outlived its deadline on another runtime",
        );
    });
    faults.check(
        bodies.get() == 0 && queue.in_flight() == 0,
        "a body that has ended is kept, or keeps its slot",
    );
}
