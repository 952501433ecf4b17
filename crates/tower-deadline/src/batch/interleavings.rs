//! Joining, leaving and flushing, under every order of the threads' steps that shuttle tries.

use std::{future::poll_fn, sync::Arc, task::Poll, time::Duration};

use shuttle::{future::block_on, thread};
use tokio::sync::oneshot;

use super::{
    member::{Caller, Member, Size},
    owner::Owner,
    pool::{Pool, Settings},
    response::{BatchResponse, deliver},
    roster::Due,
};
use crate::{
    context::tickets::Tickets,
    deadline::{Deadline, clock::Moment},
    telemetry::site::Site,
    util::sync::interleavings::explore,
};

type Numbers = Arc<Pool<u32, u32, ()>>;

/// What the flushing task does, with a clock that stands still. So it ends only if it is woken.
fn flush(batch: &Owner<u32, u32, ()>, now: Moment) {
    let is_due = block_on(poll_fn(|cx| match (batch.poll_deserted(cx), batch.due(now).0) {
        (Poll::Ready(()), _) => Poll::Ready(false),
        (_, Due::Now(_)) => Poll::Ready(true),
        (_, Due::At(_)) => Poll::Pending,
    }));
    batch.activate();
    let is_first = || {
        block_on(poll_fn(|cx| match batch.poll_deserted(cx) {
            Poll::Ready(()) => Poll::Ready(false),
            Poll::Pending => batch.poll_first().map(|()| true),
        }))
    };
    if is_due && is_first() {
        let (items, callers) = batch.take(now);
        assert!(items.len() <= 2);
        batch.started();
        deliver(Ok(BatchResponse::each(items)), callers);
    }
}

/// A member that stays is urgent, and one that leaves is not.
fn member(pool: &Numbers, item: u32, stays: bool, now: Moment) {
    let (reply, result) = oneshot::channel();
    let deadline = stays.then(|| Deadline::on(now).plus(Duration::from_millis(1)));
    let (size, tickets, span) =
        (Size { weight: 1, bytes: 1 }, Tickets::default(), tracing::Span::none());
    let caller = Caller { priority: None, reply, size, deadline, tickets, span, _held: None };
    let (seat, opened) = pool.join((), Member { item, caller }, now).unwrap();
    let task = opened.map(|batch| thread::spawn(move || flush(&batch, now)));
    if stays {
        assert_eq!(block_on(result).unwrap().unwrap(), item);
    }
    drop(seat);
    task.into_iter().for_each(|task| task.join().unwrap());
}

#[test]
fn each_member_gets_its_own_result_and_nothing_is_left() {
    explore(|| {
        let hour = Duration::from_secs(3600);
        let settings = Settings {
            max_size: 2,
            flush_timeout: hour,
            flush_margin: hour,
            max_in_flight: 1,
            max_waiting: 4,
            max_partitions: 1,
            max_bytes: 2,
            max_held_bytes: None,
            flush_when_idle: false,
        };
        let (pool, now): (Numbers, _) = (Pool::new(settings, Site::named("batch")), Moment::now());
        let threads = [0, 1, 2, 3].map(|item| {
            let pool = pool.clone();
            thread::spawn(move || member(&pool, item, item % 2 == 0, now))
        });
        threads.into_iter().for_each(|thread| thread.join().unwrap());
        assert!(pool.is_empty());
    });
}
