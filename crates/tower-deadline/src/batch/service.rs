use std::{
    fmt,
    hash::Hash,
    sync::Arc,
    task::{Context, Poll},
};

use tokio::sync::oneshot;
use tower_service::Service;

use super::{
    flush,
    future::{Awaiting, ResponseFuture},
    layer::BatchLayer,
    member::{Caller, Member, Size},
    pool::Pool,
    request::Batch,
    response::BatchResponse,
};
use crate::{
    context::limit::Rule,
    deadline::{error::Error, request::HasDeadline, sources::BoxError},
    kit::{guard::Mode, guarded::Guarded},
    util::fill,
};

/// The service that [`BatchLayer`] makes. It takes a `T` and answers with an `R`.
///
/// Each batch runs in a task of its own, with a clone of the inner service.
pub struct Batcher<S, T, R, K: Hash + Eq = ()> {
    inner: S,
    layer: BatchLayer<T, K>,
    pool: Arc<Pool<T, R, K>>,
}

impl<S, T, R, K: Hash + Eq> Batcher<S, T, R, K> {
    pub(super) fn new(inner: S, layer: BatchLayer<T, K>) -> Self {
        let pool = Pool::new(layer.settings, layer.entry.site);
        Self { inner, layer, pool }
    }

    inner_accessors!();
}

impl<S: Clone, T, R, K: Hash + Eq> Clone for Batcher<S, T, R, K> {
    fn clone(&self) -> Self {
        Self { inner: self.inner.clone(), layer: self.layer.clone(), pool: self.pool.clone() }
    }
}

impl<S: fmt::Debug, T, R, K: Hash + Eq> fmt::Debug for Batcher<S, T, R, K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Batcher")
            .field("inner", &self.inner)
            .field("layer", &self.layer)
            .finish_non_exhaustive()
    }
}

impl<S, T, R, K> Service<T> for Batcher<S, T, R, K>
where
    S: Service<Batch<T>, Response = BatchResponse<R>, Error: Into<BoxError>, Future: Send>,
    S: Clone + Send + 'static,
    T: HasDeadline + Send + 'static,
    R: Send + 'static,
    K: Hash + Eq + Clone + Send + 'static,
{
    type Response = R;
    type Error = BoxError;
    type Future = ResponseFuture<T, R, K>;

    /// Always ready. A batch waits for the inner service for as long as it has members.
    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, mut item: T) -> Self::Future {
        let layer = &self.layer;
        let mut future = ResponseFuture { inner: Guarded::empty(layer.entry.site) };
        future.inner.start(|guard, work| {
            layer.entry.admit_to(guard, Rule::INHERIT, &mut item, None)?;
            let (limit, tickets) = (guard.limit, guard.scope.tickets().held());
            let key = (layer.key.0)(&item);
            let weight = layer.weight.as_ref().map_or(1, |weight| (weight.0)(&item));
            let bytes = layer.bytes.as_ref().map_or(weight, |bytes| (bytes.0)(&item));
            let (reply, result) = oneshot::channel();
            let caller = Caller {
                reply,
                size: Size { weight, bytes },
                deadline: limit.deadline,
                priority: guard.scope.priority(),
                tickets,
                span: tracing::Span::current(),
                _held: self.pool.hold(bytes)?,
            };
            let member = Member { item, caller };
            let (seat, opened) = self.pool.join(key, member, limit.since)?;
            if let Some(batch) = opened {
                tokio::spawn(flush::run(batch, self.inner.clone(), layer.split.clone()));
            }
            guard.mode = Mode::UnpolledUnchecked;
            fill(work, Some(guard.scope.enter(|| Awaiting::new(seat, result, &limit))));
            Ok::<_, Error>(())
        });
        future
    }
}
