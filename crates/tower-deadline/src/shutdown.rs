//! Graceful shutdown, and the ticket that marks a request as accepted.

use std::{
    fmt,
    pin::pin,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering},
    },
    task::{Context, Poll},
    time::Duration,
};

use futures_util::{
    future::{Either, select},
    task::AtomicWaker,
};
use slab::Slab;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::{Deadline, sync::Mutex};

/// How long work that was given up may take to stop, if it blocks its thread.
const STOPPING: Duration = Duration::from_secs(1);

/// One handle that refuses new work, and waits for the work already accepted.
///
/// Give it to the outermost layer of a stack. A request that the layer accepts stays accepted in
/// every layer below, in its response body, in a batch or background queue, in detached work and
/// in [`spawn`](crate::spawn). Clones share one state.
///
/// ```
/// use std::time::Duration;
/// use tower::{BoxError, ServiceBuilder, ServiceExt};
/// use tower_deadline::{QueueLayer, Shutdown, WithDeadline};
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() -> Result<(), BoxError> {
/// let shutdown = Shutdown::new();
/// let service = ServiceBuilder::new()
///     .layer(QueueLayer::new(1, 100).shutdown(&shutdown).background(|error| eprintln!("{error}")))
///     .service_fn(|_: WithDeadline<&str>| async {
///         tokio::time::sleep(Duration::from_secs(1)).await;
///         Ok::<_, BoxError>(())
///     });
/// service.clone().oneshot(WithDeadline::new("accepted")).await?;
///
/// let drained = shutdown.drain(Duration::from_secs(10)).await;
/// assert_eq!((drained.finished(), drained.dropped()), (1, 0));
/// assert!(service.oneshot(WithDeadline::new("refused")).await.is_err());
/// # Ok(()) }
/// ```
#[derive(Clone, Default)]
pub struct Shutdown(Arc<Shared>);

#[derive(Default)]
struct Shared {
    book: Mutex<Book>,
    closing: CancellationToken,
    empty: CancellationToken,
    abandoned: CancellationToken,
    /// The same fact, for a request to check on each poll without taking the token's lock.
    is_abandoned: AtomicBool,
    /// Each task that stops when its work is given up holds a receiver.
    stoppable: watch::Sender<()>,
}

#[derive(Default)]
struct Book {
    accepted: Slab<Weak<Accepted>>,
    /// How many requests were unfinished when the shutdown began.
    open_at_close: Option<usize>,
    outcome: Option<Drained>,
}

/// What became of the requests that were unfinished when a shutdown began.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Drained {
    finished: usize,
    dropped: usize,
}

impl Drained {
    /// How many ended within the limit, in success or not.
    pub fn finished(&self) -> usize {
        self.finished
    }

    /// How many were given up at the limit.
    pub fn dropped(&self) -> usize {
        self.dropped
    }
}

impl Shutdown {
    /// A handle that is accepting work.
    pub fn new() -> Self {
        Self::default()
    }

    /// Refuses new work, flushes batches, and waits up to `limit` for accepted work to end.
    ///
    /// New requests fail with [`Closed`](crate::ErrorKind::Closed), and so does the work that is
    /// left at the limit, except that tasks from [`spawn`](crate::spawn) are only counted.
    /// Calling it again gives the same counts.
    ///
    /// By the time it returns, background and detached work that was given up has been dropped, and
    /// its failure reported. It waits at most 1 s more for that.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future leaves the handle closed, and accepted work running.
    pub async fn drain(&self, limit: Duration) -> Drained {
        let limit = Deadline::after(limit);
        self.close();
        self.0.empty.run_until_cancelled(limit.expired()).await;
        let drained = self.abandon();
        let _ = tokio::time::timeout(STOPPING, self.0.stoppable.closed()).await;
        drained
    }

    /// Waits until a shutdown begins, to stop a listener or fail a health check.
    pub async fn closing(&self) {
        self.0.closing.cancelled().await;
    }

    /// Whether a shutdown has begun.
    pub fn is_closing(&self) -> bool {
        self.0.closing.is_cancelled()
    }

    fn close(&self) {
        let open = {
            let mut book = self.0.book.lock();
            let open = book.accepted.len();
            book.open_at_close.get_or_insert(open);
            open
        };
        self.0.closing.cancel();
        if open == 0 {
            self.0.empty.cancel();
        }
    }

    fn abandon(&self) -> Drained {
        let (outcome, left) = {
            let mut book = self.0.book.lock();
            let dropped = book.accepted.len();
            let finished = book.open_at_close.unwrap_or(dropped) - dropped;
            let left: Vec<_> = book.accepted.iter().map(|(_, one)| one.clone()).collect();
            (*book.outcome.get_or_insert(Drained { finished, dropped }), left)
        };
        self.0.is_abandoned.store(true, Ordering::Release);
        self.0.abandoned.cancel();
        self.0.empty.cancel();
        left.iter().filter_map(Weak::upgrade).for_each(|accepted| accepted.waker.wake());
        outcome
    }

    /// A ticket for a new request, unless the shutdown has begun.
    pub(crate) fn accept(&self) -> Option<Ticket> {
        let mut book = self.0.book.lock();
        book.open_at_close.is_none().then(|| {
            Ticket(Arc::new_cyclic(|weak| {
                Accepted::new(self, Holds::Request(book.accepted.insert(weak.clone())))
            }))
        })
    }
}

impl fmt::Debug for Shutdown {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Shutdown").field("closing", &self.is_closing()).finish_non_exhaustive()
    }
}

/// Proof that a request was accepted. It counts as unfinished, once, while any clone lives.
#[derive(Clone)]
pub(crate) struct Ticket(Arc<Accepted>);

struct Accepted {
    shutdown: Shutdown,
    holds: Holds,
    waker: AtomicWaker,
}

enum Holds {
    Request(usize),
    Members { _tickets: Vec<Ticket> },
}

impl Accepted {
    fn new(shutdown: &Shutdown, holds: Holds) -> Self {
        Self { shutdown: shutdown.clone(), holds, waker: AtomicWaker::new() }
    }
}

impl Drop for Accepted {
    fn drop(&mut self) {
        let Holds::Request(key) = self.holds else {
            return;
        };
        let shared = &self.shutdown.0;
        let mut book = shared.book.lock();
        book.accepted.remove(key);
        let drained = book.open_at_close.is_some() && book.accepted.is_empty();
        drop(book);
        if drained {
            shared.empty.cancel();
        }
    }
}

impl Ticket {
    /// One ticket for work that is done on behalf of all of `members`.
    pub(crate) fn for_all(members: Vec<Self>) -> Option<Self> {
        let shutdown = members.first()?.shutdown().clone();
        let holds = Holds::Members { _tickets: members };
        Some(Self(Arc::new(Accepted::new(&shutdown, holds))))
    }

    pub(crate) fn shutdown(&self) -> &Shutdown {
        &self.0.shutdown
    }

    pub(crate) fn is_from(&self, shutdown: &Shutdown) -> bool {
        Arc::ptr_eq(&self.0.shutdown.0, &shutdown.0)
    }

    /// Ready once the shutdown has given up. Only the layer that accepted the request may poll.
    pub(crate) fn poll_abandoned(&self, cx: &Context<'_>) -> Poll<()> {
        self.0.waker.register(cx.waker());
        if self.shutdown().0.is_abandoned.load(Ordering::Acquire) {
            Poll::Ready(())
        } else {
            Poll::Pending
        }
    }
}

/// A task for `work`, which is dropped if the ticket's shutdown gives up. Either way it ends with
/// `done`, which that shutdown waits for.
pub(crate) fn stoppable<F: Future>(
    ticket: Option<Ticket>,
    work: F,
    done: impl FnOnce(Option<F::Output>),
) -> impl Future<Output = ()> {
    let held = ticket.map(|ticket| (ticket.shutdown().0.stoppable.subscribe(), ticket));
    async move {
        let Some((_, ticket)) = &held else {
            return done(Some(work.await));
        };
        // In this order, so that work which has been counted as dropped takes no further step.
        let output = match select(pin!(ticket.shutdown().0.abandoned.cancelled()), pin!(work)).await
        {
            Either::Left(_) => None,
            Either::Right((output, _)) => Some(output),
        };
        done(output);
    }
}
