//! Any response headers and status details, under a retry and a hedge.

#![no_main]

use std::time::Duration;

use base64::{Engine, engine::general_purpose::STANDARD};
use http::{Request, Response};
use tower::{BoxError, Layer, ServiceExt, service_fn};
use tower_deadline::{Deadline, HedgeLayer, RetryLayer};
use tower_deadline_fuzz::{headers, paused};

const NAMES: [&str; 4] =
    ["retry-after", "grpc-status", "grpc-retry-pushback-ms", "grpc-status-details-bin"];

/// A `google.rpc.Status` whose `RetryInfo` is `info`, which a fuzzer would be slow to find.
fn status_around(info: &[u8]) -> Vec<u8> {
    let field = |tag, bytes: &[u8]| [&[tag, bytes.len() as u8], bytes].concat();
    field(0x1a, &[field(0x0a, b"/google.rpc.RetryInfo"), field(0x12, info)].concat())
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((mode, data)) = data.split_first() else { return };
    let details = |status: &[u8]| {
        headers(format!("\x018\n\x03{}", STANDARD.encode(status)).as_bytes(), &NAMES)
    };
    let headers = match mode % 3 {
        0 => headers(data, &NAMES),
        1 => details(data),
        _ => details(&status_around(data)),
    };
    let server = service_fn(|_: Request<String>| {
        let mut response = Response::builder().status(503).body(()).unwrap();
        *response.headers_mut() = headers.clone();
        async { Ok::<_, BoxError>(response) }
    });
    paused(async {
        // Whatever the server asks for, its answer is returned before the deadline.
        let deadline = Deadline::after(Duration::from_secs(100));
        let retry = RetryLayer::otlp()
            .max_elapsed(Duration::ZERO)
            .min_attempt_time(Duration::from_millis(2));
        deadline.scope(retry.layer(server).oneshot(Request::new(String::new()))).await.unwrap();
        assert!(!deadline.is_expired());
        HedgeLayer::http().layer(server).oneshot(Request::new(String::new())).await.unwrap();
    });
});
