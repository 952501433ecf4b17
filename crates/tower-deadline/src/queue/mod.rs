//! Limits how many requests run at once, and stays useful when far too many arrive.
//!
//! It does the work of tower's `Buffer` and `ConcurrencyLimit` with no worker task or channel:
//! each request waits and runs in its caller's task. A slot is held until the inner future
//! resolves. A waiter that expires or is dropped leaves at once, wherever it stands.
//!
//! A plain queue collapses in overload, because the wait grows until every request starts too late
//! to finish. This one learns how long work takes, and passes over a waiter that is unlikely to
//! finish, with [`InsufficientTime`](crate::ErrorKind::InsufficientTime). It does so only when
//! another waiter can use the slot.
//!
//! [`QueueLayer::adaptive`] sets a limit by itself, for a route that is overloaded.
//! Waiters of a higher
//! [`Priority`](crate::Priority) go first, and [`fair_by`](QueueLayer::fair_by) shares the slots
//! among tenants.
//!
//! A queue takes any type of response, so it cannot look into one. It learns an HTTP or gRPC status
//! from a [receiver](crate::receiver) above it or a [sender](crate::sender) below it. With neither, it
//! takes every response for a success.
//!
//! ```
//! use std::time::Duration;
//! use tower::{BoxError, Layer, ServiceExt, service_fn};
//! use tower_deadline::{Error, ErrorKind, QueueLayer, WithDeadline};
//!
//! # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
//! // One request runs, and one more may wait.
//! let queue = QueueLayer::new(1, 1);
//! let service = queue.layer(service_fn(|_: WithDeadline<()>| async {
//!     tokio::time::sleep(Duration::from_millis(10)).await;
//!     Ok::<_, BoxError>(())
//! }));
//!
//! let call = || service.clone().oneshot(WithDeadline::new(()));
//! let results = tokio::join!(biased; call(), call(), call());
//! assert!(results.0.is_ok() && results.1.is_ok());
//! assert_eq!(Error::find(&results.2.unwrap_err()).unwrap().kind(), ErrorKind::Overloaded);
//! assert_eq!(queue.estimate(), Some(Duration::from_millis(10)));
//! # }
//! ```

mod adaptive;
mod background;
mod choice;
mod dispatch;
mod estimate;
mod flows;
mod future;
mod gate;
mod gauges;
#[cfg(test)]
mod interleavings;
mod lag;
mod layer;
mod line;
mod place;
mod route;
mod sampler;
mod service;
mod slots;
mod state;
mod trend;
mod turn;
mod usage;

pub use self::{
    background::BackgroundFuture, future::ResponseFuture, layer::QueueLayer, service::Queue,
};
