//! What a timeout tells a sender about the response body.

use std::time::Duration;

use crate::{deadline::Deadline, telemetry::site::Site};

/// A request extension, from a timeout with `head_only` or an `idle_timeout`.
#[derive(Clone, Copy)]
pub(crate) struct Streaming {
    /// The request's deadline as the timeout left it.
    pub(crate) head: Option<Deadline>,
    /// The deadline of the body, which may be later.
    pub(crate) body: Option<Deadline>,
    /// The longest wait for one frame, and the timeout's name.
    pub(crate) idle: Option<(Duration, Site)>,
}
