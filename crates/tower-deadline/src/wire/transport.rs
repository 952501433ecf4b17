//! Telling how far a failed request got, by the types in its error.

use std::{error::Error as StdError, fmt, io};

use h2::Reason;
use hyper_util::client::legacy;

use crate::{
    deadline::sources::{BoxError, sources},
    wire::protocol::code,
};

/// A failure of the connection, or of the client library.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Transport {
    /// The server has not processed the request's body, and never will.
    Unprocessed {
        /// It turned the request away in good order, as it does when it renews a connection.
        is_graceful: bool,
        /// It may have had the head, which is all that many handlers need.
        may_have_head: bool,
    },
    /// The server may have processed the request.
    Broken {
        /// The status that gRPC gives this failure.
        code: u8,
        /// The cause is in this process.
        is_local: bool,
    },
    /// The fault is in the request, such as an upload that its own sender broke off.
    CallersFault,
}

const UNREACHABLE: Transport = Transport::Unprocessed { is_graceful: false, may_have_head: false };
const TURNED_AWAY: Transport = Transport::Unprocessed { is_graceful: true, may_have_head: false };
const BROKEN: Transport = Transport::Broken { code: code::UNAVAILABLE, is_local: false };

impl Transport {
    /// `None` if `error` is not about the transport.
    ///
    /// The outermost source that settles the matter counts. Those inside it may be about another
    /// connection, such as the one that a proxy reads the request's body from.
    pub(crate) fn of(error: &(dyn StdError + 'static)) -> Option<Self> {
        let is_wrapper = |error: &(dyn StdError + 'static)| {
            error.is::<hyper::Error>() || error.is::<legacy::Error>()
        };
        sources(error).find_map(settle).or_else(|| sources(error).any(is_wrapper).then_some(BROKEN))
    }
}

fn settle(error: &(dyn StdError + 'static)) -> Option<Transport> {
    #[cfg(feature = "tonic")]
    if error.is::<tonic::ConnectError>() {
        // tonic makes it of its connector's errors alone, before the request is given to hyper.
        return Some(UNREACHABLE);
    }
    #[cfg(feature = "reqwest")]
    if error.downcast_ref().is_some_and(|it: &reqwest::Error| it.is_builder() || it.is_redirect()) {
        return Some(Transport::CallersFault);
    }
    if let Some(error) = error.downcast_ref() {
        from_pool(error)
    } else if let Some(error) = error.downcast_ref() {
        from_hyper(error)
    } else if let Some(error) = error.downcast_ref() {
        Some(from_h2(error))
    } else if let Some(error) = error.downcast_ref() {
        from_io(error)
    } else {
        error.is::<ReplayError>().then_some(Transport::CallersFault)
    }
}

/// hyper-util's client, which reqwest uses too.
fn from_pool(error: &legacy::Error) -> Option<Transport> {
    if error.is_connect() {
        // It is from the wait for a connection. The client tries a second only if hyper gave the request back.
        Some(UNREACHABLE)
    } else {
        // A version, method or URI that it refuses. Its other errors all have a source.
        error.source().is_none().then_some(Transport::CallersFault)
    }
}

fn from_hyper(error: &hyper::Error) -> Option<Transport> {
    if error.is_closed() {
        // A client gets this only from `poll_ready`, before hyper has the request.
        Some(TURNED_AWAY)
    } else if error.is_canceled() {
        // Mostly the request was still in hyper's own queue. But hyper gives the same error for the one that it has
        // handed to h2, and that waits there for a free stream. h2 may yet send that one's head.
        // hyper starts on a body only once the stream is open.
        Some(Transport::Unprocessed { is_graceful: true, may_have_head: true })
    } else if !error.is_user() {
        None
    } else if error.to_string() == "dispatch task is gone" {
        // hyper counts the end of its connection task as a user's error, and has no test for it.
        Some(Transport::Broken { code: code::UNAVAILABLE, is_local: true })
    } else {
        Some(Transport::CallersFault)
    }
}

/// By RFC 9113, section 8.7, and the table of error codes in "gRPC over HTTP/2".
fn from_h2(error: &h2::Error) -> Transport {
    let Some(reason) = error.reason() else {
        return if error.is_io() { BROKEN } else { Transport::CallersFault };
    };
    if error.is_go_away() && error.is_remote() {
        // h2 gives this to the streams past the last one that the server will process. But it is also the
        // connection's error, which hyper looks for again just after it has opened a stream. If another thread has
        // read a warning GOAWAY in between, hyper fails the request with that, and h2 still sends the head.
        return Transport::Unprocessed {
            is_graceful: reason == Reason::NO_ERROR,
            may_have_head: true,
        };
    } else if !error.is_reset() {
        return BROKEN;
    } else if !error.is_remote() && !error.is_library() {
        // This is all that hyper reports of a request body that failed.
        return Transport::CallersFault;
    }
    let code = match reason {
        // Only a server that has done nothing for the stream may send it.
        Reason::REFUSED_STREAM if error.is_remote() => return TURNED_AWAY,
        Reason::CANCEL => code::CANCELLED,
        Reason::ENHANCE_YOUR_CALM => code::RESOURCE_EXHAUSTED,
        Reason::INADEQUATE_SECURITY => code::PERMISSION_DENIED,
        _ => code::INTERNAL,
    };
    Transport::Broken { code, is_local: false }
}

fn from_io(error: &io::Error) -> Option<Transport> {
    use io::ErrorKind::*;
    match error.kind() {
        // Only `connect` gives it on a stream socket.
        ConnectionRefused => Some(UNREACHABLE),
        ConnectionReset | ConnectionAborted | BrokenPipe | NotConnected | UnexpectedEof => {
            Some(BROKEN)
        }
        _ => None,
    }
}

/// The error of a gRPC call, in a form from which tonic's client takes the right code. By itself it
/// reports a closed connection as `UNKNOWN`, `CANCELLED` or `INTERNAL`.
#[cfg(feature = "tonic")]
pub(crate) fn with_grpc_code(error: BoxError) -> BoxError {
    use crate::deadline::{kind::ErrorKind, sources::describe};

    let has_code =
        |it: &(dyn StdError + 'static)| it.is::<tonic::Status>() || it.is::<tonic::ConnectError>();
    let code = match (Transport::of(&*error), ErrorKind::of(&*error)) {
        _ if sources(&*error).any(has_code) => return error,
        (Some(Transport::Unprocessed { .. }), _) => code::UNAVAILABLE,
        (_, Some(kind)) => kind.grpc_code(),
        (Some(Transport::Broken { code, .. }), _) => code,
        (Some(Transport::CallersFault) | None, None) => return error,
    };
    let mut status = tonic::Status::new(i32::from(code).into(), describe(&*error));
    status.set_source(error.into());
    status.into()
}

#[cfg(not(feature = "tonic"))]
pub(crate) fn with_grpc_code(error: BoxError) -> BoxError {
    error
}

/// The error of an attempt whose body has failed, or has gone to another attempt.
#[derive(Debug)]
pub(crate) struct ReplayError;

impl fmt::Display for ReplayError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the request body failed, or is being sent by another attempt")
    }
}

impl StdError for ReplayError {}
