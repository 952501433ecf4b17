//! The instructions that the README's server layers add to an axum request. It needs valgrind.
//!
//! The clock is paused, so the count is the same in every run, but for the few instructions that depend on hash seeds.

use std::{env, process::Command, time::Duration};

use axum::{Router, body::Body, routing::get};
use http::{Request, StatusCode};
use tower::{ServiceExt, limit::GlobalConcurrencyLimitLayer};
use tower_deadline::{QueueLayer, ReceiverDeadlineLayer};

const LIMIT: Duration = Duration::from_secs(2);

fn app(stack: &str) -> Router {
    let handler = async || {
        tokio::task::yield_now().await;
        "hello"
    };
    let (app, receiver) =
        (Router::new().route("/", get(handler)), ReceiverDeadlineLayer::new().timeout(LIMIT));
    let timeout =
        tower_http::timeout::TimeoutLayer::with_status_code(StatusCode::GATEWAY_TIMEOUT, LIMIT);
    match stack {
        "peer" => app.layer((timeout, GlobalConcurrencyLimitLayer::new(1024))),
        "receiver" => app.layer(receiver),
        "fixed" => app.layer((receiver, QueueLayer::new(1024, 1000))),
        "adaptive" => app.layer((receiver, QueueLayer::adaptive())),
        _ => app,
    }
    .with_state(())
}

#[tokio::main(flavor = "current_thread", start_paused = true)]
async fn serve(app: Router, requests: u32) {
    let calls = async move {
        for _ in 0..requests {
            let request = Request::get("/")
                .header("x-request-timeout-ms", "5000")
                .body(Body::empty())
                .unwrap();
            let response = app.clone().oneshot(request).await.unwrap();
            assert_eq!(axum::body::to_bytes(response.into_body(), 99).await.unwrap(), "hello");
        }
    };
    tokio::spawn(calls).await.unwrap();
}

/// The difference between a long run and a short one, which leaves out the start-up.
fn per_request(stack: &str) -> f64 {
    let total = |requests: &str| -> f64 {
        let mut valgrind = Command::new("valgrind");
        valgrind.args(["--tool=cachegrind", "--cache-sim=no", "--cachegrind-out-file=/dev/null"]);
        let run = valgrind.arg(env::current_exe().unwrap()).args([stack, requests]).output();
        let report = String::from_utf8(run.expect("this benchmark needs valgrind").stderr).unwrap();
        let count = report.split_once("refs:").and_then(|it| it.1.split_whitespace().next());
        count
            .and_then(|it| it.replace(',', "").parse().ok())
            .unwrap_or_else(|| panic!("no count in {report}"))
    };
    (total("6000") - total("1000")) / 5000.0
}

fn main() {
    if let [_, stack, requests] = &Vec::from_iter(env::args())[..]
        && let Ok(requests) = requests.parse()
    {
        return serve(app(stack), requests);
    }
    let bare = per_request("bare");
    println!("bare {bare:.0}");
    for stack in ["peer", "receiver", "fixed", "adaptive"] {
        println!("{stack} +{:.0}", per_request(stack) - bare);
    }
}
