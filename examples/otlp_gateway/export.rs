//! Exports, and how they are merged and sent.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderName, HeaderValue, uri::PathAndQuery};
use opentelemetry_proto::tonic::{
    collector::trace::v1::ExportTraceServiceResponse as Receipt, trace::v1::ResourceSpans,
};
use prost::Message;
use tonic::{Code, Request, Status, client::Grpc, metadata::MetadataMap, transport::Channel};
use tonic_prost::ProstCodec;
use tonic_types::StatusExt;
use tower_deadline::{Batch, BatchResponse, BoxError, WithDeadline, config::ClientService};

pub const PATH: &str = "/opentelemetry.proto.collector.trace.v1.TraceService/Export";

/// An `ExportTraceServiceRequest` whose parts stay encoded. So it takes no more memory than it did on
/// the wire, and fields from newer versions of OTLP are passed on.
#[derive(Clone, Message)]
pub struct Traces {
    #[prost(bytes = "bytes", repeated, tag = "1")]
    resource_spans: Vec<Bytes>,
}

/// The metadata to forward. Exports are merged only if theirs is the same.
pub type Metadata = Vec<(HeaderName, HeaderValue)>;

pub type Member = WithDeadline<Arc<Export>>;

pub struct Export {
    encoded: Bytes,
    pub spans: usize,
    pub metadata: Metadata,
}

impl Export {
    /// Decodes each part once, so that a malformed export fails by itself.
    pub fn new(request: Request<Traces>, forwarded: &[HeaderName]) -> Result<Self, Status> {
        let (metadata, _, traces) = request.into_parts();
        let headers = metadata.into_headers();
        let values = |name: &HeaderName| {
            Vec::from_iter(headers.get_all(name).iter().map(|it| (name.clone(), it.clone())))
        };
        let mut spans = 0;
        for part in &traces.resource_spans {
            let part = ResourceSpans::decode(part.clone())
                .map_err(|it| Status::invalid_argument(it.to_string()))?;
            spans += part.scope_spans.iter().map(|scope| scope.spans.len()).sum::<usize>();
        }
        Ok(Self {
            encoded: traces.encode_to_vec().into(),
            spans,
            metadata: forwarded.iter().flat_map(values).collect(),
        })
    }

    pub fn bytes(&self) -> usize {
        self.encoded.len()
    }
}

pub async fn send(
    mut client: Grpc<ClientService<Channel>>,
    batch: Batch<Member>,
) -> Result<BatchResponse<Receipt>, BoxError> {
    let mut merged = Request::new(Traces::default());
    for export in &batch {
        merged.get_mut().merge(export.encoded.clone())?;
    }
    *merged.metadata_mut() = MetadataMap::from_headers(batch[0].metadata.iter().cloned().collect());
    client.ready().await?;
    let receipt =
        client.unary(merged, PathAndQuery::from_static(PATH), ProstCodec::default()).await?;
    Ok(BatchResponse::each(batch.iter().map(|export| share(receipt.get_ref(), export.spans))))
}

/// OTLP does not say which spans were rejected, so each sender is told the most it can have lost.
fn share(receipt: &Receipt, spans: usize) -> Receipt {
    let mut receipt = receipt.clone();
    if let Some(partial) = &mut receipt.partial_success {
        partial.rejected_spans = partial.rejected_spans.min(spans as i64);
    }
    receipt
}

/// Whether the upstream refused a batch for its size, or for one of its exports.
pub fn may_pass_in_parts(error: &BoxError) -> bool {
    error.downcast_ref().is_some_and(|status: &Status| match status.code() {
        // With `RetryInfo` it is about load. A tonic server says OUT_OF_RANGE of a large message.
        Code::ResourceExhausted => status.get_details_retry_info().is_none(),
        Code::OutOfRange | Code::InvalidArgument => true,
        _ => false,
    })
}
