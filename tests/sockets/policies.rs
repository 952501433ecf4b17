//! Policies by method over a tonic channel, service configs beside grpcio, and reloads of a gateway.

use std::sync::{Arc, Mutex};

use futures_util::StreamExt;
use serde_json::{Value, json};
use support::{Gateway, output, script};
use tonic::{Code, Status, transport::Server};
use tonic_health::pb::health_client::HealthClient;
use tower::Layer;
use tower_deadline::config::{Config, ServiceConfig};

use crate::kit::*;

type Calls = Arc<Mutex<Vec<String>>>;

/// Each word of a request's script is for one attempt: `slow`, a code, or `CODE/PUSHBACK`. It answers under any
/// service's name.
async fn scripted() -> (std::net::SocketAddr, Calls) {
    let calls = Calls::default();
    let seen = calls.clone();
    let service = health(&Visits::default(), move |request, _| {
        let previous = request.metadata().get("grpc-previous-rpc-attempts");
        let attempt: usize = previous.map_or(0, |it| it.to_str().unwrap().parse().unwrap());
        let script = request.into_inner().service;
        let word = script
            .rsplit(':')
            .next()
            .unwrap()
            .split(' ')
            .take(attempt + 1)
            .last()
            .unwrap()
            .to_owned();
        seen.lock().unwrap().push(format!("{script} #{attempt}"));
        async move {
            let (code, pushback) = word.split_once('/').unwrap_or((&word, ""));
            if code == "slow" {
                tokio::time::sleep(ms(30_000)).await;
            }
            let mut status = Status::new(code.parse::<i32>().unwrap_or(0).into(), "");
            if !pushback.is_empty() {
                status.metadata_mut().insert("grpc-retry-pushback-ms", pushback.parse().unwrap());
            }
            if status.code() == Code::Ok { Ok(()) } else { Err(status) }
        }
    });
    let renamed = tower::util::MapRequestLayer::new(|request| to("grpc.health.v1.Health", request));
    (serve_tonic!(Server::builder().layer(renamed).add_service(service)), calls)
}

fn to(
    service: &str,
    mut request: http::Request<tonic::body::Body>,
) -> http::Request<tonic::body::Body> {
    let method = request.uri().path().rsplit('/').next().unwrap();
    *request.uri_mut() = format!("/{service}/{method}").parse().unwrap();
    request
}

fn retrying(name: Value, attempts: u32) -> Value {
    json!({ "name": [name], "timeout": "60s", "retryPolicy": {
        "maxAttempts": attempts, "initialBackoff": "0.01s", "maxBackoff": "0.05s", "backoffMultiplier": 2,
        "retryableStatusCodes": ["UNAVAILABLE", "ABORTED"],
    } })
}

#[tokio::test]
async fn a_service_config_gives_the_same_attempts_and_codes_as_in_grpcio() {
    let service = || json!({ "service": "grpc.health.v1.Health" });
    let method = json!({ "service": "grpc.health.v1.Health", "method": "Check" });
    let throttling = json!({ "maxTokens": 6, "tokenRatio": 1.0 });
    let cases: [(Value, &[&str]); 7] = [
        (
            json!({ "methodConfig": [retrying(service(), 3)] }),
            &["0", "14 0", "10 14 0", "14", "13 0", "14 5", "14/20 0", "14/-1 0"],
        ),
        (json!({ "methodConfig": [retrying(service(), 100)] }), &["14"]),
        (json!({ "methodConfig": [retrying(json!({}), 2)] }), &["14"]),
        (json!({ "methodConfig": [retrying(json!({ "service": "other" }), 2)] }), &["14 0"]),
        (
            json!({ "methodConfig": [retrying(service(), 3), { "name": [method], "timeout": "5s" }] }),
            &["14 0", "slow"],
        ),
        (
            json!({ "methodConfig": [retrying(service(), 5)], "retryThrottling": throttling }),
            &["14", "14 0", "13", "0", "0", "0", "14 0", "14"],
        ),
        (
            json!({ "methodConfig": [retrying(service(), 5), retrying(json!({ "service": "b" }), 2)],
                "retryThrottling": throttling }),
            &["14", "b:14 0", "b:0", "b:0", "b:0", "b:0", "14 0", "b:14", "14 0"],
        ),
    ];
    let (address, calls) = scripted().await;
    for (file, scripts) in cases {
        let text = file.to_string();
        let codes = blocking(move || {
            output(
                script("grpc_service_config.py").args([&address.to_string(), &text]).args(scripts),
            )
        })
        .await;
        let theirs = (codes, std::mem::take(&mut *calls.lock().unwrap()));

        let methods: ServiceConfig = serde_json::from_value(file).unwrap();
        let stack =
            Config::default().grpc_client().service_config(&methods).layer(channel(address));
        let mut codes = Vec::new();
        for script in scripts {
            let service = script.split_once(':').map_or("grpc.health.v1.Health", |it| it.0);
            let mut client = HealthClient::new(tower::util::MapRequest::new(stack.clone(), |it| {
                to(service, it)
            }));
            codes.push(
                client
                    .check(about(script))
                    .await
                    .map_or_else(|it| it.code() as i32, |_| 0)
                    .to_string(),
            );
        }
        assert_eq!((codes.join("\n"), std::mem::take(&mut *calls.lock().unwrap())), theirs);
    }
}

#[tokio::test]
async fn a_server_that_is_down_drains_the_throttle_as_in_grpcio() {
    let policy = retrying(json!({ "service": "grpc.health.v1.Health" }), 3);
    let file = json!({ "methodConfig": [policy], "retryThrottling": { "maxTokens": 6, "tokenRatio": 0.1 } });
    let (server, calls) = scripted().await;
    // The port is closed for two calls, and leads to the server once that has been seen.
    let open = async |address| {
        let listener = tokio::net::TcpListener::bind(address).await.unwrap();
        tokio::spawn(async move {
            while let Ok((mut socket, _)) = listener.accept().await {
                let mut upstream = tokio::net::TcpStream::connect(server).await.unwrap();
                tokio::spawn(async move {
                    tokio::io::copy_bidirectional(&mut socket, &mut upstream).await
                });
            }
        });
    };
    let closed = || std::net::SocketAddr::from(([127, 0, 0, 1], support::free_port()));

    let address = closed();
    let arguments = [&address.to_string(), &file.to_string(), "0", "0", "connect", "14 0"];
    let mut grpcio = support::Process::start(script("grpc_service_config.py").args(arguments));
    let (mut grpcio, down) = blocking(move || {
        let codes = [grpcio.line(), grpcio.line()];
        (grpcio, codes.join(" "))
    })
    .await;
    open(address).await;
    let last = blocking(move || grpcio.line()).await;
    let theirs = (format!("{down} {last}"), std::mem::take(&mut *calls.lock().unwrap()));

    let (address, methods) = (closed(), serde_json::from_value::<ServiceConfig>(file).unwrap());
    let stack = Config::default().grpc_client().service_config(&methods);
    let mut client = HealthClient::new(stack.layer(channel(address)));
    let mut code =
        async |script| client.check(about(script)).await.map_or_else(|it| it.code() as i32, |_| 0);
    let down = format!("{} {}", code("0").await, code("0").await);
    open(address).await;
    let ours = (format!("{down} {}", code("14 0").await), calls.lock().unwrap().clone());
    assert_eq!((&*ours.0, &ours), ("14 14 14", &theirs));
}

#[tokio::test]
async fn one_client_has_a_retried_read_a_write_that_is_not_and_a_stream_that_lives_on() {
    let config: Config = toml::from_str(
        r#"
        retry.initial_interval = "1ms"
        timeout.timeout = "100ms"
        client.routes."/grpc.health.v1.Health/Watch".attempt_timeout = 0
        client.routes."/shop.Stock/Put".retry = false
    "#,
    )
    .unwrap();
    let (address, calls) = scripted().await;
    let writes = Visits::default();
    let written = writes.clone();
    let channel = channel(address);
    // The health service has no write, so this stands in for a server that has one.
    let transport = tower::service_fn(move |mut request: http::Request<tonic::body::Body>| {
        let is_write = request.uri().path() == "/shop.Stock/Put";
        let (channel, _visit) = (channel.clone(), is_write.then(|| written.begin()));
        if is_write {
            *request.uri_mut() = "/grpc.health.v1.Health/Check".parse().unwrap();
        }
        tower::ServiceExt::oneshot(channel, request)
    });
    let stack = config.grpc_client().layer(transport);
    let mut client = HealthClient::new(stack.clone());
    let mut stream = client.watch(about("")).await.unwrap().into_inner();

    client.check(about("14 0")).await.unwrap();
    assert_eq!(client.check(about("slow")).await.unwrap_err().code(), Code::DeadlineExceeded);
    let mut writer = tonic::client::Grpc::new(stack);
    writer.ready().await.unwrap();
    let codec = tonic_prost::ProstCodec::<_, ()>::default();
    let written = writer
        .unary(tonic::Request::new(about("14 0")), "/shop.Stock/Put".parse().unwrap(), codec)
        .await;
    assert_eq!((written.unwrap_err().code(), writes.all().len()), (Code::Unavailable, 1));
    assert_eq!(*calls.lock().unwrap(), ["14 0 #0", "14 0 #1", "slow #0", "14 0 #0"]);
    for _ in 0..8 {
        stream.next().await.unwrap().unwrap();
    }
}

#[tokio::test]
async fn the_gateway_takes_a_service_config_and_both_gateways_reload() {
    let (upstream, _) = scripted().await;
    let folder = tempfile::tempdir().unwrap();
    let [file, methods] = ["config.toml", "methods.json"]
        .map(|it| folder.path().join(it).to_str().unwrap().to_owned());
    std::fs::write(
        &methods,
        format!("\u{feff}{}", json!({ "methodConfig": [retrying(json!({}), 2)] })),
    )
    .unwrap();
    for name in ["gateway", "otlp_gateway"] {
        std::fs::write(&file, "timeout.timeout = '1ns'").unwrap();
        let flags = ["--config", &file, "--service-config", &methods].map(str::to_owned);
        let count = if name == "gateway" { 4 } else { 2 };
        let gateway = blocking(move || {
            Gateway::start(name, upstream, None, &flags.each_ref().map(|it| &**it)[..count])
        })
        .await;
        let steps = [
            ("", "stay: "),
            ("[timeout", "line 1"),
            ("batch.max_size = 3", "without a restart"),
            ("timeout.timeout = '2ns'", "reloaded: timeout.timeout: 1ns -> 2ns"),
        ];
        for (text, said) in steps {
            std::fs::write(&file, text).unwrap();
            gateway.process.signal("HUP");
            eventually(|| gateway.process.stderr().contains(said)).await;
        }
        if name == "gateway" {
            HealthClient::new(channel(gateway.address)).check(about("10 0")).await.unwrap();
        }
    }
}
