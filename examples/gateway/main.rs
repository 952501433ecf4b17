//! A reverse proxy for HTTP/1.1 and gRPC (h2c), with every layer but batch.
//!
//! ```text
//! cargo run --example gateway -- --upstream http://127.0.0.1:8080 --listen 127.0.0.1:3000
//! ```

#[path = "../common/mod.rs"]
mod common;
mod forward;

use std::{io, net::SocketAddr, path::PathBuf, process::ExitCode, time::Duration};

use axum::{Router, ServiceExt as _, body::Body, routing::get, serve::ListenerExt};
use clap::Parser;
use http::{Method, Request, Response, StatusCode, header};
use hyper_util::{
    client::legacy::{Client, connect::HttpConnector},
    rt::TokioExecutor,
};
use metrics_exporter_prometheus::PrometheusBuilder;
use tower::{Layer, ServiceExt, service_fn};
use tower_deadline::{
    BoxError, Error, Shutdown,
    config::{Config, Reloader, ServiceConfig},
};

/// A reverse proxy for HTTP/1.1 and gRPC that obeys its callers' deadlines
#[derive(Parser)]
#[command(name = "gateway")]
struct Cli {
    #[command(flatten)]
    args: common::Args,
    /// Where to serve Prometheus metrics, at /metrics
    #[arg(long, value_name = "ADDR")]
    metrics: Option<SocketAddr>,
    /// A gRPC service config in JSON, with timeouts and retries for each method
    #[arg(long, value_name = "FILE")]
    service_config: Option<PathBuf>,
}

fn main() -> ExitCode {
    common::run(gateway(Cli::parse()))
}

async fn gateway(Cli { args, metrics, service_config }: Cli) -> Result<(), BoxError> {
    // `[queue]` is for the requests that come in.
    let source = args.source(include_str!("../gateway.toml"), |file| {
        common::source::client_table(file)
            .map(|client| client.entry("queue").or_insert(false.into()));
    });
    let config = source.load()?;
    if config.batch.is_some() {
        eprintln!("warning: `batch` is ignored, since a proxy has no way to merge requests");
    }
    let methods: ServiceConfig = match service_config {
        Some(path) => common::source::read_text(&path, |text| Ok(serde_json::from_str(text)?))?,
        None => ServiceConfig::default(),
    };
    for warning in methods.warnings() {
        eprintln!("warning: {warning}");
    }

    let (reloader, shutdown) = (Reloader::new(config), Shutdown::new());
    let accepting = shutdown.clone();
    let server = reloader.server(move |config| {
        let mut server = config.server().shutdown(&accepting);
        server.receiver = server.receiver.render_errors(|error, _| {
            let response = Response::builder().status(StatusCode::BAD_GATEWAY);
            error.is::<io::Error>().then(|| response.body("Bad gateway".into()).ok())?
        });
        server
    });
    let http = reloader.client(Config::http_client).layer(client(false));
    let grpc = reloader
        .client(move |config| config.grpc_client().service_config(&methods))
        .layer(client(true));
    source.reload_on_hangup(reloader)?;

    let upstream = args.upstream;
    let proxy = server.layer(service_fn(move |mut request: Request<Body>| {
        let is_grpc = is_grpc(&request);
        let client = if is_grpc { grpc.clone() } else { http.clone() };
        let upstream = upstream.clone();
        async move {
            if forward::is_last_hop(&mut request) {
                let is_options = request.method() == Method::OPTIONS;
                let status = if is_options { StatusCode::OK } else { StatusCode::NOT_IMPLEMENTED };
                return Ok(Response::builder().status(status).body(Default::default())?);
            }
            forward::request(&mut request, &upstream, is_grpc)?;
            let mut response =
                client.oneshot(request).await.map_err(|it| unreachable(it, is_grpc))?;
            forward::response(&mut response)?;
            Ok::<_, BoxError>(response)
        }
    }));
    let proxy =
        ServiceExt::<Request<Body>>::map_response(proxy, |response| response.map(Body::new));

    let listener = common::bind(args.listen).await?;
    if let Some(address) = metrics {
        serve_metrics(address).await?;
    }
    common::serve_until_signal(listener, shutdown.clone(), |listener| {
        let listener = listener.tap_io(|socket| drop(socket.set_nodelay(true)));
        let server = axum::serve(listener, proxy.into_make_service());
        let server = server.with_graceful_shutdown(async move { shutdown.closing().await });
        tokio::spawn(async { Ok(server.await?) })
    })
    .await
}

fn client(http2: bool) -> Client<HttpConnector, Body> {
    let mut connector = HttpConnector::new();
    connector.set_nodelay(true);
    Client::builder(TokioExecutor::new()).http2_only(http2).build(connector)
}

fn is_grpc(request: &Request<Body>) -> bool {
    let content_type = request.headers().get(header::CONTENT_TYPE).map(|it| it.as_bytes());
    let suffix = content_type.and_then(|it| it.strip_prefix(b"application/grpc"));
    suffix.is_some_and(|suffix| !suffix.starts_with(b"-web"))
}

/// The suite's errors have their own answers. Any other is the upstream's fault.
fn unreachable(error: BoxError, is_grpc: bool) -> BoxError {
    if Error::find(&error).is_some() {
        return error;
    }
    tracing::warn!(?error, "the upstream failed");
    match is_grpc {
        true => tonic::Status::unavailable("the upstream cannot be reached").into(),
        false => io::Error::other(error).into(),
    }
}

async fn serve_metrics(address: SocketAddr) -> Result<(), BoxError> {
    let prometheus = PrometheusBuilder::new()
        .set_buckets(&[0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0])?
        .install_recorder()?;
    let upkeep = prometheus.clone();
    tokio::spawn(async move {
        // Histogram samples pile up until they are folded in.
        loop {
            tokio::time::sleep(Duration::from_secs(5)).await;
            upkeep.run_upkeep();
        }
    });
    let listener = common::bind(address).await?;
    eprintln!("metrics on {}", listener.local_addr()?);
    let app = Router::new().route("/metrics", get(async move || prometheus.render()));
    tokio::spawn(axum::serve(listener, app).into_future());
    Ok(())
}
