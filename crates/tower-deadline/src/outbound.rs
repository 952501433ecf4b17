//! What the sender does for HTTP, for a driver of any other protocol.

use std::{future::poll_fn, pin::pin, time::Duration};

use futures_util::FutureExt;
use tracing::Instrument;

use crate::{
    context::{ledger::Spending, limit::Limit, scope::Scope},
    deadline::{
        Deadline, account::Activity, clock::Moment, error::Error, kind::ErrorKind,
        request::CallInfo, sources::BoxError,
    },
    kit::report::{Report, millis},
    kit::{
        detach::Detacher,
        guard::{Guard, Mode},
        guarded::Guarded,
    },
    telemetry::site::Site,
};

/// Puts a driver's calls under the task's deadline, with the errors, metrics and span fields of
/// [`SenderDeadlineLayer`](crate::SenderDeadlineLayer). The database crates are built on it.
///
/// ```
/// use std::time::Duration;
/// use tower_deadline::{Deadline, Error, outbound::Outbound};
///
/// # async fn send_query(_limit: Option<Duration>) -> u32 { 42 }
/// async fn query(outbound: &Outbound) -> Result<u32, Error> {
///     let mut call = outbound.begin()?;
///     let limit_for_the_server = call.propagate()?;
///     call.run(send_query(limit_for_the_server)).await
/// }
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() {
/// let outbound = Outbound::new("search");
/// assert_eq!(query(&outbound).await.unwrap(), 42);
/// assert!(Deadline::after(Duration::ZERO).scope(query(&outbound)).await.is_err());
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Outbound {
    site: Site,
    detacher: Detacher,
}

impl Outbound {
    /// Reports under `name`, which is kept for the life of the process.
    pub fn new(name: &str) -> Self {
        Self { site: Site::named(name), detacher: Detacher::new() }
    }

    /// Starts a call under the current deadline.
    ///
    /// To stop a dropped call on its server, use [`spawn`](crate::spawn). A [`Shutdown`](crate::Shutdown)
    /// that gives the request up waits a moment for that task.
    ///
    /// # Errors
    ///
    /// `DeadlineExceeded` if that has expired. Nothing should then be sent.
    pub fn begin(&self) -> Result<OutboundCall, Error> {
        let mut call = OutboundCall {
            limit: Limit::inherited(self.site, Deadline::current(), Moment::now()),
            report: Report::outgoing(self.site, None, CallInfo::default),
            detacher: self.detacher.clone(),
            context: Scope::inherited(),
        };
        call.check()?;
        call.report.keep(Spending::begin(self.site.name(), Activity::Calling, call.limit.since));
        call.context.tickets().expect_cleanup();
        Ok(call)
    }
}

/// One call that [`Outbound::begin`] started. It reports its expiry at most once.
pub struct OutboundCall {
    limit: Limit,
    report: Report,
    detacher: Detacher,
    context: Scope,
}

opaque_debug!(OutboundCall);

impl OutboundCall {
    /// The limit to send to the server now, which is counted as propagated: the time left in whole
    /// milliseconds, rounded down but never to zero.
    ///
    /// # Errors
    ///
    /// `DeadlineExceeded` if no time is left.
    pub fn propagate(&mut self) -> Result<Option<Duration>, Error> {
        Ok(self.time_left()?.map(|left| {
            let limit = Duration::from_millis(millis(left).max(1));
            self.report.propagated(self.limit.site, limit);
            limit
        }))
    }

    /// Runs `future` until the deadline, and drops it there.
    ///
    /// # Errors
    ///
    /// `DeadlineExceeded` at the deadline. If that has passed already, `future` is never polled.
    pub async fn run<F: IntoFuture>(&mut self, future: F) -> Result<F::Output, Error> {
        self.check()?;
        let work = future.into_future().map(Ok::<_, BoxError>).instrument(self.report.span());
        let (mut guard, limit) = (Guard::empty(self.limit.site), self.limit);
        self.context.enter(|| guard.begin((limit, limit.deadline), false, None, None));
        // The check above is that of the first poll.
        guard.mode = Mode::UnpolledUnchecked;
        let mut work = pin!(Guarded::new(work, guard));
        let result = poll_fn(|cx| work.as_mut().poll_work(cx)).await;
        self.limit = work.as_mut().guard().map_or(self.limit, |guard| guard.limit);
        work.finish();
        result.map_err(|_| self.expired())
    }

    /// Like [`run`](Self::run), for a future that must not be dropped midway. It runs in a task of
    /// its own, to its end, and a [`Shutdown`](crate::Shutdown) waits for it.
    ///
    /// # Errors
    ///
    /// Also `Overloaded`, if 10,000 such futures of this [`Outbound`] and its clones are running.
    pub async fn run_detached<F>(&mut self, future: F) -> Result<F::Output, Error>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        self.check()?;
        let site = self.limit.site;
        let start = || async { Ok::<_, Error>(future.await) };
        let detached = self.detacher.spawn(site, self.context.enter(Scope::erased), start)?;
        self.run(detached).await?.map_err(|_| Error::raised(ErrorKind::Closed, site.name()))
    }

    /// The error to return when the server says that the propagated limit ran out.
    pub fn expired(&mut self) -> Error {
        let error = self.limit.expired();
        self.report.failed(&error);
        error
    }

    /// Checks the deadline, before a further step of the call.
    ///
    /// # Errors
    ///
    /// `DeadlineExceeded` if no time is left.
    pub fn check(&mut self) -> Result<(), Error> {
        self.time_left().map(drop)
    }

    fn time_left(&mut self) -> Result<Option<Duration>, Error> {
        match self.limit.deadline.map(Deadline::remaining) {
            Some(Duration::ZERO) => Err(self.expired()),
            left => Ok(left),
        }
    }
}
