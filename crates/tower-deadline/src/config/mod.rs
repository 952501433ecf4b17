//! The layers' settings, from TOML, YAML, JSON or any other self-describing format. It needs the
//! `serde` feature.
//!
//! Keys are named after builder methods, and `min_timeout = -1` is `unchecked`. An absent key means
//! its default, and an absent table means no such layer, except that the receiver and the sender are
//! always there. Every refusal names the key and says how to fix it. Builder calls on the result
//! override the file.
//!
//! ```
//! use axum::{Router, routing::get};
//! use tower::Layer;
//! use tower_deadline::config::Config;
//!
//! # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), tower::BoxError> {
//! let config: Config = toml::from_str(r#"
//!     receiver = { timeout = "2s" }
//!     queue = { concurrency = 64 }
//!     retry = { max_attempts = 2 } # only for methods that are safe to repeat
//!     timeout = { timeout = "500ms" }
//! "#)?;
//! assert!(config.warnings().is_empty());
//!
//! let app: Router = Router::new().route("/", get(|| async { "hello" })).layer(config.server());
//!
//! let channel = tonic::transport::Channel::from_static("http://[::1]:50051").connect_lazy();
//! let client = tonic_health::pb::health_client::HealthClient::new(config.grpc_client().layer(channel));
//! # Ok(()) }
//! ```

#[macro_use]
mod section;

mod call_policy;
mod change;
mod client;
mod client_service;
mod client_stack;
mod duration;
mod optional;
mod read;
mod reload;
mod routes;
mod server;
mod server_stack;
mod service_config;
mod value;
mod warning;

pub use self::{
    call_policy::CallPolicy,
    change::Change,
    client::{BreakerConfig, HedgeConfig, RetryConfig, SenderConfig, TimeoutConfig},
    client_service::ClientService,
    client_stack::ClientStack,
    reload::{ReloadError, ReloadableClient, ReloadableServer, Reloader},
    server::{BatchConfig, QueueConfig, ReceiverConfig},
    server_stack::{ServerService, ServerStack},
    service_config::ServiceConfig,
    warning::Warning,
};
use self::{
    routes::ClientConfig,
    value::{Field, Refusal},
};

/// The settings of a whole stack: one table for each layer.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Config {
    /// The `[receiver]` table.
    pub receiver: ReceiverConfig,
    /// The `[batch]` table. A batcher changes the request type, so it is in neither stack; build it
    /// with [`BatchConfig::layer`].
    pub batch: Option<BatchConfig>,
    /// The `[queue]` table.
    pub queue: Option<QueueConfig>,
    /// The `[retry]` table.
    pub retry: Option<RetryConfig>,
    /// The `[hedge]` table.
    pub hedge: Option<HedgeConfig>,
    /// The `[breaker]` table.
    pub breaker: Option<BreakerConfig>,
    /// The `[timeout]` table.
    pub timeout: Option<TimeoutConfig>,
    /// The `[sender]` table.
    pub sender: SenderConfig,
    /// The `[client]` table.
    client: ClientConfig,
}

impl Config {
    fn read(field: &Field<'_>) -> Result<Self, Refusal> {
        let names = [
            "receiver", "batch", "queue", "retry", "hedge", "breaker", "timeout", "sender",
            "client",
        ];
        let table = field.table(&names)?;
        Ok(Self {
            receiver: table.get("receiver", ReceiverConfig::read)?.unwrap_or_default(),
            batch: table.get("batch", BatchConfig::read)?,
            queue: table.get("queue", QueueConfig::read)?,
            retry: table.get("retry", RetryConfig::read)?,
            hedge: table.get("hedge", HedgeConfig::read)?,
            breaker: table.get("breaker", BreakerConfig::read)?,
            timeout: table.get("timeout", TimeoutConfig::read)?,
            sender: table.get("sender", SenderConfig::read)?.unwrap_or_default(),
            client: table.get("client", ClientConfig::read)?.unwrap_or_default(),
        })
    }
}

deserialize!(Config, "");
