//! Holding the wait for an inner service's readiness to the current deadline.

use std::task::{Context, Poll};

use crate::{
    context::timer::Timer,
    deadline::{Deadline, error::Error, kind::ErrorKind, sources::BoxError},
    telemetry::site::Site,
};

/// For a layer that passes on its inner service's readiness. An error from `poll_ready` would be
/// final, so at the deadline the layer says that it is ready, and then refuses the call.
#[derive(Debug, Default)]
pub(crate) struct Readiness {
    timer: Timer,
    gave_up: bool,
}

/// A clone of a service has not been polled.
impl Clone for Readiness {
    fn clone(&self) -> Self {
        Self::default()
    }
}

impl Readiness {
    /// The layer's readiness, given that of its `inner` service.
    #[inline]
    pub(crate) fn poll<E: Into<BoxError>>(
        &mut self,
        inner: Poll<Result<(), E>>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(), BoxError>> {
        if inner.is_ready() {
            *self = Self::default();
            return inner.map_err(Into::into);
        }
        self.gave_up = Deadline::current().is_some_and(|deadline| {
            deadline.is_expired() || self.timer.poll(deadline, cx).is_ready()
        });
        if !self.gave_up {
            return Poll::Pending;
        }
        self.timer = Timer::default();
        Poll::Ready(Ok(()))
    }

    /// Fails if the inner service is not ready. The request that waited has been refused as expired
    /// before this, so it takes a service that was polled for one request and called for another.
    #[inline]
    pub(crate) fn check(&self, site: Site) -> Result<(), Error> {
        let error = || Error::raised(ErrorKind::Overloaded, site.name());
        if self.gave_up { Err(error().with_note("its service is not ready")) } else { Ok(()) }
    }
}
