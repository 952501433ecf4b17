//! Repeats a failed request for as long as its deadline leaves a chance.
//!
//! Unlike tower's retry, it repeats real HTTP and gRPC requests, whose bodies cannot be cloned. It
//! never sleeps toward an attempt that could not start in time, and returns the last real response
//! or error at once instead. A budget, on by default, keeps retries from feeding an outage.
//!
//! [`Preset`](crate::Preset) lists what [`RetryLayer::http`], [`grpc`](RetryLayer::grpc) and
//! [`otlp`](RetryLayer::otlp) repeat. [`RetryLayer::new`] takes a classifier of your own.
//!
//! ```
//! use std::sync::{Arc, atomic::{AtomicU32, Ordering}};
//! use tower::{BoxError, ServiceBuilder, ServiceExt};
//! use tower_deadline::{RetryLayer, Verdict, WithDeadline};
//!
//! # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() -> Result<(), BoxError> {
//! let calls = Arc::new(AtomicU32::new(0));
//! let service = ServiceBuilder::new()
//!     .layer(RetryLayer::new(|result| match result {
//!         Ok(_) => Verdict::Success,
//!         Err(_) => Verdict::Retry,
//!     }))
//!     .service_fn(move |_: WithDeadline<&str>| {
//!         let call = calls.fetch_add(1, Ordering::Relaxed) + 1;
//!         async move { if call < 3 { Err("not yet") } else { Ok(call) } }
//!     });
//!
//! assert_eq!(service.oneshot(WithDeadline::new("ping")).await?, 3);
//! # Ok(()) }
//! ```

mod backoff;
mod future;
mod layer;
mod plan;
mod rule;
mod service;

pub use self::{
    future::ResponseFuture,
    layer::RetryLayer,
    rule::{Attempt, Decision},
    service::Retry,
};
