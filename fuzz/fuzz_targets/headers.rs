//! Any deadline headers, through a receiver and on through a sender.

#![no_main]

use std::time::Duration;

use http::{Request, Response};
use tower::{BoxError, ServiceBuilder, ServiceExt};
use tower_deadline::{Deadline, Dialect::*, Priority, ReceiverDeadlineLayer, SenderDeadlineLayer};
use tower_deadline_fuzz::{headers, paused};

const LIMIT: Duration = Duration::from_secs(1000);
const NAMES: [&str; 9] = [
    "x-request-priority",
    "grpc-timeout",
    "x-request-timeout-ms",
    "connect-timeout-ms",
    "x-yataxi-client-timeoutms",
    "x-envoy-expected-rq-timeout-ms",
    "x-envoy-upstream-rq-timeout-ms",
    "trpc-timeout",
    "content-type",
];

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let proxy = ServiceBuilder::new()
        .layer(ReceiverDeadlineLayer::new().timeout(LIMIT).strict(data.len() % 2 == 1))
        .layer(SenderDeadlineLayer::new())
        .service_fn(async |request: Request<String>| {
            let left = Deadline::current().unwrap().remaining();
            assert!(!left.is_zero() && left <= LIMIT);
            assert!(Priority::current() <= Priority::Normal);
            let mut passed_on = request.headers().get_all("x-request-priority").iter();
            assert!(passed_on.all(|it| it == "low" || it == "normal"));
            for dialect in [Http, Grpc, Connect, Userver, Envoy, Trpc] {
                for value in request.headers().get_all(dialect.incoming_header()) {
                    let sent = dialect.decode(value.as_bytes()).unwrap().unwrap();
                    assert!(!sent.is_zero() && sent <= left.max(Duration::from_millis(1)));
                }
            }
            Ok::<_, BoxError>(Response::new(String::new()))
        });
    let mut request = Request::new(String::new());
    *request.headers_mut() = headers(data, &NAMES);
    paused(proxy.oneshot(request)).unwrap();
});
