//! Whether a request's body may keep its server waiting, for the layers that take any type of body.

use std::any::TypeId;

use bytes::Bytes;
use http::{
    Method, Request,
    header::{CONTENT_LENGTH, TRANSFER_ENCODING},
};
use http_body_util::{Empty, Full};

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
