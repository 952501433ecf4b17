//! The signal for work that dropping a future cannot reach.

use std::{future::pending, pin::pin};

use futures_util::future::select;

use super::{
    current::RequestContext,
    record::{CancelReason, Link},
};
use crate::deadline::Deadline;

/// Tells spawned or blocking work that its request has expired or that the caller has gone.
///
/// Ordinary async work needs none of this, since it is cancelled by being dropped. After a request
/// has been answered in full, only expiry fires it. With the `axum` feature it is an extractor.
///
/// ```
/// use std::time::Duration;
/// use tower_deadline::{CancelReason, Cancellation, Deadline};
///
/// # #[tokio::main] async fn main() {
/// let handler = async {
///     tower_deadline::spawn_blocking(|| {
///         let cancellation = Cancellation::current();
///         while !cancellation.is_cancelled() {
///             std::thread::sleep(Duration::from_millis(1)); // one step of the work
///         }
///         cancellation.reason()
///     })
///     .await
/// };
/// let reason = Deadline::after(Duration::from_millis(10)).scope(handler).await;
/// assert_eq!(reason.unwrap(), Some(CancelReason::Expired));
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Cancellation {
    deadline: Option<Deadline>,
    link: Option<Link>,
}

impl Cancellation {
    /// The signal of the current request and the current deadline. Outside any request, it never
    /// fires.
    pub fn current() -> Self {
        RequestContext::with(|context| Self { deadline: context.deadline, link: context.link() })
    }

    /// Why the work should stop, or `None` if it should go on.
    pub fn reason(&self) -> Option<CancelReason> {
        match self.link.as_ref().and_then(Link::cancellation) {
            Some((at, reason)) if self.deadline.is_none_or(|own| at < own.moment()) => Some(reason),
            _ => self.deadline?.is_expired().then_some(CancelReason::Expired),
        }
    }

    /// Whether the work should stop.
    pub fn is_cancelled(&self) -> bool {
        self.reason().is_some()
    }

    /// Waits until the work should stop.
    pub async fn cancelled(&self) -> CancelReason {
        let expiry = async {
            match self.deadline {
                Some(deadline) => deadline.expired().await,
                None => pending().await,
            }
        };
        match &self.link {
            Some(link) => _ = select(pin!(link.wait()), pin!(expiry)).await,
            None => expiry.await,
        }
        self.reason().unwrap_or(CancelReason::Expired)
    }
}
