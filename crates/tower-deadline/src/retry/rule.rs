//! What a user's rule and callback are told of an attempt, and what the rule answers.

use std::time::Duration;

use futures_util::future::BoxFuture;
use http::{HeaderMap, StatusCode};
use sync_wrapper::SyncFuture;

use crate::{
    deadline::{request::CallInfo, sources::BoxError},
    util::callback::Callback,
    wire::protocol,
};

pub(super) type RuleFn = Callback<dyn Fn(&Attempt<'_>) -> Decision + Send + Sync>;
pub(super) type OnRetry = Callback<dyn Fn(&Attempt<'_>, Duration) + Send + Sync>;
pub(super) type NewHeaders = SyncFuture<BoxFuture<'static, Result<HeaderMap, BoxError>>>;

/// An attempt that has ended, as shown to [`rule`](super::RetryLayer::rule) and
/// [`on_retry`](super::RetryLayer::on_retry).
#[derive(Debug)]
pub struct Attempt<'a> {
    pub(super) number: u32,
    pub(super) call: CallInfo,
    pub(super) request_headers: Option<&'a HeaderMap>,
    pub(super) result: Result<Option<(StatusCode, &'a HeaderMap)>, &'a BoxError>,
}

impl Attempt<'_> {
    /// Its number, from 1.
    pub fn number(&self) -> u32 {
        self.number
    }

    /// The request's method and target.
    pub fn call_info(&self) -> &CallInfo {
        &self.call
    }

    /// The request's headers or gRPC metadata, if it is of a type that has them.
    pub fn request_headers(&self) -> Option<&HeaderMap> {
        self.request_headers
    }

    /// The status of an HTTP response. A layer with a classifier of your own cannot see it, nor the headers.
    pub fn status(&self) -> Option<StatusCode> {
        Some(self.result.ok()??.0)
    }

    /// The headers of an HTTP response.
    pub fn response_headers(&self) -> Option<&HeaderMap> {
        Some(self.result.ok()??.1)
    }

    /// The gRPC code in the response's headers, or of a `tonic::Status` in the error.
    pub fn grpc_code(&self) -> Option<i32> {
        match self.result {
            Ok(head) => protocol::grpc_status(head?.1).map(i32::from),
            Err(error) => protocol::grpc_status_in(&**error).map(i32::from),
        }
    }

    /// The error, if there was no response.
    pub fn error(&self) -> Option<&BoxError> {
        self.result.err()
    }
}

/// What a [`rule`](super::RetryLayer::rule) wants done after an attempt.
#[must_use]
pub struct Decision(pub(super) Wish);

opaque_debug!(Decision);

pub(super) enum Wish {
    Preset,
    Stop,
    Retry,
    RetryWith(NewHeaders),
}

impl Decision {
    /// Leaves it to the preset.
    pub fn preset() -> Self {
        Self(Wish::Preset)
    }

    /// Returns this attempt's result.
    pub fn stop() -> Self {
        Self(Wish::Stop)
    }

    /// Repeats the request after the backoff, or the server's pushback. The rule answers for that
    /// being safe.
    pub fn retry() -> Self {
        Self(Wish::Retry)
    }

    /// Awaits `headers`, sets them on the request in place of any of the same names, and repeats it
    /// with no backoff. They stay for later attempts. A request of a type with no headers is repeated as it is.
    ///
    /// The future runs under the request's deadline, and only if another attempt is allowed. It counts
    /// as part of that attempt, so `max_elapsed` does not end it. If it fails, the request fails with its error.
    pub fn retry_with(
        headers: impl Future<Output = Result<HeaderMap, BoxError>> + Send + 'static,
    ) -> Self {
        Self(Wish::RetryWith(SyncFuture::new(Box::pin(headers))))
    }
}
