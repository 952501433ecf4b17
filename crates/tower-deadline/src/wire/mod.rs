//! Deadlines, expired answers and pushback, as they are written in HTTP and gRPC.

mod answer;
mod dialect;
mod envelope;
mod protocol;
mod pushback;

pub use self::dialect::{Dialect, MalformedHeader};
#[cfg(feature = "tonic")]
pub(crate) use self::pushback::retry_info_in;
pub(crate) use self::{
    answer::{Failure, is_marked},
    dialect::{BUILT_IN, outgoing_limit, rewrite, shortest, strip},
    envelope::Envelopes,
    protocol::{CANCELLED, DEADLINE_EXCEEDED, Protocol, count_attempts, grpc_status},
    pushback::{GrpcPushback, grpc_pushback, retry_after, retry_info},
};
