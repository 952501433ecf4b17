//! An ordinary small application, with a database, another service to call, and an error type of its own. The
//! lines that are here because of this crate end in `// +`.
//!
//! ```text
//! cargo run --example service -- --database postgres://postgres@127.0.0.1 --stock http://127.0.0.1:8081
//! ```

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use axum::{
    Json, Router,
    body::Body,
    extract::{Path, State},
    response::{IntoResponse, Response},
    routing::get,
};
use clap::Parser;
use http::{Request, StatusCode};
use hyper_util::{
    client::legacy::{Client, connect::HttpConnector},
    rt::TokioExecutor,
};
use metrics_exporter_prometheus::PrometheusBuilder;
use serde_json::{Value, json};
use tower::{BoxError, Layer, ServiceExt};
use tower_deadline::Shutdown; // +
use tower_deadline::config::{ClientService, Config}; // +
use tower_deadline_sqlx::DeadlinePool; // +

#[derive(Parser)]
struct Args {
    /// The URL of a PostgreSQL database with a table `items (id bigint, name text)`
    #[arg(long, value_name = "URL")]
    database: String,
    /// The URL of a service that answers `GET /ID` with the number in stock
    #[arg(long, value_name = "URL")]
    stock: String,
    /// Where to listen. Port 0 picks a free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:0")]
    listen: SocketAddr,
    /// A TOML file to use in place of service.toml
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>, // +
}

#[derive(Clone)]
struct App {
    pool: DeadlinePool,                               // +
    http: ClientService<Client<HttpConnector, Body>>, // +
    stock: String,
}

/// It knows nothing of deadlines. The receiver answers with 504 if one was the cause.
enum AppError {
    NotFound,
    Internal(BoxError),
}

impl<E: Into<BoxError>> From<E> for AppError {
    fn from(error: E) -> Self {
        Self::Internal(error.into())
    }
}

fn error_json(status: StatusCode, text: &str) -> Value {
    json!({ "status": status.as_u16(), "error": text })
}

impl IntoResponse for AppError {
    fn into_response(self) -> Response {
        let (status, text) = match self {
            Self::NotFound => (StatusCode::NOT_FOUND, "no such item"),
            Self::Internal(error) => {
                tracing::error!(error = ?error.to_string(), "request failed");
                (StatusCode::INTERNAL_SERVER_ERROR, "internal error")
            }
        };
        (status, Json(error_json(status, text))).into_response()
    }
}

async fn item(State(app): State<App>, Path(id): Path<i64>) -> Result<Json<Value>, AppError> {
    let query = sqlx::query_scalar("SELECT name FROM items WHERE id = $1").bind(id);
    let name: String = query.fetch_optional(&app.pool).await?.ok_or(AppError::NotFound)?;
    let response =
        app.http.oneshot(Request::get(format!("{}/{id}", app.stock)).body(Body::empty())?).await?;
    let body = axum::body::to_bytes(Body::new(response.into_body()), 1024).await?;
    Ok(Json(json!({ "name": name, "stock": serde_json::from_slice::<u64>(&body)? })))
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let args = Args::parse();
    tracing_subscriber::fmt().with_ansi(false).with_writer(std::io::stderr).init();
    let metrics = PrometheusBuilder::new().install_recorder()?;
    let text = args.config.map(std::fs::read_to_string).transpose()?; // +
    let config: Config = toml::from_str(text.as_deref().unwrap_or(include_str!("service.toml")))?; // +
    let shutdown = Shutdown::new(); // +

    let pool = sqlx::PgPool::connect(&args.database).await?;
    let pool = DeadlinePool::new(pool).name("db"); // +
    let http = Client::builder(TokioExecutor::new()).build_http();
    let mut client = config.http_client(); // +
    client.sender = client.sender.name("stock"); // +
    let http = client.layer(http); // +

    let body = |status, text: &str| error_json(status, text).to_string(); // +
    let app = Router::new()
        .route("/items/{id}", get(item))
        .layer(config.server().shutdown(&shutdown).error_body("application/json", body)) // +
        // These come after the layers, so no probe ever waits in the queue.
        .route("/health", get(async || "ok"))
        .route("/metrics", get(async move || metrics.render()))
        .with_state(App { pool, http, stock: args.stock });

    let (listener, terminated) = (tokio::net::TcpListener::bind(args.listen).await?, terminated()?);
    println!("listening on {}", listener.local_addr()?);
    let closing = shutdown.clone(); // +
    let server =
        axum::serve(listener, app).with_graceful_shutdown(async move { closing.closing().await }); // +
    let server = tokio::spawn(server.into_future());
    terminated.await;
    let drained = shutdown.drain(Duration::from_secs(10)).await; // +
    tracing::info!("{} finished, {} dropped", drained.finished(), drained.dropped()); // +
    let _ = tokio::time::timeout(Duration::from_secs(1), server).await;
    Ok(())
}

#[cfg(unix)]
fn terminated() -> std::io::Result<impl Future<Output = ()>> {
    let mut signal = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::terminate())?;
    Ok(async move { signal.recv().await.unwrap_or_default() })
}

#[cfg(not(unix))]
fn terminated() -> std::io::Result<impl Future<Output = ()>> {
    Ok(async { drop(tokio::signal::ctrl_c().await) })
}
