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
    Batch, BatchResponse,
    pool::Owner,
    response::deliver,
    roster::{Due, Taken},
};
use crate::{
    BoxError, Error, HasDeadline,
    clock::Moment,
    run::{Bounded, Guard, Limit, Timer},
    shutdown::Ticket,
    task::{Scope, Scoped},
    telemetry::Metric,
};

/// Flushes the batch when it is due, and drops the call if every member leaves.
pub(super) async fn run<S, T, R, K>(batch: Owner<T, R, K>, service: S)
where
    S: Service<Batch<T>, Response = BatchResponse<R>, Error: Into<BoxError>>,
    K: Hash + Eq,
{
    select(poll_fn(|cx| batch.poll_deserted(cx)), pin!(flush(&batch, service))).await;
}

async fn flush<S, T, R, K>(batch: &Owner<T, R, K>, mut service: S)
where
    S: Service<Batch<T>, Response = BatchResponse<R>, Error: Into<BoxError>>,
    K: Hash + Eq,
{
    let site = batch.pool.site;
    let reason = until_due(batch).await;
    let due = Moment::now();
    let _turn = batch.pool.in_flight.acquire().await;
    let readiness = poll_fn(|cx| service.poll_ready(cx).map_err(Into::into)).await;

    let now = Moment::now();
    let Taken { items, replies, tickets, deadline, weight } = batch.take(now);
    if items.is_empty() {
        return;
    }
    if let Err(error) = readiness {
        return deliver(Err(error), replies);
    }
    site.count(reason);
    site.observe(Metric::BatchSize, || weight as f64);

    let mut request = Batch::from(items);
    request.set_deadline(deadline);
    let mut scope = Scope::narrow(deadline).with_ticket(Ticket::for_all(tickets));
    let call = Bounded::new(
        scope.enter(|| service.call(request)),
        Guard::new(Limit::inherited(site, deadline, now)),
    );
    let outcome = Scoped::new(scope, call).await;
    match outcome.as_ref().map_err(Error::find) {
        Ok(_) => batch.succeeded(Moment::now().since(due), deadline.map(|it| it.remaining_at(due))),
        Err(Some(error)) if error.kind().blames_deadline() => batch.cut_short(),
        Err(_) => {}
    }
    deliver(outcome, replies);
}

/// Waits until the batch is to be flushed, and gives the reason.
async fn until_due<T, R, K: Hash + Eq>(batch: &Owner<T, R, K>) -> Metric {
    let mut timer = Timer::default();
    let mut closing = pin!(None);
    poll_fn(|cx| {
        loop {
            let (at, shutdown) = match batch.due(Moment::now()) {
                (Due::Now(reason), _) => return Poll::Ready(reason),
                (Due::At(at), shutdown) => (at, shutdown),
            };
            if closing.is_none() {
                closing.set(shutdown.map(|shutdown| async move { shutdown.closing().await }));
            }
            if closing.as_mut().as_pin_mut().is_some_and(|it| it.poll(cx).is_ready()) {
                return Poll::Ready(Metric::FlushShutdown);
            }
            ready!(timer.poll(at, cx));
        }
    })
    .await
}
