//! Whether a request's body keeps its server waiting.
//!
//! Only a retry and a hedge know their request's body as a body, so only they can watch it. The
//! other layers take any type there, and have to go by that type and the method.

use std::{any::TypeId, sync::Arc};

use bytes::Bytes;
use http::{
    Method, Request,
    header::{CONTENT_LENGTH, TRANSFER_ENCODING},
};
use http_body_util::{Empty, Full};

use crate::{deadline::clock::Moment, util::sync::Mutex};

/// A request extension: when the body last had to wait for its source.
#[derive(Clone, Default)]
pub(crate) struct Upload(Arc<Mutex<Wait>>);

#[derive(Default)]
enum Wait {
    #[default]
    Never,
    Now,
    Until(Moment),
}

impl Upload {
    pub(crate) fn set_waiting(&self, is_waiting: bool) {
        *self.0.lock() = if is_waiting { Wait::Now } else { Wait::Until(Moment::now()) };
    }

    /// Whether the body has left the server less than half of the time from `since` until now.
    pub(crate) fn held_up(&self, since: Moment) -> bool {
        match *self.0.lock() {
            Wait::Never => false,
            Wait::Now => true,
            Wait::Until(end) => end.since(since) > Moment::now().since(end),
        }
    }
}

/// Whether `request` may have a body that is still being produced, as far as its type and head tell.
pub(crate) fn may_stream<B>(request: &Request<B>) -> bool {
    let whole = [
        TypeId::of::<()>(),
        TypeId::of::<String>(),
        TypeId::of::<Full<Bytes>>(),
        TypeId::of::<Empty<Bytes>>(),
    ];
    let has_body = match request.headers().get(CONTENT_LENGTH) {
        Some(length) => length != "0",
        None if request.headers().contains_key(TRANSFER_ENCODING) => true,
        None => !request.method().is_safe() && request.method() != Method::DELETE,
    };
    has_body && !whole.contains(&typeid::of::<B>())
}
