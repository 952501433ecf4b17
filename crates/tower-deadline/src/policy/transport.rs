//! Telling how far a failed request got.

use std::{error::Error, io};

use crate::{deadline::error::sources, policy::repeat::recording::ReplayError};

/// Whether no connection could be made, so that the server has seen nothing.
pub(super) fn is_connect_failure(error: &(dyn Error + 'static)) -> bool {
    sources(error).any(|error| {
        #[cfg(feature = "tonic")]
        if error.is::<tonic::ConnectError>() {
            return true;
        }
        match error.downcast_ref::<io::Error>() {
            Some(error) => error.kind() == io::ErrorKind::ConnectionRefused,
            // hyper-util's client, which reqwest uses too. Naming its type would make every user
            // of this crate compile a connection pool.
            None => error.to_string() == "client error (Connect)",
        }
    })
}

/// Whether the fault is in the request, such as an upload that its own sender broke off.
pub(super) fn is_callers_fault(error: &(dyn Error + 'static)) -> bool {
    sources(error).any(|error| {
        #[cfg(feature = "reqwest")]
        if error.downcast_ref().is_some_and(reqwest::Error::is_builder) {
            return true;
        }
        // hyper also says "user" of a connection task that has gone, but then there is no source.
        let is_body = |error: &hyper::Error| error.is_user() && error.source().is_some();
        error.is::<ReplayError>()
            || error.downcast_ref().is_some_and(is_body)
            // Over HTTP/2, hyper resets the stream and reports only h2's word for that.
            || error.to_string().starts_with("stream error sent by user")
    })
}
