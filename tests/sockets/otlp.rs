//! The `otlp_gateway` example, between the OpenTelemetry SDK and a slow backend.

use std::sync::{Arc, Mutex};

use futures_util::future::join_all;
use opentelemetry_proto::tonic::{
    collector::trace::v1::{
        ExportTraceServiceRequest as Traces, ExportTraceServiceResponse as Receipt,
        trace_service_client::TraceServiceClient,
        trace_service_server::{TraceService, TraceServiceServer},
    },
    trace::v1::{ResourceSpans, ScopeSpans, Span},
};
use support::{Gateway, output, script};
use tonic::{Request, Response, Status, transport::Server};
use tower_deadline::ReceiverDeadlineLayer;

use crate::kit::*;

#[derive(Clone, Default)]
struct Backend {
    takes: u64,
    visits: Visits,
    spans: Arc<Mutex<Vec<usize>>>,
}

#[tonic::async_trait]
impl TraceService for Backend {
    async fn export(&self, request: Request<Traces>) -> Result<Response<Receipt>, Status> {
        self.visits.work(|_| self.takes).await;
        let scopes = request.get_ref().resource_spans.iter().flat_map(|it| &it.scope_spans);
        self.spans.lock().unwrap().push(scopes.map(|it| it.spans.len()).sum());
        Ok(Receipt::default().into())
    }
}

async fn start(takes: u64, config: Option<&'static str>) -> (Gateway, Backend) {
    let backend = Backend { takes, ..Backend::default() };
    let upstream = serve_tonic!(
        Server::builder()
            .layer(ReceiverDeadlineLayer::new())
            .add_service(TraceServiceServer::new(backend.clone()))
    );
    (
        blocking(move || Gateway::start("otlp_gateway", upstream, config.map(str::as_bytes), &[]))
            .await,
        backend,
    )
}

async fn export(gateway: &Gateway, seconds: &'static str) -> String {
    let address = gateway.address.to_string();
    blocking(move || output(script("otlp_export.py").args([&address, seconds]))).await
}

fn traces(spans: usize) -> Traces {
    let scope = ScopeSpans { spans: vec![Span::default(); spans], ..Default::default() };
    Traces {
        resource_spans: vec![ResourceSpans { scope_spans: vec![scope], ..Default::default() }],
    }
}

#[tokio::test]
async fn a_short_export_timeout_fails_and_cancels_the_backends_call() {
    let (gateway, backend) = start(1000, None).await;
    assert_eq!(export(&gateway, "0.5").await, "FAILURE");
    let visits = backend.visits.ended(1).await;
    assert!(visits.iter().all(|visit| visit.dropped), "{visits:?}");
    assert_left(visits[0], 1..=505);
}

#[tokio::test]
async fn a_long_export_timeout_succeeds_in_one_call() {
    let (gateway, backend) = start(1000, None).await;
    assert_eq!(export(&gateway, "3").await, "SUCCESS");
    let [visit] = backend.visits.all()[..] else { panic!("{:?}", backend.visits.all()) };
    println!("the backend saw {visit:?}");
    assert_left(visit, 2000..=3000);
}

#[tokio::test]
async fn under_erase_an_export_is_delivered_after_its_sender_gave_up() {
    let config =
        "receiver.min_timeout = -1\nbatch = {}\nqueue = {}\nretry = {}\ntimeout.timeout = '4s'";
    let (gateway, backend) = start(1000, Some(config)).await;
    assert_eq!(export(&gateway, "0.3").await, "FAILURE");
    let visit = backend.visits.ended(1).await[0];
    assert!(visit.finished);
    assert_left(visit, 3000..=4000);
}

#[tokio::test]
async fn batches_are_by_span_count_and_sigterm_flushes_the_last() {
    let (mut gateway, backend) =
        start(0, Some("batch = { max_size = 10, flush_timeout = '1h' }")).await;
    let client = TraceServiceClient::new(channel(gateway.address));
    let exports = tokio::spawn(join_all((0..5).map(|_| {
        let mut client = client.clone();
        async move { client.export(traces(4)).await.is_ok() }
    })));
    backend.visits.ended(2).await;
    gateway.process.signal("TERM");
    assert_eq!(exports.await.unwrap(), [true; 5]);
    assert_eq!(*backend.spans.lock().unwrap(), [8, 8, 4]);
    assert!(blocking(move || gateway.process.wait(ms(10_000))).await.unwrap().success());
}

#[tokio::test]
async fn sigterm_waits_for_detached_exports() {
    let (mut gateway, backend) = start(1500, Some("receiver.min_timeout = -1")).await;
    let mut request = Request::new(traces(3));
    request.set_timeout(ms(700));
    TraceServiceClient::new(channel(gateway.address)).export(request).await.unwrap_err();
    eventually(|| backend.visits.all().len() == 1).await;
    gateway.process.signal("TERM");
    let log = blocking(move || gateway.process.wait(ms(10_000)).map(|_| gateway.process.stderr()))
        .await
        .unwrap();
    assert!(log.contains(" 0 dropped"), "{log}");
    assert_eq!(*backend.spans.lock().unwrap(), [3]);
}
