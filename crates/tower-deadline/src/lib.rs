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
//!     .layer(QueueLayer::adaptive())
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
//! Layers fail with [`BoxError`], from the response future, and [`Error::find`] gets at this
//! crate's own [`Error`]. State lives in the layer value: every service made from one layer and its
//! clones shares its slots, budget or circuits. Only a batcher belongs to one service and its
//! clones. Layers can be built anywhere, and are called in a tokio runtime with its timer enabled.
//! The [`guide`] is the manual. To write a layer of your own, see [`kit`].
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
//! | `reqwest-middleware` | [`SenderDeadlineLayer`] as a middleware of that crate. |
//! | `serde` | The `config` module. |
//! | `metrics` | Reporting to the `metrics` facade. |

#![forbid(unsafe_code)]
#![warn(missing_docs, missing_debug_implementations)]

#[macro_use]
mod util;

// The shared code. Each module uses only those before it.
mod deadline;

mod telemetry;

mod context;

pub mod kit;

mod wire;

mod policy;

// The layers.
pub mod batch;
pub mod breaker;
pub mod error_response;
pub mod hedge;
pub mod queue;
pub mod receiver;
pub mod retry;
pub mod sender;
pub mod timeout;

// What is built on them.
pub mod bounds;
#[cfg(feature = "serde")]
pub mod config;
mod glue;
// Its examples need more crates, and are run by the workspace's tests.
#[cfg(all(doc, not(doctest)))]
pub mod guide;
pub mod outbound;

#[cfg(feature = "axum")]
pub use self::glue::axum::HandlerError;
#[cfg(feature = "reqwest")]
pub use self::glue::reqwest::{RequestBuilderExt, SendError};
pub use self::{
    batch::{Batch, BatchLayer, BatchResponse},
    breaker::CircuitBreakerLayer,
    context::{
        cancellation::Cancellation,
        record::CancelReason,
        scoped::{Scoped, spawn, spawn_blocking},
        shutdown::{Drained, Shutdown},
    },
    deadline::{
        Deadline,
        account::Account,
        error::Error,
        kind::ErrorKind,
        priority::Priority,
        request::{CallInfo, CallTimeout, HasDeadline, WithDeadline},
        sources::BoxError,
    },
    error_response::ErrorResponseLayer,
    hedge::HedgeLayer,
    policy::{
        classify::{Classifier, Verdict},
        preset::Preset,
        repeat::{body::Replayable, recording::ReplayBody},
    },
    queue::QueueLayer,
    receiver::{ReceiverDeadlineLayer, RouteSettings},
    retry::RetryLayer,
    sender::SenderDeadlineLayer,
    timeout::TimeoutLayer,
    wire::{
        body::DeadlineBody,
        dialect::{Dialect, MalformedHeader},
        switch::Switch,
    },
};
