//! Cuts tail latency by sending a duplicate of a request that is taking unusually long.
//!
//! By default one duplicate is sent, once a request has taken longer than 95% of the layer's recent ones, on any path.
//! Nothing is hedged until 20 have succeeded, unless you set a fixed [`delay`](HedgeLayer::delay). Put the layer
//! in place of a retry, above the timeout and the sender.
//!
//! The first good response head wins, and the other attempts are dropped. A failure that may be retried
//! starts the next attempt at once, or after the wait that the server asked for. A gRPC status that may not be retried
//! ends all attempts. Any other failure is returned when no attempt is running and none can follow.
//!
//! A duplicate needs time left, a body of at most 4 MiB, and room in the [`budget`](HedgeLayer::budget), which allows
//! 20% of the requests and 10 more each second.
//!
//! A duplicate may run twice on the server. [`HedgeLayer::http`] hedges only idempotent methods
//! and requests with an `Idempotency-Key`. gRPC does not say which methods are safe, so
//! [`HedgeLayer::grpc`] hedges **every** call unless [`only_path`](HedgeLayer::only_path) narrows
//! it, and so does [`HedgeLayer::new`].
//!
//! ```
//! use std::{sync::{Arc, atomic::{AtomicBool, Ordering}}, time::Duration};
//! use tokio::time::{Instant, sleep};
//! use tower::{BoxError, ServiceBuilder, ServiceExt};
//! use tower_deadline::HedgeLayer;
//!
//! # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() -> Result<(), BoxError> {
//! let stuck = Arc::new(AtomicBool::new(true));
//! let client = ServiceBuilder::new()
//!     .layer(HedgeLayer::http().delay(Duration::from_millis(50)))
//!     .service_fn(move |_: http::Request<String>| {
//!         let millis = if stuck.swap(false, Ordering::Relaxed) { 5000 } else { 10 };
//!         async move {
//!             sleep(Duration::from_millis(millis)).await;
//!             Ok::<_, BoxError>(http::Response::new(()))
//!         }
//!     });
//!
//! let start = Instant::now();
//! client.oneshot(http::Request::new(String::new())).await?;
//! assert_eq!(start.elapsed(), Duration::from_millis(60));
//! # Ok(()) }
//! ```

mod future;
mod layer;
mod plan;
mod service;

pub use self::{future::ResponseFuture, layer::HedgeLayer, service::Hedge};
