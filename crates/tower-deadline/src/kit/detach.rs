//! Work that runs to its end, whatever becomes of its caller.

use std::{
    panic::{AssertUnwindSafe, resume_unwind},
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    task::{Context, Poll, ready},
    thread,
};

use futures_util::FutureExt;
use tokio::sync::oneshot;
use tracing::Instrument;

use crate::{
    context::{scope::Scope, scoped::Scoped},
    deadline::{error::Error, kind::ErrorKind, sources::BoxError},
    telemetry::site::Site,
};

/// A result, or the panic that came in its place.
type Outcome<T> = thread::Result<Result<T, BoxError>>;

/// Limits the detached work of one layer and its clones.
#[derive(Clone, Debug)]
pub(crate) struct Detacher {
    limit: usize,
    running: Arc<AtomicUsize>,
}

/// One unit of a [`Detacher`]'s limit, which is given back when this is dropped.
pub(crate) struct Permit(Arc<AtomicUsize>);

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Detacher {
    pub(crate) fn new() -> Self {
        Self { limit: 10_000, running: Arc::default() }
    }

    /// Counts `old`'s work as its own.
    #[cfg(feature = "serde")]
    pub(crate) fn succeed(&mut self, old: &Self) {
        self.running = old.running.clone();
    }

    #[track_caller]
    pub(crate) fn set_limit(&mut self, limit: usize) {
        assert!(limit > 0, "max_detached must be at least 1");
        self.limit = limit;
    }

    pub(crate) fn reserve(&self, site: Site) -> Result<Permit, Error> {
        let add = |running| (running < self.limit).then_some(running + 1);
        match self.running.fetch_update(Ordering::Relaxed, Ordering::Relaxed, add) {
            Ok(_) => Ok(Permit(self.running.clone())),
            Err(_) => Err(Error::overloaded(site.name(), "max_detached", self.limit)),
        }
    }

    /// Starts the work in `scope` and moves it to a task of its own, if there is room.
    pub(crate) fn spawn<F, T, E>(
        &self,
        site: Site,
        mut scope: Scope,
        start: impl FnOnce() -> F,
    ) -> Result<Detached<T>, Error>
    where
        F: Future<Output = Result<T, E>> + Send + 'static,
        T: Send + 'static,
        E: Into<BoxError>,
    {
        let permit = self.reserve(site)?;
        let work = scope.enter(start).map(|result| result.map_err(Into::into));
        let (sender, outcome) = oneshot::channel();
        spawn_accepted(site, scope, work, move |result| {
            drop(permit);
            if let Err(Ok(Err(error))) = sender.send(result) {
                let error = error.to_string();
                tracing::warn!(layer = site.name(), ?error, "work failed after its caller left");
            }
        });
        Ok(Detached { outcome, site })
    }
}

/// Spawns `work` in `scope`, whose shutdowns wait for it, and drop it if they give up.
pub(crate) fn spawn_accepted<T>(
    site: Site,
    mut scope: Scope,
    work: impl Future<Output = Result<T, BoxError>> + Send + 'static,
    done: impl FnOnce(Outcome<T>) + Send + 'static,
) {
    let tickets = scope.tickets().clone();
    let work = AssertUnwindSafe(Scoped::new(scope, work)).catch_unwind();
    let task = tickets.stoppable(work, move |outcome| {
        done(outcome.unwrap_or_else(|| Ok(Err(closed(site)))));
    });
    tokio::spawn(task.in_current_span());
}

fn closed(site: Site) -> BoxError {
    Error::raised(ErrorKind::Closed, site.name()).into()
}

/// The caller's side of detached work. Dropping it does not stop the work.
pub(crate) struct Detached<T> {
    outcome: oneshot::Receiver<Outcome<T>>,
    site: Site,
}

impl<T> Future for Detached<T> {
    type Output = Result<T, BoxError>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        Poll::Ready(match ready!(self.outcome.poll_unpin(cx)) {
            Ok(Ok(result)) => result,
            // The caller sees the panic just as it would have without the task.
            Ok(Err(panic)) => resume_unwind(panic),
            Err(_) => Err(closed(self.site)),
        })
    }
}
