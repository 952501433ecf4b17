//! The client's exit: tells the server how much time is left, and holds the call to it.
//!
//! It goes directly around a hyper client, a tonic `Channel` or, with the `reqwest` feature, a
//! `reqwest::Client`, below any retry or timeout, so that each attempt sends its own time.
//!
//! - An expired request fails without being sent. One with no deadline is sent as it is.
//! - A deadline header that is already on the request is one more limit, and is rewritten.
//! - The deadline covers the response body.
//! - An answer that says "expired" becomes [`DeadlineExceeded`](crate::ErrorKind::DeadlineExceeded).
//!
//! ```
//! use std::time::Duration;
//! use tower::{BoxError, ServiceBuilder, ServiceExt};
//! use tower_deadline::{Deadline, SenderDeadlineLayer};
//!
//! # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() -> Result<(), BoxError> {
//! let client = ServiceBuilder::new()
//!     .layer(SenderDeadlineLayer::new())
//!     .service_fn(|request: http::Request<String>| async move {
//!         assert_eq!(request.headers()["x-request-timeout-ms"], "1500");
//!         Ok::<_, BoxError>(http::Response::new(String::new()))
//!     });
//!
//! // In a handler, the receiver has set this scope.
//! let call = client.oneshot(http::Request::new(String::new()));
//! Deadline::after(Duration::from_millis(1500)).scope(call).await?;
//! # Ok(()) }
//! ```

mod future;
mod keep;
mod layer;
pub(crate) mod service;

pub use self::{future::ResponseFuture, layer::SenderDeadlineLayer, service::SenderDeadline};
#[cfg(feature = "reqwest")]
pub use crate::glue::reqwest::ReqwestFuture;
