//! Stops calling a server that keeps failing, and probes until it has recovered.
//!
//! A closed circuit opens when enough of the calls in a sliding window have failed. It then
//! refuses requests with [`CircuitOpen`](crate::ErrorKind::CircuitOpen). After `open_for` it is
//! half-open: a few probes go through, and their results close it or open it again.
//!
//! Only what says something about the server counts. A call that ran out of its caller's time, or
//! was cancelled, counts neither way, so an impatient client cannot open the circuit for everyone.
//! Put a [`TimeoutLayer`](crate::TimeoutLayer) below the breaker, so that a hung server does count.
//!
//! ```
//! use tower::{BoxError, ServiceBuilder, ServiceExt};
//! use tower_deadline::{CircuitBreakerLayer, Error, ErrorKind};
//!
//! # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), BoxError> {
//! let client = ServiceBuilder::new()
//!     .layer(CircuitBreakerLayer::http().min_calls(2))
//!     .service_fn(|_: http::Request<()>| async { http::Response::builder().status(500).body(()) });
//!
//! for _ in 0..2 {
//!     assert_eq!(client.clone().oneshot(http::Request::new(())).await?.status(), 500);
//! }
//! let refused = client.oneshot(http::Request::new(())).await.unwrap_err();
//! assert_eq!(Error::find(&refused).unwrap().kind(), ErrorKind::CircuitOpen);
//! # Ok(()) }
//! ```

mod circuit;
mod circuits;
mod future;
pub(crate) mod key;
mod layer;
mod service;

pub use self::{
    future::ResponseFuture, key::PerKey, layer::CircuitBreakerLayer, service::CircuitBreaker,
};
