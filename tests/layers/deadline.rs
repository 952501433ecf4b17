use std::{future::pending, io, time::Duration};

use tokio::time::sleep;
use tower::{Layer, ServiceBuilder, ServiceExt, service_fn};
use tower_deadline::{CancelReason::*, *};

use crate::kit::*;

#[tokio::test(start_paused = true)]
async fn counts_down_and_saturates() {
    let deadline = after(100);
    assert!(deadline < Deadline::after(Duration::MAX));
    assert_eq!(timed(deadline.expired()).await.1, 100);
    sleep(ms(50)).await;
    assert_eq!(deadline.remaining(), Duration::ZERO);
    assert_eq!(deadline.check().unwrap_err().kind(), ErrorKind::DeadlineExceeded);
}

#[tokio::test(start_paused = true)]
async fn a_scope_only_narrows_and_ignore_hides_it() {
    let (soon, late) = (after(10), after(20));
    let current = || async { Deadline::current() };
    assert_eq!(soon.scope(late.scope(current())).await, Some(soon));
    assert_eq!(late.scope(soon.scope(current())).await, Some(soon));
    assert_eq!(soon.scope(Deadline::ignore(current())).await, None);
    assert_eq!(soon.scope(Deadline::ignore(late.scope(current()))).await, Some(late));
    assert_eq!(late.sync_scope(|| soon.sync_scope(Deadline::current)), Some(soon));
}

#[tokio::test(start_paused = true)]
async fn only_the_suites_spawns_hand_the_deadline_on() {
    let deadline = after(10);
    let current = || async { Deadline::current() };
    let seen = deadline.scope(async {
        [
            tokio::spawn(current()).await.unwrap(),
            spawn(current()).await.unwrap(),
            tokio::spawn(Deadline::inherit(current())).await.unwrap(),
            spawn_blocking(Deadline::current).await.unwrap(),
        ]
    });
    assert_eq!(seen.await, [None, Some(deadline), Some(deadline), Some(deadline)]);
}

/// What a task spawned by the handler learns, and when, if the caller leaves at `leaves` and the
/// handler takes `takes`, with 100 ms allowed.
async fn signal(leaves: u64, takes: u64) -> (CancelReason, u64) {
    let (log, watchers) = Log::pair();
    let service = ServiceBuilder::new()
        .layer(TimeoutLayer::default())
        .layer(QueueLayer::new(1, 0))
        .service_fn(move |_: Plain| {
            let log = log.clone();
            async move {
                log.push(spawn(async { timed(Cancellation::current().cancelled()).await }));
                sleep(ms(takes)).await;
                Ok::<_, BoxError>(())
            }
        });
    let _ = tokio::time::timeout(ms(leaves), service.oneshot(within(100))).await;
    watchers.take().remove(0).await.unwrap()
}

#[tokio::test(start_paused = true)]
async fn the_signal_tells_expiry_from_a_caller_who_left() {
    assert_eq!(signal(30, FOREVER).await, (CallerGone, 30));
    assert_eq!(signal(FOREVER, FOREVER).await, (Expired, 100));
    assert_eq!(signal(FOREVER, 10).await, (Expired, 100), "an answer is no cancellation");
}

#[tokio::test(start_paused = true)]
async fn a_signal_from_a_finished_inner_scope_still_hears_the_caller_leave() {
    let (log, signals) = Log::pair();
    let handler = after(100).scope(async move {
        log.push(after(50).scope(async { Cancellation::current() }).await);
        log.push(Deadline::ignore(async { Cancellation::current() }).await);
        log.push(Cancellation::current());
        pending::<()>().await;
    });
    let _ = tokio::time::timeout(ms(10), handler).await;
    sleep(ms(1000)).await;
    let reasons: Vec<_> = signals.take().iter().map(Cancellation::reason).collect();
    assert_eq!(reasons, [Some(CallerGone), None, Some(CallerGone)]);
    assert!(!Cancellation::current().is_cancelled());
}

#[tokio::test(start_paused = true)]
async fn one_requests_signal_is_not_anothers() {
    let (log, signals) = Log::pair();
    let service = TimeoutLayer::default().layer(service_fn(move |_: Plain| {
        log.push(Cancellation::current());
        pending::<Result<(), BoxError>>()
    }));
    let (first, _second) = (start(&service, unlimited()), start(&service, unlimited()));
    first.abort();
    sleep(ms(1)).await;
    let reasons: Vec<_> = signals.take().iter().map(Cancellation::reason).collect();
    assert_eq!(reasons, [Some(CallerGone), None]);
}

#[test]
fn find_looks_through_any_chain() {
    let error = Error::new(ErrorKind::Overloaded);
    let status = tonic::Status::from(error.clone());
    assert_eq!(status.code(), tonic::Code::Unavailable);
    let boxed: BoxError = io::Error::other(status.clone()).into();
    for found in
        [Error::find(&error), Error::find(&status), Error::find(&boxed), Error::find(&*boxed)]
    {
        assert_eq!(found.unwrap().kind(), ErrorKind::Overloaded);
    }
    assert!(Error::find(&io::Error::other("foreign")).is_none());
}
