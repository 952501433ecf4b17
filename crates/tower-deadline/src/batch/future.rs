use std::{
    hash::Hash,
    pin::Pin,
    task::{Context, Poll, ready},
};

use pin_project_lite::pin_project;
use tokio::sync::oneshot;

use super::pool::Seat;
use crate::{
    context::{ledger::Spending, limit::Limit},
    deadline::{Deadline, account::Activity, sources::BoxError},
    kit::guarded::Guarded,
};

pin_project! {
    /// The future of [`Batcher`](super::Batcher).
    pub struct ResponseFuture<T, R, K = ()>
    where
        K: Hash,
        K: Eq,
    {
        #[pin]
        pub(super) inner: Guarded<Awaiting<T, R, K>>,
    }
}

opaque_debug!(ResponseFuture<T, R, K> where K: Hash + Eq);

impl<T, R, K: Hash + Eq> Future for ResponseFuture<T, R, K> {
    type Output = Result<R, BoxError>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.project().inner.poll(cx)
    }
}

/// One member's wait for its result.
pub(super) struct Awaiting<T, R, K: Hash + Eq> {
    seat: Seat<T, R, K>,
    result: oneshot::Receiver<Result<R, BoxError>>,
    limit: Limit,
    _spending: Option<Spending>,
}

impl<T, R, K: Hash + Eq> Awaiting<T, R, K> {
    pub(super) fn new(
        seat: Seat<T, R, K>,
        result: oneshot::Receiver<Result<R, BoxError>>,
        limit: &Limit,
    ) -> Self {
        let _spending = Spending::begin(limit.site.name(), Activity::Calling, limit.since);
        Self { seat, result, limit: *limit, _spending }
    }
}

impl<T, R, K: Hash + Eq> Future for Awaiting<T, R, K> {
    type Output = Result<R, BoxError>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let result = ready!(Pin::new(&mut self.result).poll(cx));
        self.seat.vacated();
        Poll::Ready(result.unwrap_or_else(|_| {
            // The pool also drops the reply of a member that it finds expired.
            Err(match self.limit.deadline.is_some_and(Deadline::is_expired) {
                true => self.limit.expired().into(),
                false => "the batch's service panicked, or its task was dropped".into(),
            })
        }))
    }
}
