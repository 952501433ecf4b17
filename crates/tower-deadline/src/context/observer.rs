//! How a layer that takes any type of response learns what became of an HTTP one.
//!
//! A breaker or a queue cannot look into its response, or wrap its body. A sender below it or a
//! receiver above it can, and does so on its behalf.

use std::sync::{Arc, Weak};

use http::{Extensions, HeaderMap, Response, StatusCode};

use crate::deadline::sources::BoxError;

/// How a response body ended, unless it was dropped unfinished.
#[derive(Clone, Copy)]
pub(crate) enum Ending<'a> {
    /// With the trailers, if there were any.
    Complete(Option<&'a HeaderMap>),
    /// The server fell silent, and a timeout's limit ran out.
    Stalled(&'a BoxError),
    Failed(&'a BoxError),
}

/// It is told of one response, and dropped when the body of that is gone.
pub(crate) trait Observer: Send + Sync {
    /// A sender is passing the request on.
    fn sent(&self) {}

    /// Says whether it wants to be kept for the body.
    fn head(&self, status: StatusCode, headers: &HeaderMap) -> bool;

    fn ended(&self, ending: Ending<'_>);
}

/// The observers of one response body.
#[derive(Default)]
pub(crate) struct Observers(Vec<Arc<dyn Observer>>);

impl Observers {
    /// Shows `response` to each, and keeps those that want to see the body.
    pub(crate) fn shown<B>(mut self, response: &Response<B>) -> Self {
        self.0.retain(|observer| observer.head(response.status(), response.headers()));
        self
    }

    pub(super) fn add(&mut self, observer: Arc<dyn Observer>) {
        self.0.push(observer);
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn ended(&mut self, ending: Ending<'_>) {
        self.0.drain(..).for_each(|observer| observer.ended(ending));
    }
}

/// A request extension: the observers that the layers above have left for a sender. They are weak,
/// since there may be no sender, and the request may be kept for long.
#[derive(Clone, Default)]
pub(crate) struct AskedToObserve(Vec<Weak<dyn Observer>>);

impl AskedToObserve {
    pub(crate) fn add(extensions: &mut Extensions, observer: Weak<dyn Observer>) {
        extensions.get_or_insert_default::<Self>().0.push(observer);
    }

    pub(crate) fn sent(&self) {
        self.0.iter().filter_map(Weak::upgrade).for_each(|observer| observer.sent());
    }

    pub(crate) fn upgrade(self) -> Observers {
        Observers(self.0.iter().filter_map(Weak::upgrade).collect())
    }
}
