//! The error that a response was made from.
//!
//! A handler knows neither the caller's protocol nor whose limit ran out. So its answer says what it was
//! made from, and a receiver further out makes it again, unless middleware has changed it on the way.

use std::sync::Arc;

use bytes::Bytes;
use http::{
    HeaderValue, Response, StatusCode,
    header::{CONTENT_ENCODING, CONTENT_TYPE},
};
use http_body::SizeHint;

use super::protocol;
use crate::{context::ledger, deadline::sources::BoxError};

/// A response extension.
#[derive(Clone)]
pub(crate) struct Rendered {
    pub(crate) error: Arc<BoxError>,
    /// What the response was like, and a second handle on its body. `None` if the application had a part in it.
    look: Option<(Look, Bytes)>,
}

/// The status, the gRPC status and the content type.
type Look = (StatusCode, Option<u8>, Option<HeaderValue>);

fn look<B>(response: &Response<B>) -> Look {
    let headers = response.headers();
    (response.status(), protocol::grpc_status(headers), headers.get(CONTENT_TYPE).cloned())
}

impl Rendered {
    /// Marks `response` as the answer to `error`. It may be made again if it `is_usual`.
    pub(crate) fn mark(response: &mut Response<Bytes>, error: Arc<BoxError>, is_usual: bool) {
        ledger::answered(&**error);
        let look = is_usual.then(|| {
            // Static bytes keep no count of their handles.
            *response.body_mut() = Bytes::copy_from_slice(response.body());
            (look(response), response.body().clone())
        });
        response.extensions_mut().insert(Self { error, look });
    }

    /// Whether `response` still says what it did. Added headers and compression do not change that.
    pub(crate) fn is_intact<B>(&self, response: &Response<B>, size: Option<SizeHint>) -> bool {
        self.look.as_ref().is_some_and(|(then, body)| {
            let is_as_long = size.is_none_or(|size| size.exact() == Some(body.len() as u64))
                || response.headers().contains_key(CONTENT_ENCODING);
            // If no other handle is left, the body has been replaced.
            *then == look(response) && is_as_long && (body.is_empty() || !body.is_unique())
        })
    }
}
