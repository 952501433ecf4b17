//! Deadlines, expired answers, pushback and bodies, as they are written in HTTP and gRPC.

pub(crate) mod answer;
pub(crate) mod body;
pub(crate) mod dialect;
pub(crate) mod envelope;
pub(crate) mod path;
pub(crate) mod priority;
pub(crate) mod protocol;
pub(crate) mod pushback;
pub(crate) mod rendered;
pub(crate) mod request;
pub(crate) mod responder;
pub(crate) mod survey;
pub(crate) mod switch;
pub(crate) mod transport;
pub(crate) mod upload;
