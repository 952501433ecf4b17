//! Turns errors into responses, so that a stack which can fail fits on an axum route.
//!
//! A [`ReceiverDeadlineLayer`](crate::ReceiverDeadlineLayer) does this already for the layers
//! directly below it. Use this one for a stack that belongs to a single route. It answers in the
//! request's protocol, with the statuses listed at [`ErrorKind`](crate::ErrorKind). An error that
//! is not this crate's or a `tonic::Status` is logged and becomes a bare 500, or gRPC status 13.
//!
//! ```
//! use std::time::Duration;
//! use axum::{Router, body::Body, routing::get};
//! use tower::{ServiceBuilder, ServiceExt};
//! use tower_deadline::{ErrorResponseLayer, TimeoutLayer};
//!
//! # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
//! let limited = ServiceBuilder::new()
//!     .layer(ErrorResponseLayer::new())
//!     .layer(TimeoutLayer::new(Duration::from_secs(1)));
//! let app = Router::new().route("/", get(std::future::pending::<()>).layer(limited));
//!
//! let response = app.oneshot(http::Request::new(Body::empty())).await.unwrap();
//! assert_eq!(response.status(), 504);
//! # }
//! ```

mod future;
mod layer;
mod service;

pub use self::{future::ResponseFuture, layer::ErrorResponseLayer, service::ErrorResponse};
