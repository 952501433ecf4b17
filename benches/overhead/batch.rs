//! Batches of 64 from 256 tasks, each item with a result of its own.

use std::{
    convert::Infallible,
    task::{Context, Poll},
    time::Duration,
};

use futures_util::future::{BoxFuture, Either};
use tokio::sync::oneshot;
use tower::{Layer, Service, service_fn};
use tower_batch_control::{BatchControl, RequestWeight};
use tower_deadline::{Batch, BatchLayer, BatchResponse};

use crate::{
    floor::{Floor, batching},
    harness::{Harness, PendingOnce, Request, contender, request, runtime},
};

const SIZE: usize = 64;
const FLUSH: Duration = Duration::from_millis(1);
const IN_FLIGHT: usize = 64;

fn answer(request: &Request) -> usize {
    request.uri().path().len()
}

struct Item(Request);

impl RequestWeight for Item {}

/// tower-batch-control leaves it to the service to gather the items and hand out their results.
#[derive(Default)]
struct Gather(Vec<(Request, oneshot::Sender<usize>)>);

type Received = Result<usize, oneshot::error::RecvError>;

impl Service<BatchControl<Item>> for Gather {
    type Response = usize;
    type Error = oneshot::error::RecvError;
    type Future = Either<oneshot::Receiver<usize>, BoxFuture<'static, Received>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, control: BatchControl<Item>) -> Self::Future {
        if let BatchControl::Item(Item(request)) = control {
            let (sender, result) = oneshot::channel();
            self.0.push((request, sender));
            return Either::Left(result);
        }
        let items = std::mem::replace(&mut self.0, Vec::with_capacity(SIZE));
        Either::Right(Box::pin(async {
            let _ = PendingOnce::default().await;
            for (request, sender) in items {
                let _ = sender.send(answer(&request));
            }
            Ok(0)
        }))
    }
}

pub fn compare(harness: &mut Harness) {
    for (name, workers) in [("batch", 0), ("batch-2t", 2)] {
        let runtime = runtime(workers);
        let ours = contender(&runtime, 256, request, || {
            BatchLayer::new(SIZE, FLUSH).max_in_flight(IN_FLIGHT).layer(service_fn(
                async |batch: Batch<Request>| {
                    PendingOnce::default().await?;
                    Ok::<_, Infallible>(BatchResponse::each(batch.iter().map(answer)))
                },
            ))
        });
        let peer = || {
            let batcher =
                || tower_batch_control::Batch::new(Gather::default(), SIZE, IN_FLIGHT, FLUSH);
            contender(&runtime, 256, || Item(request()), batcher)
        };
        harness.compare(name, ours, peer());
        if workers == 0 {
            let floor = || Floor::new(batching((SIZE, FLUSH), answer));
            harness.compare("floor-batch", contender(&runtime, 256, request, floor), peer());
        }
    }
}
