//! The gRPC method that takes exports.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use http::HeaderName;
use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceResponse as Receipt;
use tokio::sync::Semaphore;
use tonic::{Code, Response, Status, body::Body, codec::CompressionEncoding, server::Grpc};
use tonic_prost::ProstCodec;
use tower::{ServiceExt, service_fn, util::BoxCloneSyncService};
use tower_deadline::{BoxError, WithDeadline};

use crate::export::{Export, Member, PATH};

/// How many exports are read at once. The others wait unread, held back by HTTP/2's flow control.
pub const READERS: usize = 8;
/// An export that takes longer to arrive moves to as many other places, or is refused.
const SLOW: Duration = Duration::from_secs(1);

pub struct Collector {
    pub pipeline: BoxCloneSyncService<Member, Receipt, BoxError>,
    pub forwarded: Vec<HeaderName>,
    pub max_message_size: usize,
    pub readers: Semaphore,
    pub slow_readers: Semaphore,
}

impl Collector {
    pub async fn serve(
        self: Arc<Self>,
        request: http::Request<Body>,
    ) -> Result<http::Response<Body>, BoxError> {
        if request.uri().path() != PATH {
            return Ok(Status::unimplemented("this gateway takes only traces").into_http());
        }
        let reading = Mutex::new(Some(self.readers.acquire().await?));
        let reading = || reading.lock().expect("nothing panics under it");
        let handler = service_fn(|request| {
            let (export, pipeline) = (Export::new(request, &self.forwarded), self.pipeline.clone());
            *reading() = None;
            async move {
                let receipt = pipeline.oneshot(WithDeadline::new(Arc::new(export?))).await;
                receipt.map(Response::new).map_err(Status::from_error)
            }
        });
        let mut grpc = Grpc::new(ProstCodec::default())
            .accept_compressed(CompressionEncoding::Gzip)
            .max_decoding_message_size(self.max_message_size);
        let no_room = async {
            tokio::time::sleep(SLOW).await;
            let has_room = reading().as_mut().is_none_or(|place| {
                self.slow_readers.try_acquire().map(|slow| *place = slow).is_ok()
            });
            if has_room {
                std::future::pending().await
            }
        };
        let response = tokio::select! {
            response = grpc.unary(handler, request) => response,
            () = no_room => Status::unavailable("too many exports are arriving slowly").into_http(),
        };
        // tonic's code for a message that is too large is one that OTLP has its senders repeat.
        Ok(match Status::from_header_map(response.headers()) {
            Some(status) if reading().is_some() && status.code() == Code::OutOfRange => {
                Status::resource_exhausted(status.message()).into_http()
            }
            _ => response,
        })
    }
}
