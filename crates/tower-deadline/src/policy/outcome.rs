//! What a status, or the end of a response body, says about the server.

use http::{HeaderMap, StatusCode};

use super::classify::Health;
use crate::{
    context::observer::Ending,
    deadline::error::Error,
    wire::{
        answer,
        protocol::{self, code},
        transport::Transport,
    },
};

impl Health {
    pub(crate) fn of_grpc(code: u8) -> Self {
        match code {
            code::UNKNOWN | code::INTERNAL | code::UNAVAILABLE | code::DATA_LOSS => Self::Bad,
            code::CANCELLED | code::DEADLINE_EXCEEDED | code::RESOURCE_EXHAUSTED => Self::Unknown,
            _ => Self::Good,
        }
    }

    pub(crate) fn of_http(status: StatusCode, headers: &HeaderMap) -> Self {
        match status.as_u16() {
            _ if answer::is_marked(status, headers) => Self::Unknown,
            429 => Self::Unknown,
            500.. => Self::Bad,
            _ => Self::Good,
        }
    }

    pub(crate) fn of_transport(failure: Transport) -> Self {
        match failure {
            Transport::Unprocessed { is_graceful: false, .. }
            | Transport::Broken { is_local: false, .. } => Self::Bad,
            _ => Self::Unknown,
        }
    }

    /// For a response whose head was good.
    pub(crate) fn of_ending(ending: Ending<'_>) -> Self {
        match ending {
            Ending::Complete(trailers) => {
                trailers.and_then(protocol::grpc_status).map_or(Self::Good, Self::of_grpc)
            }
            Ending::Stalled(_) => Self::Bad,
            Ending::Failed(error) if Error::find(error).is_some() => Self::Unknown,
            Ending::Failed(error) => Transport::of(&**error).map_or(Self::Bad, Self::of_transport),
        }
    }
}
