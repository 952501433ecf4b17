//! A batch as its task sees it.

use std::{
    hash::Hash,
    sync::Arc,
    task::{Context, Poll, Waker},
    time::Duration,
};

use super::{
    member::Part,
    pool::{Pool, Stage},
    roster::Due,
};
use crate::{
    context::shutdown::Shutdown, deadline::clock::Moment, telemetry::metric::Metric,
    util::sync::register,
};

/// The flushing task's hold on a batch. Dropping it fails any member that is left.
pub(super) struct Owner<T, R, K: Hash + Eq> {
    pub(super) pool: Arc<Pool<T, R, K>>,
    pub(super) index: usize,
}

impl<T, R, K: Hash + Eq> Owner<T, R, K> {
    /// Ready once every member has left. It also has the task woken by any change in
    /// [`due`](Self::due) or [`poll_first`](Self::poll_first).
    pub(super) fn poll_deserted(&self, cx: &Context<'_>) -> Poll<()> {
        let mut state = self.pool.state.lock();
        let batch = &mut state.batches[self.index];
        if batch.roster.is_empty() {
            return Poll::Ready(());
        }
        register(&mut batch.task, cx.waker());
        Poll::Pending
    }

    /// Whether it is time to flush, and the shutdowns that the members were accepted by.
    pub(super) fn due(&self, now: Moment) -> (Due, Vec<Shutdown>) {
        let mut state = self.pool.state.lock();
        let batch = &mut state.batches[self.index];
        let due = match batch.stage {
            _ if !batch.is_open => Due::Now(Metric::FlushFull),
            Stage::Active => Due::Now(Metric::FlushIdle),
            Stage::Filling => batch.roster.due(now),
        };
        (due, batch.shutdowns.clone())
    }

    /// The batch is due, so the service is not idle until it has ended.
    pub(super) fn activate(&self) {
        self.pool.state.lock().activate(self.index);
    }

    /// Ready once every earlier batch of the partition has [`started`](Self::started) or gone.
    pub(super) fn poll_first(&self) -> Poll<()> {
        let is_first = self.pool.state.lock().batches[self.index].ahead.is_none();
        if is_first { Poll::Ready(()) } else { Poll::Pending }
    }

    pub(super) fn started(&self) {
        let next = self.pool.state.lock().unlink(self.index);
        next.into_iter().for_each(Waker::wake);
    }

    /// Takes the members that are to be sent, in order of arrival.
    pub(super) fn take(&self, now: Moment) -> Part<T, R> {
        let mut expired = Vec::new();
        let mut state = self.pool.state.lock();
        let task = state.seal(self.index);
        let batch = &mut state.batches[self.index];
        batch.task = batch.task.take().or(task);
        batch.roster.remove_expired(now, &mut expired);
        let (items, callers) = batch.roster.take();
        state.waiting -= expired.len() + items.len();
        state.usual_len = items.len();
        (items, callers)
    }

    /// Takes note of a batch that succeeded, so long after it was due.
    pub(super) fn succeeded(&self, took: Duration, had: Option<Duration>) {
        let mut state = self.pool.state.lock();
        state.latency.record(took, had);
        state.lead = state.latency.quantile(0.99).map(|slow| slow.saturating_mul(2));
    }

    /// Takes note of a batch that ran out of time.
    pub(super) fn cut_short(&self) {
        self.pool.state.lock().cut_short();
    }
}

impl<T, R, K: Hash + Eq> Drop for Owner<T, R, K> {
    fn drop(&mut self) {
        let mut state = self.pool.state.lock();
        let task = state.seal(self.index);
        let mut wakers = Vec::from_iter(state.unlink(self.index));
        let mut batch = state.batches.remove(self.index);
        let unsent = batch.roster.take();
        state.waiting -= unsent.0.len();
        state.active -= usize::from(batch.stage == Stage::Active);
        if self.pool.settings.flush_when_idle && state.active == 0 {
            // Nothing is in flight, so these are all filling.
            for index in Vec::from_iter(state.batches.iter().map(|(index, _)| index)) {
                state.activate(index);
                wakers.extend(state.batches[index].task.take());
            }
        }
        drop(state);
        drop(task);
        wakers.into_iter().for_each(Waker::wake);
    }
}
