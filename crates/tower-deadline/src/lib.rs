#![doc = include_str!("../README.md")]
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
mod outbound;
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
    outbound::{Outbound, OutboundCall},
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
