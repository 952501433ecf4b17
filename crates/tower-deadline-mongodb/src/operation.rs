//! One operation, from its options to its result.

use std::{fmt, time::Duration};

use futures_util::future::BoxFuture;
use mongodb::error::ErrorKind;
use tower_deadline::outbound::{Outbound, OutboundCall};

use crate::Error;

/// The server's code for a `maxTimeMS` that ran out.
const MAX_TIME_EXPIRED: i32 = 50;
/// The largest `maxTimeMS` that the server takes.
const LONGEST: Duration = Duration::from_millis(i32::MAX as u64);

/// An operation that starts when it is awaited. `O` is the driver's type for its options.
#[must_use = "an operation does nothing unless it is awaited"]
pub struct Operation<O, T> {
    outbound: Outbound,
    options: O,
    start: Start<O, T>,
}

type Start<O, T> = Box<dyn FnOnce(Call, O) -> BoxFuture<'static, Result<T, Error>> + Send>;

impl<O: Default, T> Operation<O, T> {
    pub(crate) fn new<F>(
        outbound: &Outbound,
        start: impl FnOnce(Call, O) -> F + Send + 'static,
    ) -> Self
    where
        F: Future<Output = Result<T, Error>> + Send + 'static,
    {
        let start = Box::new(|call, options| Box::pin(start(call, options)) as _);
        Self { outbound: outbound.clone(), options: O::default(), start }
    }

    /// Sets the options. Their `max_time`, if they have one, stays where it is stricter than the
    /// deadline.
    pub fn with_options(mut self, options: impl Into<Option<O>>) -> Self {
        self.options = options.into().unwrap_or_default();
        self
    }
}

impl<O: Send + 'static, T: 'static> IntoFuture for Operation<O, T> {
    type Output = Result<T, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move { (self.start)(Call::begin(&self.outbound)?, self.options).await })
    }
}

impl<O: fmt::Debug, T> fmt::Debug for Operation<O, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Operation").field("options", &self.options).finish_non_exhaustive()
    }
}

/// An operation under its deadline. A cursor keeps it for its later batches.
pub(crate) struct Call {
    pub(crate) outbound: OutboundCall,
    /// Whether the `maxTimeMS` that was sent is the deadline's, and not the user's own.
    is_deadline_sent: bool,
}

impl Call {
    pub(crate) fn begin(outbound: &Outbound) -> Result<Self, Error> {
        Ok(Self { outbound: outbound.begin()?, is_deadline_sent: false })
    }

    /// Lowers `max_time` to the time left.
    pub(crate) fn limit(&mut self, max_time: &mut Option<Duration>) -> Result<(), Error> {
        let Some(left) = self.outbound.propagate()? else {
            return Ok(());
        };
        // The server reads 0 as no limit, and the driver would round less than 1 ms down to that.
        let own =
            max_time.filter(|own| !own.is_zero()).map(|own| own.max(Duration::from_millis(1)));
        self.is_deadline_sent = own.is_none_or(|own| left <= own);
        *max_time = Some(own.map_or(left, |own| own.min(left)).min(LONGEST));
        Ok(())
    }

    pub(crate) async fn run<T: Send + 'static>(
        &mut self,
        work: impl Future<Output = mongodb::error::Result<T>> + Send + 'static,
    ) -> Result<T, Error> {
        let result = self.outbound.run_detached(work).await?;
        result.map_err(|error| self.blame(error))
    }

    pub(crate) fn blame(&mut self, error: mongodb::error::Error) -> Error {
        match &*error.kind {
            ErrorKind::Command(failure)
                if failure.code == MAX_TIME_EXPIRED && self.is_deadline_sent =>
            {
                self.outbound.expired().into()
            }
            _ => error.into(),
        }
    }
}
