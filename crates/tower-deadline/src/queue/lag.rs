//! Whether the runtime is slow to poll its tasks.
//!
//! A handler that never awaits keeps the runtime from its sockets. The backlog then grows there, and
//! each request looks quick and alone once it is read. While the runtime lags, an adaptive queue has
//! each request yield before it runs. The runtime then reads the backlog, and the queue sees it.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use tokio::runtime::Handle;

use crate::deadline::{Deadline, clock::Moment};

/// The least time between two checks.
const INTERVAL: Duration = Duration::from_millis(100);
/// The runtime lags if a task waits for this long, or for a quarter of a request's time.
const SLOW: Duration = Duration::from_millis(100);
/// How long it is then taken to lag.
const MEMORY: Duration = Duration::from_secs(1);

/// Both fields are the [ranks](Moment::rank) of moments.
#[derive(Debug, Default)]
pub(super) struct Lag {
    next_check: AtomicU64,
    until: Arc<AtomicU64>,
}

impl Lag {
    /// Whether the runtime has lately lagged. It starts the next check if that is due.
    #[inline]
    pub(super) fn is_lagging(&self, deadline: Option<Deadline>, now: Moment) -> bool {
        // Threads that race here make a check too many, which does no harm.
        if now.rank() >= self.next_check.load(Relaxed) {
            self.check(deadline, now);
        }
        now.rank() < self.until.load(Relaxed)
    }

    /// Times a task that goes to the back of the runtime's queue, so that no request has to.
    #[cold]
    fn check(&self, deadline: Option<Deadline>, now: Moment) {
        // The first request sets off whatever is set up lazily, which is no load.
        if self.next_check.swap(now.plus(INTERVAL).rank(), Relaxed) == 0 {
            return;
        }
        let Ok(runtime) = Handle::try_current() else { return };
        let slow = deadline.map_or(SLOW, |it| (it.remaining_at(now) / 4).clamp(SLOW / 4, SLOW));
        let until = self.until.clone();
        runtime.spawn(async move {
            tokio::task::yield_now().await;
            let polled = Moment::now();
            if polled.since(now) >= slow {
                until.store(polled.plus(MEMORY).rank(), Relaxed);
            }
        });
    }
}
