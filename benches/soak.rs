//! Five minutes of `gateway` at twice its capacity, with clients that disconnect and a backend that
//! stalls and restarts. It reads `/proc`, so it needs Linux.
//!
//! `cargo bench --bench soak` fails if memory or descriptors grow, or a request gets no answer.

use std::{
    collections::BTreeMap,
    fs,
    net::SocketAddr,
    sync::{Arc, Mutex},
    thread,
    time::Duration,
};

use axum::{Router, body::Body};
use http::Request;
use http_body_util::BodyExt;
use hyper_util::{
    client::legacy::{Client, connect::HttpConnector},
    rt::TokioExecutor,
};
use support::{Gateway, free_port};
use tokio::{
    net::TcpListener,
    runtime::Builder,
    time::{Instant, interval, sleep, timeout},
};

/// Eight slots and work of 20 ms make a capacity of 400 a second.
fn config(reloads: u32) -> String {
    let timeout = 300 + reloads % 2;
    format!(
        "queue = {{ concurrency = 'auto', max_concurrency = 8 }}\nretry = {{}}\nbreaker.open_for = '1s'\ntimeout.timeout = '{timeout}ms'"
    )
}

const RATE: u32 = 800;
const MINUTES: u32 = 5;

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// Every 30 s it works for 24 s, stalls for 4 s, and is then gone with all its connections for 2 s.
fn backend(address: SocketAddr) {
    for _ in 0..=2 * MINUTES {
        let stalls_at = Instant::now() + ms(24_000);
        let app = Router::new().fallback(async move |body: String| {
            sleep(ms(if Instant::now() < stalls_at { 20 } else { 60_000 })).await;
            ([("grpc-status", "0")], body)
        });
        let serve = async {
            timeout(ms(28_000), axum::serve(TcpListener::bind(address).await.unwrap(), app)).await
        };
        Builder::new_current_thread().enable_all().build().unwrap().block_on(serve).unwrap_err();
        thread::sleep(ms(2000));
    }
}

async fn call(client: Client<HttpConnector, Body>, gateway: SocketAddr, is_grpc: bool) -> String {
    let request = Request::put(format!("http://{gateway}/service/{}", fastrand::u32(..)));
    let request = match is_grpc {
        true => request.header("content-type", "application/grpc").header("grpc-timeout", "500m"),
        false => request.header("x-request-timeout-ms", 500),
    };
    let answer = async {
        let (head, body) =
            client.request(request.body("x".repeat(1000).into())?).await?.into_parts();
        let body = body.collect().await;
        Ok::<_, tower::BoxError>(match head.headers.get("grpc-status") {
            _ if body.is_err() => "cut off".to_owned(),
            Some(code) if is_grpc => format!("gRPC {}", code.to_str()?),
            _ => format!("HTTP {}", head.status.as_u16()),
        })
    };
    let disconnects = fastrand::u8(..10) == 0;
    match timeout(ms(if disconnects { fastrand::u64(..200) } else { 3000 }), answer).await {
        Ok(Ok(answer)) => answer,
        Err(_) if disconnects => "disconnected".to_owned(),
        failure => format!("unanswered: {failure:?}"),
    }
}

/// Resident kibibytes, and open descriptors.
fn usage(process: u32) -> (usize, usize) {
    let status = fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    let resident = status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:")?.split_whitespace().next()?.parse().ok());
    (resident.unwrap(), fs::read_dir(format!("/proc/{process}/fd")).unwrap().count())
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let upstream = SocketAddr::from(([127, 0, 0, 1], free_port()));
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, config(0)).unwrap();
    let flags = ["--metrics", "127.0.0.1:0", "--config", file.path().to_str().unwrap()];
    let gateway = Gateway::start("gateway", upstream, None, &flags);
    thread::spawn(move || backend(upstream));
    let clients = [false, true]
        .map(|http2| Client::builder(TokioExecutor::new()).http2_only(http2).build_http());
    let (outcomes, mut ticks, mut peaks) =
        (Arc::new(Mutex::new(BTreeMap::new())), interval(ms(1000) / RATE), Vec::new());
    for minute in 1..=MINUTES {
        let mut peak = (0, 0);
        for n in 0..60 * RATE {
            ticks.tick().await;
            let (is_grpc, outcomes) = (n % 4 == 0, outcomes.clone());
            let call = call(clients[usize::from(is_grpc)].clone(), gateway.address, is_grpc);
            tokio::spawn(async move {
                let outcome = call.await;
                *outcomes.lock().unwrap().entry(outcome).or_insert(0) += 1;
            });
            if n % RATE == 0 {
                fs::write(&file, config(n / RATE + 1)).unwrap();
                gateway.process.signal("HUP");
                let (resident, descriptors) = usage(gateway.process.id());
                peak = (peak.0.max(resident), peak.1.max(descriptors));
            }
        }
        println!("minute {minute}: at most {} KiB resident and {} descriptors", peak.0, peak.1);
        peaks.push(peak);
    }
    sleep(ms(3500)).await;
    let outcomes = outcomes.lock().unwrap();
    println!("{outcomes:#?}");
    assert_eq!(outcomes.values().sum::<u32>(), MINUTES * 60 * RATE);
    assert!(!outcomes.keys().any(|outcome| outcome.starts_with("unanswered")));
    assert!(gateway.process.stderr().matches("reloaded: timeout").count() > 50 * MINUTES as usize);
    let (settled, last) = (peaks[1], peaks[peaks.len() - 1]);
    assert!(
        last.0 <= settled.0 * 11 / 10 && last.1 <= settled.1 * 11 / 10,
        "more than 10% above the second minute"
    );
}
