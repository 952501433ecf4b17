#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]
#![warn(missing_docs, missing_debug_implementations)]

use std::{fmt, io, time::Duration};

use redis::{Cmd, Pipeline, RedisError, RedisFuture, RedisResult, Value, aio::ConnectionLike};
use tower_deadline::{Deadline, Error, outbound::Outbound};

/// An async connection whose commands obey the task's deadline.
///
/// It wraps a `MultiplexedConnection`, a `ConnectionManager`, a cluster connection, or any other
/// that matches replies to commands even when a caller has stopped waiting.
#[derive(Clone, Debug)]
pub struct DeadlineConnection<C> {
    inner: C,
    outbound: Outbound,
}

impl<C> DeadlineConnection<C> {
    /// Wraps `connection`.
    pub fn new(connection: C) -> Self {
        Self { inner: connection, outbound: Outbound::new("redis") }
    }

    /// Names this connection in errors, logs and metrics. Default: `redis`.
    #[must_use]
    pub fn name(mut self, name: &str) -> Self {
        self.outbound = Outbound::new(name);
        self
    }

    /// The driver's connection.
    pub fn get_ref(&self) -> &C {
        &self.inner
    }

    /// The driver's connection, mutably. What is sent through it has no deadline.
    pub fn get_mut(&mut self) -> &mut C {
        &mut self.inner
    }

    /// Unwraps the driver's connection.
    pub fn into_inner(self) -> C {
        self.inner
    }
}

impl<C: ConnectionLike + Send> ConnectionLike for DeadlineConnection<C> {
    fn req_packed_command<'a>(&'a mut self, command: &'a Cmd) -> RedisFuture<'a, Value> {
        let request =
            bounded(&self.outbound, async { self.inner.req_packed_command(command).await });
        match ends_transaction(command) {
            // Refusing it would leave the connection's next user in this one's transaction.
            true => {
                Box::pin(Deadline::ignore(async { Deadline::after(CLEANUP).scope(request).await }))
            }
            false => Box::pin(request),
        }
    }

    fn req_packed_commands<'a>(
        &'a mut self,
        pipeline: &'a Pipeline,
        offset: usize,
        count: usize,
    ) -> RedisFuture<'a, Vec<Value>> {
        let inner = &mut self.inner;
        Box::pin(bounded(&self.outbound, async move {
            inner.req_packed_commands(pipeline, offset, count).await
        }))
    }

    fn get_db(&self) -> i64 {
        self.inner.get_db()
    }
}

/// How long `UNWATCH` and `DISCARD` may take, whatever the deadline.
const CLEANUP: Duration = Duration::from_millis(500);

fn ends_transaction(command: &Cmd) -> bool {
    matches!(command.args_iter().next(), Some(redis::Arg::Simple(name))
        if name.eq_ignore_ascii_case(b"UNWATCH") || name.eq_ignore_ascii_case(b"DISCARD"))
}

async fn bounded<T>(
    outbound: &Outbound,
    request: impl Future<Output = RedisResult<T>>,
) -> RedisResult<T> {
    let mut call = outbound.begin().map_err(Expired)?;
    call.propagate().map_err(Expired)?;
    call.run(request).await.map_err(Expired)?
}

/// A `RedisError` gives out only the source of the error inside it, so tower-deadline's goes one deeper.
#[derive(Debug)]
struct Expired(Error);

impl From<Expired> for RedisError {
    fn from(expired: Expired) -> Self {
        io::Error::new(io::ErrorKind::TimedOut, expired).into()
    }
}

impl fmt::Display for Expired {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for Expired {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        Some(&self.0)
    }
}
