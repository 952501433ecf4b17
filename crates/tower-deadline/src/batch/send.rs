//! Calling the inner service with a batch, and with its halves if that fails.

use std::{future::poll_fn, hash::Hash, iter};

use tower_service::Service;
use tracing::{Instrument, Span};

use super::{
    member::{Caller, Part},
    owner::Owner,
    request::Batch,
    response::{BatchResponse, deliver},
};
use crate::{
    context::{limit::Limit, tickets::Tickets},
    deadline::{
        clock::Moment, error::Error, priority::Priority, request::HasDeadline, sources::BoxError,
    },
    kit::{entry::Admitted, guard::Guard},
    telemetry::{metric::Metric, site::Site},
    util::callback::Callback,
};

/// When this many items have failed alone and nothing has succeeded, the fault is not in the items.
const FUTILE: usize = 8;

/// Which failures halve a batch, and how its items are kept for that.
pub(super) struct Split<T> {
    pub(super) applies_to: Callback<dyn Fn(&BoxError) -> bool + Send + Sync>,
    pub(super) clone: fn(&T) -> T,
}

impl<T> Clone for Split<T> {
    fn clone(&self) -> Self {
        Self { applies_to: self.applies_to.clone(), clone: self.clone }
    }
}

/// Sends `members` to `service`, which is ready, and answers each. The batch has been `due` since then.
pub(super) async fn send<S, T, R, K>(
    batch: &Owner<T, R, K>,
    mut service: S,
    members: Part<T, R>,
    split: Option<Split<T>>,
    due: Moment,
) where
    S: Service<Batch<T>, Response = BatchResponse<R>, Error: Into<BoxError>>,
    K: Hash + Eq,
{
    let site = batch.pool.site;
    // The parts still to be sent, with the next one last. One at a time keeps their order.
    let (mut part, mut later) = (members, Vec::new());
    let (mut is_whole, mut failed_alone, mut has_succeeded) = (true, 0, false);
    // Parts that failed while splitting looked futile, with their errors.
    let mut set_aside = Vec::new();
    loop {
        let (items, callers) = part;
        let split = split.as_ref().filter(|_| items.len() > 1);
        let kept = split.map(|split| Vec::from_iter(items.iter().map(split.clone)));
        let (admitted, span, mut request) =
            (admit(site, &callers), span(site, &callers), Batch::from(items));
        let deadline = admitted.deadline();
        request.set_deadline(deadline);
        let call = span.in_scope(|| admitted.run(|| service.call(request)));
        batch.started();
        let outcome = call.instrument(span).await;
        match outcome.as_ref().map_err(Error::find) {
            Ok(_) if is_whole => {
                batch.succeeded(Moment::now().since(due), deadline.map(|it| it.remaining_at(due)))
            }
            Err(Some(error)) if error.kind().blames_deadline() => batch.cut_short(),
            _ => {}
        }
        has_succeeded |= outcome.is_ok();
        failed_alone += usize::from(outcome.is_err() && callers.len() == 1);
        let is_named = |error| {
            Error::find(error).is_none() && split.is_some_and(|it| (it.applies_to.0)(error))
        };
        match kept.filter(|_| outcome.as_ref().is_err_and(is_named)) {
            Some(items) => set_aside.push(((items, callers), outcome)),
            None => deliver(outcome, callers),
        }
        if has_succeeded || failed_alone < FUTILE {
            for ((mut items, mut callers), _) in set_aside.drain(..).rev() {
                site.count(Metric::BatchSplit);
                let half = items.len() / 2;
                later.extend([(items.split_off(half), callers.split_off(half)), (items, callers)]);
            }
        }
        let Some(next) = next_part(&mut service, &mut later).await else { break };
        (part, is_whole) = (next, false);
    }
    for ((_, callers), outcome) in set_aside {
        deliver(outcome, callers);
    }
}

/// The next part that still has members, once `service` is ready for it.
async fn next_part<S, T, R>(service: &mut S, later: &mut Vec<Part<T, R>>) -> Option<Part<T, R>>
where
    S: Service<Batch<T>, Error: Into<BoxError>>,
{
    while let Some((items, callers)) = later.pop() {
        if let Err(error) = poll_fn(|cx| service.poll_ready(cx).map_err(Into::into)).await {
            deliver(Err(error), later.drain(..).flat_map(|it| it.1).chain(callers).collect());
            return None;
        }
        let now = Moment::now();
        let is_awaited = |(_, caller): &(T, Caller<R>)| {
            !caller.reply.is_closed() && caller.deadline.is_none_or(|it| it.moment() > now)
        };
        let part: Part<T, R> = iter::zip(items, callers).filter(is_awaited).unzip();
        if !part.0.is_empty() {
            return Some(part);
        }
    }
    None
}

/// The context of a call: the latest deadline among those who have one, and the highest priority.
fn admit<R>(site: Site, callers: &[Caller<R>]) -> Admitted {
    let deadline = callers.iter().filter_map(|it| it.deadline).max();
    let priority = callers.iter().map(|it| it.priority.unwrap_or(Priority::Normal)).max();
    let limit = Limit::inherited(site, deadline, Moment::now());
    let mut guard = Guard::empty(limit.site);
    guard.begin((limit, deadline), true, priority, None);
    *guard.scope.tickets() = Tickets::merge(callers.iter().map(|it| &it.tickets));
    Admitted { guard }
}

/// A span of its own, since it belongs to no one member.
fn span<R>(site: Site, callers: &[Caller<R>]) -> Span {
    let span =
        tracing::info_span!(parent: None, "batch", layer = site.name(), members = callers.len());
    for caller in callers {
        span.follows_from(&caller.span);
    }
    span
}
