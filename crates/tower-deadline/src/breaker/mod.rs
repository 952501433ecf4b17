//! Stops calling a server that keeps failing, and probes until it has recovered.
//!
//! By default, the circuit opens when at least 20 calls have ended in the last 10 s and half of them failed, unless
//! [other calls show that the server is healthy](CircuitBreakerLayer::failure_rate). It then refuses requests with
//! [`CircuitOpen`](crate::ErrorKind::CircuitOpen). The first call after 5 s makes it half-open. That call goes
//! through as a trial, or *probe*, and its result closes the circuit or opens it again.
//!
//! The presets [`http`](CircuitBreakerLayer::http) and [`grpc`](CircuitBreakerLayer::grpc) count transport errors,
//! timeouts, 5xx and gRPC's server errors as failures. A 429 counts neither way. For errors of your own, use
//! [`new`](CircuitBreakerLayer::new). All hosts share one circuit unless you set
//! [`per_destination`](CircuitBreakerLayer::per_destination). Put the breaker below any retry.
//!
//! An open circuit also refuses the calls that would have succeeded. It waits for its probe's result, so slow
//! calls prolong the refusals. If your callers would rather have half their answers than none, raise
//! [`failure_rate`](CircuitBreakerLayer::failure_rate).
//!
//! A breaker judges one endpoint. Above a balancer it would refuse the calls to all for the faults of one, so
//! there give [each endpoint its own](crate::guide::stacks#a-load-balancer). A [`Circuit`] reads or forces its state.
//!
//! Only what says something about the server counts. A call that ran out of its caller's time, or
//! was cancelled before its response, counts neither way. So an impatient client cannot open the circuit for everyone.
//! Put a [`TimeoutLayer`](crate::TimeoutLayer) below the breaker, so that a hung server does count.
//! In a client stack from the `config` module, `total_timeout` does that too.
//!
//! With a preset and a [sender](crate::sender) below, the whole call is judged: a gRPC status in the
//! trailers, and a body that breaks or stalls. If the caller drops the body, the response head decides. A stream
//! that has run for longer than the [`window`](CircuitBreakerLayer::window) can count as a failure only by stalling.
//! The refusal says why the circuit opened, and has the last failure as its source.
//!
//! A `Timeout` does not count if the request's own body kept the server waiting. Only a retry or a
//! hedge above can watch a body, even one with `max_attempts(1)`. Without one, the `Timeout` of a
//! plain HTTP request whose body may be a stream, such as a POST of axum's `Body`, never counts.
//!
//! ```
//! use tower::{BoxError, ServiceBuilder, ServiceExt};
//! use tower_deadline::{CircuitBreakerLayer, Error, ErrorKind, SenderDeadlineLayer, TimeoutLayer};
//!
//! # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), BoxError> {
//! let client = ServiceBuilder::new()
//!     .layer(CircuitBreakerLayer::http().min_calls(2))
//!     .layer(TimeoutLayer::new(std::time::Duration::from_millis(500)))
//!     .layer(SenderDeadlineLayer::new())
//!     .service_fn(|_: http::Request<()>| async { http::Response::builder().status(500).body(String::new()) });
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
mod doubt;
mod future;
mod handle;
mod layer;
mod pace;
mod pass;
mod probes;
mod run;
pub(crate) mod service;
mod settings;
mod steps;
mod window;

pub use self::{
    future::ResponseFuture,
    handle::{Circuit, CircuitState},
    layer::CircuitBreakerLayer,
    service::CircuitBreaker,
};
pub use crate::policy::key::PerKey;
