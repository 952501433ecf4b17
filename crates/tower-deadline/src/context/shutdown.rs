//! Graceful shutdown, and its book of the requests that it has accepted.

use std::{
    fmt,
    sync::{
        Arc, OnceLock, Weak,
        atomic::{AtomicBool, Ordering},
    },
    task::Waker,
    time::Duration,
};

use slab::Slab;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::{deadline::Deadline, util::sync::Mutex};

/// How long work that was given up may take to stop, if it blocks its thread or has a statement to cancel.
const STOPPING: Duration = Duration::from_secs(1);

/// One handle that refuses new work, and waits for the work already accepted.
///
/// Give it to the outermost layer of a stack. A request that the layer accepts stays accepted in
/// every layer below, in its response body, in a batch or background queue, in detached work, in
/// [`spawn`](crate::spawn) and in any call that is made for it. Clones share one state.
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
    /// The limit has passed, and what is left is to be dropped.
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
    /// its failure reported, and the database crates have sent their cancels. It waits at most 1 s more for that.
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
        self.0.empty.cancel();
        left.iter().filter_map(Weak::upgrade).for_each(|accepted| accepted.wake());
        outcome
    }

    /// A ticket for a new request, unless the shutdown has begun.
    pub(super) fn accept(&self) -> Option<Ticket> {
        let mut book = self.0.book.lock();
        book.open_at_close.is_none().then(|| {
            Arc::new_cyclic(|weak| Accepted {
                shutdown: self.clone(),
                key: book.accepted.insert(weak.clone()),
                watchers: Mutex::default(),
                stopping: OnceLock::new(),
            })
        })
    }

    pub(super) fn has_given_up(&self) -> bool {
        self.0.is_abandoned.load(Ordering::Acquire)
    }

    /// After it has given up, `drain` waits a moment for this to be dropped.
    pub(super) fn hold_until_stopped(&self) -> watch::Receiver<()> {
        self.0.stoppable.subscribe()
    }

    pub(crate) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl fmt::Debug for Shutdown {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Shutdown").field("closing", &self.is_closing()).finish_non_exhaustive()
    }
}

/// Proof that a request was accepted. It counts as unfinished, once, while any clone lives.
pub(super) type Ticket = Arc<Accepted>;

pub(crate) struct Accepted {
    pub(super) shutdown: Shutdown,
    key: usize,
    /// One for each `StopWatcher`. They are kept by request, so that polls share no lock.
    pub(super) watchers: Mutex<Slab<Waker>>,
    stopping: OnceLock<watch::Receiver<()>>,
}

impl Accepted {
    /// If the shutdown gives this request up, has it wait a moment until nothing of the request is left.
    pub(super) fn expect_cleanup(&self) {
        self.stopping.get_or_init(|| self.shutdown.hold_until_stopped());
    }

    fn wake(&self) {
        let wakers: Vec<_> = self.watchers.lock().iter().map(|(_, it)| it.clone()).collect();
        wakers.into_iter().for_each(Waker::wake);
    }
}

impl Drop for Accepted {
    fn drop(&mut self) {
        let shared = &self.shutdown.0;
        let mut book = shared.book.lock();
        book.accepted.remove(self.key);
        let drained = book.open_at_close.is_some() && book.accepted.is_empty();
        drop(book);
        if drained {
            shared.empty.cancel();
        }
    }
}
