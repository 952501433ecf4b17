//! When the time in Envoy's header starts.
//!
//! Envoy forwards a request's head at once, but starts its clock only when the body has ended. Until
//! then there is no deadline to give a handler. So the receiver reads a short body first, and leaves
//! a long one to Envoy, which resets the stream when its time is up.

use std::any::Any;

use http::Request;
use http_body::Body;

use crate::wire::upload;

/// How far a request's body has got.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Progress {
    Ended,
    /// It can be read before the handler is called.
    Short,
    Open,
}

pub(super) fn progress<B: 'static>(request: &Request<B>) -> Progress {
    let body: &dyn Any = request.body();
    let has_ended = body.downcast_ref().map(hyper::body::Incoming::is_end_stream);
    #[cfg(feature = "tonic")]
    let has_ended = has_ended.or(body.downcast_ref().map(tonic::body::Body::is_end_stream));
    #[cfg(feature = "axum")]
    let has_ended = match body.downcast_ref::<axum_core::body::Body>() {
        Some(body) if axum::is_short(body, request.headers()) => return Progress::Short,
        body => has_ended.or(body.map(Body::is_end_stream)),
    };
    match has_ended.unwrap_or_else(|| !upload::may_stream(request)) {
        true => Progress::Ended,
        false => Progress::Open,
    }
}

/// Reads a [short](Progress::Short) body into memory.
pub(super) async fn read_ahead<B: 'static>(_body: &mut B) {
    #[cfg(feature = "axum")]
    if let Some(body) = <dyn Any>::downcast_mut(_body) {
        axum::read_ahead(body).await;
    }
}

/// Only axum's body can be made again from what was read of it.
#[cfg(feature = "axum")]
mod axum {
    use axum_core::body::Body;
    use http::{HeaderMap, header::EXPECT};
    use http_body::Body as _;
    use http_body_util::BodyExt;

    const SHORT: u64 = 64 << 10;

    pub(super) fn is_short(body: &Body, headers: &HeaderMap) -> bool {
        let is_short = body.size_hint().exact().is_some_and(|size| (1..=SHORT).contains(&size));
        // Reading would tell the caller to continue, which is for the handler to say.
        is_short && !headers.contains_key(EXPECT)
    }

    pub(super) async fn read_ahead(body: &mut Body) {
        *body = match std::mem::take(body).collect().await {
            Ok(whole) if whole.trailers().is_some() => Body::new(whole),
            Ok(whole) => whole.to_bytes().into(),
            Err(error) => Body::from_stream(futures_util::stream::iter([Err::<Vec<u8>, _>(error)])),
        };
    }
}
