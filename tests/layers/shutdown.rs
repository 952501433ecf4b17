use futures_util::future::join_all;
use http::Response;
use http_body_util::BodyExt;
use tokio::time::sleep;
use tower::{Layer, ServiceBuilder, ServiceExt, service_fn};
use tower_deadline::{ErrorKind::*, *};

use crate::kit::*;

/// Finished, dropped, and the milliseconds that it took.
async fn drain(shutdown: &Shutdown, limit: u64) -> (usize, usize, u64) {
    let (drained, took) = timed(shutdown.drain(ms(limit))).await;
    (drained.finished(), drained.dropped(), took)
}

#[tokio::test(start_paused = true)]
async fn accepted_work_passes_every_layer_below_while_new_work_is_refused() {
    let shutdown = Shutdown::new();
    let backend = Backend::new(|n, _: Batch<Plain>| {
        (10, if n == 0 { Err("once".into()) } else { Ok(BatchResponse::all(())) })
    });
    let service = ServiceBuilder::new()
        .layer(BatchLayer::new(2, ms(60_000)).shutdown(&shutdown))
        .layer(QueueLayer::new(1, 10).shutdown(&shutdown))
        .layer(RetryLayer::new(retry_errors).jitter(0.0).shutdown(&shutdown))
        .layer(TimeoutLayer::erase().shutdown(&shutdown))
        .service(backend.clone());
    // Two are backing off, two are queued behind them, and one is in a batch that is filling.
    let calls = [(); 5].map(|()| start(&service, unlimited()));
    sleep(ms(50)).await;
    let (drained, refused) =
        tokio::join!(biased; drain(&shutdown, 10_000), outcome(&service, unlimited()));
    assert_eq!((drained, refused), ((5, 0, 90), (Some(Closed), 0)));
    assert_eq!(join_all(calls.map(ended)).await, [120, 120, 130, 130, 140].map(|at| (None, at)));
}

#[tokio::test(start_paused = true)]
async fn what_is_left_at_the_limit_is_dropped_and_counted_once() {
    let (shutdown, backend) = (Shutdown::new(), sleeper());
    let service = ServiceBuilder::new()
        .layer(QueueLayer::new(3, 10).shutdown(&shutdown))
        .layer(TimeoutLayer::erase())
        .service(backend.clone());
    let [quick, gone, running, queued, also_queued] = [50, FOREVER, FOREVER, FOREVER, FOREVER]
        .map(|takes| start(&service, WithDeadline::new(takes)));
    sleep(ms(1)).await;
    gone.abort();
    assert_eq!(drain(&shutdown, 99).await, (1, 4, 99));
    assert_eq!(ended(quick).await, (None, 50));
    assert_eq!(join_all([running, queued, also_queued].map(ended)).await, [(Some(Closed), 100); 3]);
    sleep(ms(1)).await;
    assert!(backend.seen()[1..].iter().all(|call| call.dropped == Some(100)));
    assert_eq!(drain(&shutdown, 99).await, (1, 4, 0));
}

#[tokio::test(start_paused = true)]
async fn a_background_queue_is_drained_by_a_handle_further_out() {
    let (shutdown, backend, (log, failures)) = (Shutdown::new(), sleeper(), Log::pair());
    let service = ServiceBuilder::new()
        .layer(TimeoutLayer::default().shutdown(&shutdown))
        .layer(
            QueueLayer::new(1, 10)
                .background(move |error| log.push(Error::find(&error).map(Error::kind))),
        )
        .service(backend.clone());
    for _ in 0..4 {
        assert_eq!(outcome(&service, job(100, 5)).await, (None, 0));
    }
    assert_eq!(drain(&shutdown, 250).await, (2, 2, 250));
    assert_eq!(failures.take(), [Some(Closed); 2]);
    assert_eq!(backend.starts(), [0, 100, 200], "nothing starts once the shutdown has given up");
}

#[tokio::test(start_paused = true)]
async fn response_bodies_and_spawned_work_are_waited_for() {
    let shutdown = Shutdown::new();
    let service = ReceiverDeadlineLayer::new().shutdown(&shutdown).layer(service_fn(
        |request: http::Request<String>| async move {
            spawn(sleep(ms(300)));
            let frames = std::iter::repeat_with(|| data("x"))
                .take(if request.headers().is_empty() { 2 } else { usize::MAX });
            Ok::<_, BoxError>(Response::new(paced(100, frames)))
        },
    ));
    let read = async |request| {
        timed(service.clone().oneshot(request).await.unwrap().into_body().collect()).await
    };
    let (short, endless, drained) =
        tokio::join!(biased; read(get(&[])), read(get(&[("a", "b")])), drain(&shutdown, 450));
    assert_eq!(
        (kind(&short.0), short.1, kind(&endless.0), endless.1),
        (None, 200, Some(Closed), 450)
    );
    assert_eq!(drained, (1, 1, 450));
    assert_eq!(service.oneshot(get(&[])).await.unwrap().status(), 503);
}

#[tokio::test(start_paused = true)]
async fn with_nothing_accepted_it_returns_at_once() {
    let shutdown = Shutdown::new();
    assert_eq!(drain(&shutdown, 1000).await, (0, 0, 0));
    assert!(shutdown.is_closing());
}
