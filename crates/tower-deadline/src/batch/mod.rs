//! Turns a service of batches into a service of single requests.
//!
//! Build the service once and clone it. Do not put the layer on an axum router, which would make a batcher for each
//! route and connection. The inner service answers with one result for each request, in order, or with one for all:
//! see [`BatchResponse`].
//!
//! The requests in a batch are its *members*. A batch is flushed when it is full, at `flush_timeout`, or
//! [`flush_margin`](BatchLayer::flush_margin) before the deadline of its most urgent member.
//! Its deadline is the latest among the members that have one, and it is itself a
//! request, so every other layer can stack below. Each caller waits for the real outcome, but only
//! until its own deadline. A member that leaves before the flush is not sent, and when all have
//! left, the call is cancelled.
//!
//! A [`partition`](BatchLayer::partition) keeps requests with different keys apart, and
//! [`split_on`](BatchLayer::split_on) halves a batch that was refused. Past [its limits](crate::guide::limits), the layer
//! fails with `Overloaded`. The batches of one partition start in order of arrival, so with `max_in_flight(1)` the service sees
//! every request in order. Each call has a `batch` span, which follows from its members' spans.
//!
//! A member with no deadline takes on the batch's, and so can fail by another's. Where that matters,
//! put a [`TimeoutLayer`](crate::TimeoutLayer) above, which gives every member one.
//!
//! When a batch fails, each member gets the error. This crate's [`Error`](crate::Error), a
//! `tonic::Status` and an `io::Error` keep their type and kind. Any other cannot be copied, so in a
//! batch of several it is the `source` of each member's: search the chain, and do not downcast.
//!
//! ```
//! use std::time::Duration;
//! use tower::{BoxError, ServiceBuilder, ServiceExt};
//! use tower_deadline::{Batch, BatchLayer, BatchResponse, WithDeadline};
//!
//! # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() -> Result<(), BoxError> {
//! async fn square_all(batch: Batch<WithDeadline<u32>>) -> Result<BatchResponse<u32>, BoxError> {
//!     assert_eq!(batch.len(), 2);
//!     Ok(BatchResponse::each(batch.iter().map(|number| number.pow(2))))
//! }
//!
//! // At most 100 in a batch, which waits at most 10 ms to fill.
//! let square = ServiceBuilder::new()
//!     .layer(BatchLayer::new(100, Duration::from_millis(10)))
//!     .service_fn(square_all);
//!
//! // `WithDeadline` makes a request of any value.
//! let (three, four) = (WithDeadline::new(3), WithDeadline::new(4));
//! let squares = tokio::try_join!(square.clone().oneshot(three), square.oneshot(four))?;
//! assert_eq!(squares, (9, 16));
//! # Ok(()) }
//! ```

mod flush;
mod future;
#[cfg(test)]
mod interleavings;
mod layer;
mod member;
mod owner;
mod pool;
mod request;
mod response;
mod roster;
mod send;
mod service;

pub use self::{
    future::ResponseFuture, layer::BatchLayer, request::Batch, response::BatchResponse,
    service::Batcher,
};
