//! The server's entry: reads the caller's deadline, and runs the handler under it.
//!
//! The layer reads every [`Dialect`](crate::Dialect) and takes the shortest time. It applies the
//! rules of [`timeout`](crate::timeout), makes the result [`Deadline::current`](crate::Deadline::current),
//! and turns every error from below into a response in the caller's protocol. So it cannot fail,
//! and goes as it is on an axum `Router`, a tonic `Server` or service, or a hyper connection.
//!
//! The caller's deadline covers the response body too. The layer's own `timeout` ends at the
//! response head, so downloads, event streams and WebSockets outlive it.
//!
//! ```
//! use std::time::Duration;
//! use axum::{Router, body::Body, routing::get};
//! use tower::ServiceExt;
//! use tower_deadline::ReceiverDeadlineLayer;
//!
//! # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
//! let app = Router::new()
//!     .route("/", get(|| tokio::time::sleep(Duration::from_secs(1))))
//!     .layer(ReceiverDeadlineLayer::new().timeout(Duration::from_secs(2)));
//!
//! let request = http::Request::get("/").header("x-request-timeout-ms", "100");
//! let response = app.oneshot(request.body(Body::empty()).unwrap()).await.unwrap();
//! assert_eq!(response.status(), 504);
//! assert_eq!(response.headers()["x-deadline-expired"], "1");
//! # }
//! ```
//!
//! # With tonic
//!
//! tonic's server has a `grpc-timeout` timer of its own, outside all layers, which answers
//! `CANCELLED`. This layer answers `DEADLINE_EXCEEDED` ahead of it. To do so it may end a call early:
//! usually by at most 1 ms, and never by more than 25 ms. When the
//! layer ignores the caller's deadline, tonic's timer still drops the call, and only detached work
//! goes on.

mod envoy;
mod exchange;
mod future;
mod layer;
mod observe;
mod rival;
mod route;
mod service;

pub use self::{
    future::ResponseFuture, layer::ReceiverDeadlineLayer, route::RouteSettings,
    service::ReceiverDeadline,
};
