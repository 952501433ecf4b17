//! How a layer that takes any type of response learns what became of an HTTP one.
//!
//! A breaker or a queue cannot look into its response, or wrap its body. A sender below it or a
//! receiver above it can, and does so on its behalf. The layer asks a sender by a note on the request. A
//! response that comes back with no sender watching its body is [offered](offer) to the receiver.

use std::sync::{Arc, Weak};

use http::{HeaderMap, Response, StatusCode};

use super::current;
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

/// It is told of a response, and dropped when the body of that is gone. If a layer in between repeats the
/// request, each head replaces the one before.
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
    #[inline]
    pub(crate) fn shown<B>(mut self, response: &Response<B>) -> Self {
        if !self.is_empty() {
            self.0.retain(|observer| observer.head(response.status(), response.headers()));
        }
        self
    }

    pub(crate) fn push(&mut self, observer: Arc<dyn Observer>) {
        self.0.push(observer);
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn ended(&mut self, ending: Ending<'_>) {
        self.0.drain(..).for_each(|observer| observer.ended(ending));
    }
}

impl From<&[Weak<dyn Observer>]> for Observers {
    fn from(asked: &[Weak<dyn Observer>]) -> Self {
        Self(asked.iter().filter_map(Weak::upgrade).collect())
    }
}

/// What has been offered to a receiver, each with the address of the state of the layer that did so.
#[derive(Default)]
pub(super) struct Offers(Vec<(usize, Arc<dyn Observer>)>);

impl From<Offers> for Observers {
    fn from(offers: Offers) -> Self {
        Self(offers.0.into_iter().map(|(_, observer)| observer).collect())
    }
}

/// Gives `observer` to the receiver of the current request, if that has not answered. It replaces an earlier
/// offer of the same `layer`, whose response has been discarded if the request has come through again.
pub(crate) fn offer<T>(layer: &Arc<T>, mut observer: Option<Arc<dyn Observer>>) {
    let (layer, receiver) = (Arc::as_ptr(layer).addr(), current::receiver());
    let replace = |Offers(all): &mut Offers| {
        let earlier = all.iter().position(|it| it.0 == layer).map(|index| all.swap_remove(index));
        all.extend(observer.take().map(|observer| (layer, observer)));
        earlier
    };
    drop(receiver.and_then(|it| it.with_offers(replace)));
}
