//! Takes OTLP traces over gRPC, batches them by span count, and exports them under their senders'
//! deadlines: receiver, batch, queue, retry, timeout, sender.
//!
//! ```text
//! cargo run --example otlp_gateway -- --upstream http://127.0.0.1:4317 --listen 127.0.0.1:14317
//! ```

mod common;

use std::{process::ExitCode, time::Duration};

use clap::Parser;
use opentelemetry_proto::tonic::collector::trace::v1::{
    ExportTraceServiceRequest as Traces, ExportTraceServiceResponse as Receipt,
    trace_service_client::TraceServiceClient,
    trace_service_server::{TraceService, TraceServiceServer},
};
use tonic::{
    Request, Response, Status,
    transport::{Channel, Server, server::TcpIncoming},
};
use tower::{Layer, ServiceExt, service_fn, util::BoxCloneSyncService};
use tower_deadline::{Batch, BatchLayer, BatchResponse, BoxError, Shutdown};

/// An OTLP/gRPC trace gateway that obeys its senders' deadlines
#[derive(Parser)]
#[command(name = "otlp_gateway")]
struct Cli {
    #[command(flatten)]
    args: common::Args,
}

fn main() -> ExitCode {
    common::run(gateway(Cli::parse().args))
}

async fn gateway(args: common::Args) -> Result<(), BoxError> {
    let config = args.config(include_str!("otlp_gateway.toml"))?;
    let channel = Channel::builder(args.upstream).connect_lazy();
    let client = TraceServiceClient::new(config.otlp_client().layer(channel));

    let mut export = BoxCloneSyncService::new(service_fn(move |batch: Batch<Request<Traces>>| {
        let mut client = client.clone();
        async move {
            let counts: Vec<_> = batch.iter().map(span_count).collect();
            let spans = batch.into_iter().flat_map(|request| request.into_inner().resource_spans);
            let receipt = client.export(Traces { resource_spans: spans.collect() }).await?;
            let shares = counts.into_iter().map(|count| share(receipt.get_ref(), count));
            Ok::<_, BoxError>(BatchResponse::each(shares))
        }
    }));
    if let Some(queue) = &config.queue {
        export = BoxCloneSyncService::new(queue.layer().layer(export));
    }
    let batch = match &config.batch {
        Some(batch) => batch.layer().weight(span_count),
        None => BatchLayer::new(1, Duration::ZERO).max_in_flight(usize::MAX),
    };
    let pipeline = BoxCloneSyncService::new(batch.layer(export));

    let shutdown = Shutdown::new();
    let receiver = config.receiver.layer().shutdown(&shutdown);
    let service = receiver.layer(TraceServiceServer::new(Collector(pipeline)));
    common::serve_until_signal(common::bind(args.listen).await?, shutdown.clone(), |listener| {
        tokio::spawn(async move {
            let incoming = TcpIncoming::from(listener).with_nodelay(Some(true));
            let server = Server::builder().add_service(service);
            Ok(server.serve_with_incoming_shutdown(incoming, shutdown.closing()).await?)
        })
    })
    .await
}

struct Collector(BoxCloneSyncService<Request<Traces>, Receipt, BoxError>);

#[tonic::async_trait]
impl TraceService for Collector {
    async fn export(&self, request: Request<Traces>) -> Result<Response<Receipt>, Status> {
        let receipt = self.0.clone().oneshot(request);
        receipt.await.map(Response::new).map_err(Status::from_error)
    }
}

fn span_count(request: &Request<Traces>) -> usize {
    let scopes = request.get_ref().resource_spans.iter().flat_map(|it| &it.scope_spans);
    scopes.map(|scope| scope.spans.len()).sum()
}

/// OTLP does not say which spans were rejected, so each sender is told the most it can have lost.
fn share(receipt: &Receipt, spans: usize) -> Receipt {
    let mut receipt = receipt.clone();
    if let Some(partial) = &mut receipt.partial_success {
        partial.rejected_spans = partial.rejected_spans.min(spans as i64);
    }
    receipt
}
