//! The task that sees one batch through.

use std::{
    future::poll_fn,
    hash::Hash,
    pin::pin,
    task::{Poll, ready},
};

use futures_util::future::select;
use tower_service::Service;

use super::{
    owner::Owner,
    request::Batch,
    response::{BatchResponse, deliver},
    roster::Due,
    send::{Split, send},
};
use crate::{
    context::timer::Timer,
    deadline::{clock::Moment, sources::BoxError},
    telemetry::metric::Metric,
};

/// Flushes the batch when it is due, and drops the call if every member leaves.
pub(super) async fn run<S, T, R, K>(batch: Owner<T, R, K>, service: S, split: Option<Split<T>>)
where
    S: Service<Batch<T>, Response = BatchResponse<R>, Error: Into<BoxError>>,
    K: Hash + Eq,
{
    select(poll_fn(|cx| batch.poll_deserted(cx)), pin!(flush(&batch, service, split))).await;
}

async fn flush<S, T, R, K>(batch: &Owner<T, R, K>, mut service: S, split: Option<Split<T>>)
where
    S: Service<Batch<T>, Response = BatchResponse<R>, Error: Into<BoxError>>,
    K: Hash + Eq,
{
    let site = batch.pool.site;
    let reason = until_due(batch).await;
    let due = Moment::now();
    batch.activate();
    poll_fn(|_| batch.poll_first()).await;
    let _turn = batch.pool.in_flight.acquire().await;
    let readiness = poll_fn(|cx| service.poll_ready(cx).map_err(Into::into)).await;

    let (items, callers) = batch.take(Moment::now());
    if items.is_empty() {
        return;
    }
    if let Err(error) = readiness {
        return deliver(Err(error), callers);
    }
    site.count(reason);
    site.observe(Metric::BatchSize, || callers.iter().map(|it| it.size.weight as f64).sum());
    send(batch, service, (items, callers), split, due).await;
}

/// Waits until the batch is to be flushed, and gives the reason.
async fn until_due<T, R, K: Hash + Eq>(batch: &Owner<T, R, K>) -> Metric {
    let mut timer = Timer::default();
    let mut closings = Vec::new();
    poll_fn(|cx| {
        loop {
            let (at, shutdowns) = match batch.due(Moment::now()) {
                (Due::Now(reason), _) => return Poll::Ready(reason),
                (Due::At(at), shutdowns) => (at, shutdowns),
            };
            let added = shutdowns.into_iter().skip(closings.len());
            closings.extend(added.map(|it| Box::pin(async move { it.closing().await })));
            if closings.iter_mut().any(|closing| closing.as_mut().poll(cx).is_ready()) {
                return Poll::Ready(Metric::FlushShutdown);
            }
            ready!(timer.poll(at, cx));
        }
    })
    .await
}
