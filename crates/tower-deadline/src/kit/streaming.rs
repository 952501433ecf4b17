//! What a timeout tells a sender about the response body.

use std::time::Duration;

use crate::{
    context::limit::Limit,
    deadline::{Deadline, request::HasDeadline},
    telemetry::site::Site,
};

/// A request extension, from a timeout with `timeout_body(false)` or an `idle_timeout`.
#[derive(Clone, Copy)]
pub(crate) struct Streaming {
    /// The request's deadline as the timeout left it.
    pub(crate) head: Option<Deadline>,
    /// The deadline of the body, which may be later.
    pub(crate) body: Option<Deadline>,
    /// The longest wait for one frame, and the timeout's name.
    pub(crate) idle: Option<(Duration, Site)>,
}

impl Streaming {
    pub(crate) fn of(request: &mut impl HasDeadline) -> Option<Self> {
        request.with_extensions(|extensions| extensions.get().copied())?
    }

    /// Whether the body has limits of its own, for a request that arrived with `deadline`.
    pub(crate) fn outlasts(&self, deadline: Option<Deadline>) -> bool {
        self.head == deadline && self.body != deadline
    }

    /// Keeps the note on `request` true under a `limit` that is for the head only.
    pub(crate) fn follow(request: &mut impl HasDeadline, limit: &Limit) {
        request.with_extensions(|extensions| {
            let note = extensions.get_mut::<Self>().filter(|it| it.outlasts(limit.arrived));
            note.into_iter().for_each(|it| it.head = limit.deadline);
        });
    }
}
