//! Takes OTLP traces over gRPC, batches them by span count and size, and exports them under their
//! senders' deadlines: receiver, batch, retry, queue, timeout, sender.
//!
//! ```text
//! cargo run --example otlp_gateway -- --upstream http://127.0.0.1:4317 --listen 127.0.0.1:14317
//! ```

mod collector;
#[path = "../common/mod.rs"]
mod common;
mod export;

use std::{num::NonZeroUsize, process::ExitCode, sync::Arc};

use clap::Parser;
use http::HeaderName;
use tokio::sync::Semaphore;
use tonic::{
    client::Grpc,
    transport::{Channel, Server, server::TcpIncoming},
};
use tower::{Layer, service_fn, util::BoxCloneSyncService};
use tower_deadline::{BoxError, Shutdown, config::Reloader};

use self::{
    collector::{Collector, READERS},
    export::Member,
};

/// The exports on one connection at once, and the bytes of each that may arrive before it is read.
const STREAMS: u32 = 128;
const WINDOW: u32 = 65_535;

/// An OTLP/gRPC trace gateway that obeys its senders' deadlines
#[derive(Parser)]
#[command(name = "otlp_gateway")]
struct Cli {
    #[command(flatten)]
    args: common::Args,
    /// The metadata keys to send upstream. Exports whose values differ are never merged
    #[arg(long, value_name = "KEYS", value_delimiter = ',', default_value = "authorization")]
    forward_metadata: Vec<HeaderName>,
    /// The largest message that the upstream takes, and so the largest export
    #[arg(long, value_name = "BYTES", default_value = "4194304")]
    max_message_size: NonZeroUsize,
}

fn main() -> ExitCode {
    common::run(gateway(Cli::parse()))
}

async fn gateway(mut cli: Cli) -> Result<(), BoxError> {
    let max_message_size = cli.max_message_size.get();
    let source = cli
        .args
        .source(include_str!("../otlp_gateway.toml"), move |file| complete(file, max_message_size));
    let config = source.load()?;
    let batch = config.batch.clone().unwrap_or_default().layer();
    let (reloader, shutdown) = (Reloader::new(config), Shutdown::new());

    let channel = Channel::builder(cli.args.upstream).connect_lazy();
    let client = Grpc::new(reloader.client(|config| config.otlp_client()).layer(channel));
    let pipeline = batch
        .partition(|export: &Member| export.metadata.clone())
        .weight(|export| export.spans)
        .bytes(|export| export.bytes())
        .split_on(export::may_pass_in_parts)
        .layer(service_fn(move |batch| export::send(client.clone(), batch)));

    cli.forward_metadata.sort_by(|a, b| a.as_str().cmp(b.as_str()));
    cli.forward_metadata.dedup();
    let collector = Arc::new(Collector {
        pipeline: BoxCloneSyncService::new(pipeline),
        forwarded: cli.forward_metadata,
        max_message_size,
        readers: Semaphore::new(READERS),
        slow_readers: Semaphore::new(READERS),
    });
    let accepting = shutdown.clone();
    let service = reloader
        .server(move |config| config.server().shutdown(&accepting))
        .layer(service_fn(move |request| collector.clone().serve(request)));

    source.reload_on_hangup(reloader)?;
    common::serve_until_signal(common::bind(cli.args.listen).await?, shutdown.clone(), |listener| {
        tokio::spawn(async move {
            let incoming = TcpIncoming::from(listener).with_nodelay(Some(true));
            // Exports that wait unread must leave room on their connection for those that are read.
            Ok(Server::builder()
                .max_concurrent_streams(STREAMS)
                .initial_stream_window_size(WINDOW)
                .initial_connection_window_size(2 * STREAMS * WINDOW)
                .serve_with_incoming_shutdown(service, incoming, shutdown.closing())
                .await?)
        })
    })
    .await
}

/// Adds what this gateway needs and a file may leave out.
fn complete(file: &mut toml::Table, max_message_size: usize) {
    let one_by_one = toml::toml! { max_size = 1 flush_timeout = 0 max_in_flight = 100_000 };
    if let Some(batch) = file.entry("batch").or_insert(one_by_one.into()).as_table_mut() {
        let most = i64::try_from(max_message_size).unwrap_or(i64::MAX);
        let given = batch
            .get("max_bytes")
            .and_then(|it| it.as_integer().or_else(|| it.as_str()?.trim().parse().ok()));
        batch.insert("max_bytes".into(), given.unwrap_or(most).min(most).into());
        batch.entry("max_held_bytes").or_insert((32 << 20).into());
    }
    if let Some(retry) = file.get_mut("retry").and_then(|it| it.as_table_mut()) {
        // gRPC puts five bytes before a message.
        retry
            .entry("replay_limit")
            .or_insert(max_message_size.saturating_add(5).to_string().into());
    }
    // The queue is for the batches that go upstream.
    if let (Some(queue), Some(client)) = (file.remove("queue"), common::source::client_table(file))
    {
        client.entry("queue").or_insert(queue);
    }
}
