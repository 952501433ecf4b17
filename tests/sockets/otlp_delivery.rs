//! The `otlp_gateway` example delivers whatever a direct export would.

use std::{
    collections::HashSet,
    net::SocketAddr,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use futures_util::future::join_all;
use opentelemetry_proto::tonic::{
    collector::trace::v1::{
        ExportTraceServiceRequest as Traces, ExportTraceServiceResponse as Receipt,
        trace_service_client::TraceServiceClient,
        trace_service_server::{TraceService, TraceServiceServer},
    },
    trace::v1::{ResourceSpans, ScopeSpans, Span},
};
use support::{Gateway, free_port, output, script};
use tokio::{runtime::Runtime, time::sleep};
use tonic::{
    Code, Request, Response, Status,
    codec::CompressionEncoding,
    transport::{Server, server::TcpIncoming},
};
use tonic_types::StatusExt;

use crate::kit::*;

#[derive(Clone, Default)]
struct Backend {
    is_stalled: Arc<AtomicBool>,
    /// Each span's name, and the `authorization` that it came with.
    spans: Arc<Mutex<HashSet<(String, String)>>>,
}

#[tonic::async_trait]
impl TraceService for Backend {
    async fn export(&self, request: Request<Traces>) -> Result<Response<Receipt>, Status> {
        while self.is_stalled.load(SeqCst) {
            sleep(ms(20)).await;
        }
        let token = request.metadata().get("authorization").map_or("", |it| it.to_str().unwrap());
        let scopes = request.get_ref().resource_spans.iter().flat_map(|it| &it.scope_spans);
        let names = Vec::from_iter(scopes.flat_map(|it| &it.spans).map(|it| it.name.clone()));
        if names.iter().any(|it| it == "bad") {
            return Err(Status::invalid_argument("a bad span"));
        }
        self.spans.lock().unwrap().extend(names.into_iter().map(|it| (it, token.to_owned())));
        Ok(Receipt::default().into())
    }
}

/// A server that dies when this is dropped, with no goodbye.
struct Running(Option<Runtime>);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.take().unwrap().shutdown_background();
    }
}

impl Backend {
    fn run(&self, address: SocketAddr) -> Running {
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .enable_all()
            .build()
            .unwrap();
        let incoming = (runtime.enter(), TcpIncoming::bind(address).unwrap()).1;
        runtime.spawn(
            Server::builder().serve_with_incoming(TraceServiceServer::new(self.clone()), incoming),
        );
        Running(Some(runtime))
    }

    fn count(&self) -> usize {
        self.spans.lock().unwrap().len()
    }
}

async fn start() -> (Gateway, Backend, SocketAddr, Running) {
    let (backend, address) = (Backend::default(), SocketAddr::from(([127, 0, 0, 1], free_port())));
    let running = backend.run(address);
    (
        blocking(move || Gateway::start("otlp_gateway", address, None, &[])).await,
        backend,
        address,
        running,
    )
}

fn span(name: &str, padding: usize) -> Request<Traces> {
    let spans =
        vec![Span { name: name.into(), trace_state: "x".repeat(padding), ..Span::default() }];
    let scope_spans = vec![ScopeSpans { spans, ..Default::default() }];
    Request::new(Traces {
        resource_spans: vec![ResourceSpans { scope_spans, ..Default::default() }],
    })
}

async fn export(gateway: &Gateway, gzip: bool, request: Request<Traces>) -> Result<(), Status> {
    let client = TraceServiceClient::new(channel(gateway.address));
    let mut client = if gzip { client.send_compressed(CompressionEncoding::Gzip) } else { client };
    client.export(request).await.map(drop)
}

#[tokio::test]
async fn large_and_compressed_exports_pass_and_only_those_at_fault_fail() {
    let (gateway, backend, ..) = &start().await;
    let exports = [
        ("a", 5 << 19, false),
        ("b", 5 << 19, false),
        ("c", 100, true),
        ("bad", 0, false),
        ("d", 0, false),
        ("e", 5 << 20, false),
        ("f", 5 << 20, true),
    ];
    let results =
        join_all(exports.map(|(name, size, gzip)| export(gateway, gzip, span(name, size)))).await;
    assert!(
        results
            .iter()
            .all(|it| it.as_ref().err().is_none_or(|it| it.get_details_retry_info().is_none()))
    );
    let codes = Vec::from_iter(
        results.iter().map(|it| it.as_ref().map_or_else(Status::code, |()| Code::Ok) as i32),
    );
    assert_eq!((codes, backend.count()), (vec![0, 0, 0, 3, 0, 8, 8], 4));
}

#[tokio::test]
async fn exports_keep_their_authorization() {
    let (gateway, backend, ..) = &start().await;
    let exports = ["one", "two", "one"].map(|token| {
        let mut request = span(token, 0);
        request.metadata_mut().insert("authorization", token.parse().unwrap());
        export(gateway, false, request)
    });
    assert!(join_all(exports).await.iter().all(Result::is_ok));
    assert_eq!(
        *backend.spans.lock().unwrap(),
        ["one", "two"].map(|it| (it.into(), it.into())).into()
    );
}

#[tokio::test]
async fn an_upstream_that_disconnects_is_unavailable() {
    let (gateway, backend, _, running) = start().await;
    backend.is_stalled.store(true, SeqCst);
    let dies = async {
        sleep(ms(1000)).await;
        drop(running);
    };
    let (result, ()) = tokio::join!(export(&gateway, false, span("a", 0)), dies);
    assert_eq!(result.unwrap_err().code(), Code::Unavailable);
}

#[tokio::test]
async fn every_span_that_was_confirmed_is_at_the_backend_through_restarts_and_a_stall() {
    let (gateway, backend, address, mut running) = start().await;
    let target = gateway.address.to_string();
    let clients = tokio::spawn(blocking(move || output(script("otlp_load.py").arg(target))));
    for count in [20_000, 45_000, 70_000] {
        while backend.count() < count {
            assert!(!clients.is_finished(), "the clients ended early");
            sleep(ms(10)).await;
        }
        if count == 45_000 {
            backend.is_stalled.store(true, SeqCst);
            sleep(ms(6000)).await;
            backend.is_stalled.store(false, SeqCst);
        } else {
            drop(running);
            sleep(ms(700)).await;
            running = backend.run(address);
        }
    }
    let (confirmed, spans) = (clients.await.unwrap(), backend.spans.lock().unwrap());
    assert_eq!(confirmed.lines().count(), 100_000);
    assert!(confirmed.lines().all(|name| spans.contains(&(name.to_owned(), String::new()))));
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn memory_stays_bounded_when_ten_times_too_much_is_offered() {
    let (gateway, backend, ..) = &start().await;
    backend.is_stalled.store(true, SeqCst);
    let clients = (0..8).map(async |_| {
        let client = TraceServiceClient::new(channel(gateway.address));
        join_all(
            (0..40)
                .map(async |_| client.clone().export(span("a", 1 << 20)).await.unwrap_err().code()),
        )
        .await
    });
    let codes = tokio::time::timeout(ms(90_000), join_all(clients)).await.unwrap().concat();
    assert!(
        codes.iter().all(|it| [Code::Unavailable, Code::DeadlineExceeded].contains(it)),
        "{codes:?}"
    );
    let status = std::fs::read_to_string(format!("/proc/{}/status", gateway.process.id())).unwrap();
    let peak = status.lines().find_map(|it| it.strip_prefix("VmHWM:")).unwrap();
    let mebibytes = peak.trim().trim_end_matches(" kB").parse::<u64>().unwrap() >> 10;
    println!("the peak was {mebibytes} MiB");
    assert!(mebibytes <= 256, "{mebibytes}");
}

#[tokio::test]
async fn frozen_senders_do_not_block_the_others() {
    let (gateway, ..) = &start().await;
    for _ in 0..20 {
        let body = axum::body::Body::from_stream(futures_util::stream::pending::<
            std::io::Result<Vec<u8>>,
        >());
        let uri = format!(
            "http://{}/opentelemetry.proto.collector.trace.v1.TraceService/Export",
            gateway.address
        );
        tokio::spawn(client(true).request(http::Request::post(uri).body(body).unwrap()));
    }
    sleep(ms(500)).await;
    let mut request = span("a", 0);
    request.set_timeout(ms(20_000));
    export(gateway, false, request).await.unwrap();
}
