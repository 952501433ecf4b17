//! Tower middleware that gives each request one [`Deadline`], and carries it through timeouts,
//! retries, queues and batches, and across HTTP and gRPC calls.
//!
//! Every layer reads the deadline, and none works for a caller who has gone. Each outgoing call
//! gets the least of what the caller allows, what this service allows itself, and what the call is
//! allowed. The deadline travels in the task, so a client that is called from a handler inherits
//! it with no argument passed.
//!
//! ```
//! use std::time::Duration;
//! use tower::{BoxError, ServiceBuilder, ServiceExt};
//! use tower_deadline::{Deadline, Error, ErrorKind, QueueLayer, TimeoutLayer, WithDeadline};
//!
//! # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
//! async fn slow(_: WithDeadline<&str>) -> Result<(), BoxError> {
//!     tokio::time::sleep(Duration::from_secs(60)).await;
//!     Ok(())
//! }
//!
//! let service = ServiceBuilder::new()
//!     .layer(QueueLayer::new(64, 1000))
//!     .layer(TimeoutLayer::new(Duration::from_secs(5)))
//!     .service_fn(slow);
//!
//! let call = service.oneshot(WithDeadline::new("hello"));
//! let error = Deadline::after(Duration::from_secs(1)).scope(call).await.unwrap_err();
//! assert_eq!(Error::find(&error).unwrap().kind(), ErrorKind::DeadlineExceeded);
//! # }
//! ```
//!
//! # The layers
//!
//! In the recommended order, outermost first. Each module has an example.
//!
//! | Module | Layer | Job |
//! |---|---|---|
//! | [`receiver`] | [`ReceiverDeadlineLayer`] | Reads the caller's deadline, and answers errors. |
//! | [`batch`] | [`BatchLayer`] | Gathers requests, in time for the most urgent. |
//! | [`queue`] | [`QueueLayer`] | Limits concurrency, and stays useful in overload. |
//! | [`retry`], [`hedge`] | [`RetryLayer`], [`HedgeLayer`] | Repeat a request that failed, or is slow. |
//! | [`breaker`] | [`CircuitBreakerLayer`] | Stops calling a server that keeps failing. |
//! | [`timeout`] | [`TimeoutLayer`] | Caps one call. |
//! | [`sender`] | [`SenderDeadlineLayer`] | Tells the server the time left. |
//!
//! Layers fail with [`BoxError`], from the response future, and [`Error::find`] gets at the
//! suite's own [`Error`]. State lives in the layer value: every service made from one layer and its
//! clones shares its slots, budget or circuits. Only a batcher belongs to one service and its
//! clones. Layers can be built anywhere, and are called in a tokio runtime with its timer enabled.
//!
//! # Features
//!
//! All are off by default.
//!
//! | Feature | Adds |
//! |---|---|
//! | `axum` | [`Deadline`] and [`Cancellation`] as extractors, `HandlerError`, and retries of axum's body. |
//! | `tonic` | gRPC codes for errors in a generated client, `tonic::Request`, and retries of tonic's body. |
//! | `reqwest` | `RequestBuilderExt`, and `reqwest::Request`. |
//! | `serde` | The `config` module. |
//! | `metrics` | Reporting to the `metrics` facade. |

#![forbid(unsafe_code)]
#![warn(missing_docs, missing_debug_implementations)]

#[macro_use]
mod macros;

mod body;
mod budget;
mod callback;
mod classify;
mod clock;
mod deadline;
mod error;
mod glue;
mod latency;
mod path;
mod repeat;
mod request;
mod responder;
mod run;
mod shutdown;
mod switch;
mod sync;
mod task;
mod telemetry;
mod wire;

pub mod batch;
pub mod breaker;
#[cfg(feature = "serde")]
pub mod config;
pub mod error_response;
pub mod hedge;
pub mod outbound;
pub mod queue;
pub mod receiver;
pub mod retry;
pub mod sender;
pub mod timeout;

#[cfg(feature = "axum")]
pub use self::glue::axum::HandlerError;
#[cfg(feature = "reqwest")]
pub use self::glue::reqwest::RequestBuilderExt;
pub use self::{
    batch::{Batch, BatchLayer, BatchResponse},
    body::DeadlineBody,
    breaker::CircuitBreakerLayer,
    classify::{Classifier, Preset, Verdict},
    deadline::Deadline,
    error::{BoxError, Error, ErrorKind},
    error_response::ErrorResponseLayer,
    hedge::HedgeLayer,
    queue::QueueLayer,
    receiver::{ReceiverDeadlineLayer, RouteSettings},
    repeat::{ReplayBody, Replayable},
    request::{CallInfo, CallTimeout, HasDeadline, WithDeadline},
    retry::RetryLayer,
    sender::SenderDeadlineLayer,
    shutdown::{Drained, Shutdown},
    switch::Switch,
    task::{CancelReason, Cancellation, Scoped, spawn, spawn_blocking},
    timeout::TimeoutLayer,
    wire::{Dialect, MalformedHeader},
};
