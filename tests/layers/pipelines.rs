//! The batcher's order, limits in bytes, splitting, and sending at once.

use futures_util::future::join_all;
use tokio::time::sleep;
use tower::{Layer, Service, ServiceExt, service_fn};
use tower_deadline::{ErrorKind::*, *};

use crate::kit::*;

type Sink = Backend<Batch<Plain>, BatchResponse<u64>>;

/// Takes 10 ms for a batch, and fails it if `refuses` says so. Also gives the batches that it saw.
fn sink(refuses: fn(&[u64]) -> bool) -> (Sink, Log<Vec<u64>>) {
    let (log, seen) = Log::pair();
    let sink = Backend::new(move |_, batch: Batch<Plain>| {
        let items = Vec::from_iter(batch.iter().map(|it| **it));
        log.push(items.clone());
        (10, if refuses(&items) { Err("refused".into()) } else { Ok(BatchResponse::each(items)) })
    });
    (sink, seen)
}

fn splitting(size: usize) -> BatchLayer<Plain> {
    BatchLayer::new(size, ms(1)).split_on(|error| error.to_string() == "refused")
}

async fn answers<S>(service: &S, count: u64) -> Vec<Option<u64>>
where
    S: Service<Plain, Response = u64> + Clone,
{
    join_all((0..count).map(async |it| service.clone().oneshot(it.into()).await.ok())).await
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn batches_start_in_order_of_arrival_on_many_threads() {
    for _ in 0..100 {
        let (log, seen) = Log::pair();
        let mut batcher = BatchLayer::new(2, ms(1)).max_in_flight(1).layer(service_fn(
            move |batch: Batch<Plain>| {
                batch.iter().for_each(|it| log.push(**it));
                async { Ok::<_, BoxError>(BatchResponse::all(())) }
            },
        ));
        let producer = tokio::spawn(async move {
            let mut calls = Vec::from_iter((0..100).map(|it| batcher.call(it.into())));
            // A batch whose members leave must not let those behind it overtake.
            calls.drain(10..14);
            join_all(calls).await
        });
        assert!(producer.await.unwrap().iter().all(Result::is_ok));
        let seen = seen.take();
        assert!(seen.is_sorted() && seen.len() >= 96, "{seen:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_batch_that_is_too_large_is_sent_in_halves() {
    let (sink, seen) = sink(|items| items.len() > 4);
    assert_eq!(answers(&splitting(8).layer(sink), 8).await, Vec::from_iter((0..8).map(Some)));
    assert_eq!(seen.take(), [Vec::from_iter(0..8), vec![0, 1, 2, 3], vec![4, 5, 6, 7]]);
}

#[tokio::test(start_paused = true)]
async fn only_the_item_at_fault_fails() {
    let (sink, seen) = sink(|items| items.contains(&37));
    let expected = Vec::from_iter((0..128).map(|it| (it != 37).then_some(it)));
    assert_eq!(answers(&splitting(128).layer(sink), 128).await, expected);
    assert_eq!(seen.take().len(), 1 + 2 * 7);
}

#[tokio::test(start_paused = true)]
async fn an_outage_does_not_multiply_calls() {
    let (all_bad, seen) = sink(|_| true);
    answers(&BatchLayer::new(512, ms(1)).split_on(|_| false).layer(all_bad.clone()), 512).await;
    assert_eq!(seen.take().len(), 1);
    let slow = TimeoutLayer::new(ms(5)).layer(all_bad.clone());
    answers(&BatchLayer::new(512, ms(1)).split_on(|_| true).layer(slow), 512).await;
    assert_eq!(seen.take().len(), 1);
    assert_eq!(answers(&splitting(512).layer(all_bad), 512).await, [None; 512]);
    assert_eq!(seen.take().len(), 15 + 2 * 6);
}

#[tokio::test(start_paused = true)]
async fn a_half_leaves_out_members_whose_time_is_over() {
    let (sink, seen) = sink(|items| items.len() > 2);
    let service = splitting(4).flush_margin(ms(0)).layer(sink.clone());
    let calls = [job(0, 100), job(1, 200), job(2, 15), job(3, 300)].map(|it| start(&service, it));
    assert_eq!(
        join_all(calls.map(ended)).await,
        [(None, 20), (None, 20), (Some(DeadlineExceeded), 15), (None, 30)]
    );
    assert_eq!(seen.take(), [vec![0, 1, 2, 3], vec![0, 1], vec![3]]);
    assert_eq!(sink.time_left(), [Some(300), Some(190), Some(280)]);
}

#[tokio::test(start_paused = true)]
async fn a_batch_is_limited_by_count_and_by_bytes_together() {
    let (sink, seen) = sink(|_| false);
    let service =
        BatchLayer::new(3, ms(1)).bytes(|it: &Plain| **it as usize).max_bytes(10).layer(sink);
    join_all([1, 1, 1, 6, 5, 4, 30, 2].map(|it| service.clone().oneshot(it.into()))).await;
    assert_eq!(seen.take(), [vec![1, 1, 1], vec![6], vec![5, 4], vec![30], vec![2]]);
}

#[tokio::test(start_paused = true)]
async fn bytes_that_wait_or_are_in_flight_are_limited() {
    let stuck = Backend::new(|_, _: Batch<Plain>| (FOREVER, Ok(BatchResponse::all(()))));
    let service =
        BatchLayer::new(8, ms(1)).bytes(|_| 1 << 20).max_held_bytes(64 << 20).layer(stuck);
    for _ in 0..2 {
        let ends = join_all((0..20_000).map(|_| outcome(&service, within(1000)))).await;
        assert!(ends[..64].iter().all(|it| *it == (Some(DeadlineExceeded), 1000)));
        assert!(ends[64..].iter().all(|it| *it == (Some(Overloaded), 0)));
        sleep(ms(1)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn by_option_a_batch_fills_only_while_another_is_in_flight() {
    let (sink, seen) = sink(|_| false);
    let service = BatchLayer::new(100, ms(1000)).flush_when_idle(true).layer(sink.clone());
    for (item, pause) in [(0, 3), (1, 3), (2, 100), (3, 100)] {
        start(&service, WithDeadline::new(item));
        sleep(ms(pause)).await;
    }
    assert_eq!(
        (seen.take(), sink.starts()),
        (vec![vec![0], vec![1, 2], vec![3]], vec![0, 10, 106])
    );
}

#[tokio::test(start_paused = true)]
async fn a_batchs_span_follows_from_its_members() {
    use tracing::{Instrument, Subscriber, span::Id};
    use tracing_subscriber::{layer::Context, prelude::*};

    struct Links(Log<(Id, Id)>);
    impl<S: Subscriber> tracing_subscriber::Layer<S> for Links {
        fn on_follows_from(&self, span: &Id, follows: &Id, _: Context<'_, S>) {
            self.0.push((span.clone(), follows.clone()));
        }
    }
    let (log, links) = Log::pair();
    // With a second subscriber alive, other tests' threads cannot turn this one's spans off.
    let _other = tracing::Dispatch::new(tracing_subscriber::registry());
    let _default = tracing_subscriber::registry().with(Links(log)).set_default();
    let service = BatchLayer::new(2, ms(1)).layer(service_fn(async |_: Batch<Plain>| {
        Ok::<_, BoxError>(BatchResponse::all(tracing::Span::current().id().unwrap()))
    }));
    let spans = [tracing::info_span!("one"), tracing::info_span!("two")];
    let mut ids =
        join_all(spans.clone().map(|it| service.clone().oneshot(unlimited()).instrument(it))).await;
    let batch = ids.remove(0).unwrap();
    assert_eq!(links.take(), spans.map(|it| (batch.clone(), it.id().unwrap())));
}

#[tokio::test(start_paused = true)]
async fn good_items_pass_when_a_batch_begins_with_many_bad_ones() {
    let (sink, _) = sink(|items| items[0] < 9);
    let expected = Vec::from_iter((0..32).map(|it| (it >= 9).then_some(it)));
    assert_eq!(answers(&splitting(32).layer(sink), 32).await, expected);
}
