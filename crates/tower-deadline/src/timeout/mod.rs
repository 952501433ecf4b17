//! Caps the time that a request may take, without ever lengthening its deadline.
//!
//! Unlike tower's timeout, this one knows how much time the caller has left. It refuses a request
//! that is already too late, hands the earlier of the two limits to everything below, and says in
//! its error whose limit ran out: [`Timeout`](crate::ErrorKind::Timeout) for its own, and
//! [`DeadlineExceeded`](crate::ErrorKind::DeadlineExceeded) for the caller's.
//!
//! To *check* is to refuse a request that has `min_timeout` or less left. To *erase* is to run it to its end with
//! no deadline.
//!
//! | | `timeout` is zero | `timeout` is not |
//! |---|---|---|
//! | checked (the default) | check, and pass the deadline on | check, then cap |
//! | [`unchecked`](TimeoutLayer::unchecked) | [erase](TimeoutLayer::erase) | cap |
//!
//! With [`reserve`](TimeoutLayer::reserve), the caller has time left for a fallback:
//!
//! ```
//! use std::time::Duration;
//! use tower::{BoxError, ServiceBuilder, ServiceExt};
//! use tower_deadline::{Deadline, Error, TimeoutLayer, WithDeadline};
//!
//! # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() -> Result<(), BoxError> {
//! let recommend = ServiceBuilder::new()
//!     .map_result(|result: Result<_, BoxError>| match result {
//!         Err(error) if Error::find(&error).is_some() => Ok("bestsellers"),
//!         other => other,
//!     })
//!     .layer(TimeoutLayer::new(Duration::from_secs(5)).reserve(Duration::from_millis(100)))
//!     .service_fn(|_user: WithDeadline<u64>| async {
//!         tokio::time::sleep(Duration::from_secs(3)).await;
//!         Ok::<_, BoxError>("picked for you")
//!     });
//!
//! let deadline = Deadline::after(Duration::from_secs(1));
//! assert_eq!(recommend.oneshot(WithDeadline::new(7).until(deadline)).await?, "bestsellers");
//! assert_eq!(deadline.remaining(), Duration::from_millis(100));
//! # Ok(()) }
//! ```

mod future;
mod layer;
mod readiness;
mod service;

pub use self::{
    future::{ResponseFuture, UncheckedFuture},
    layer::TimeoutLayer,
    readiness::{CountReadiness, ReadinessFuture},
    service::Timeout,
};

pub(crate) const DEFAULT_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(5);
