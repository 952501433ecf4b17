//! Which route a request belongs to, for an adaptive queue.

use std::{fmt, hash::BuildHasher, num::NonZeroU32};

use http::Method;

use crate::{
    context::current,
    deadline::request::{HasDeadline, Target},
};

/// What tells one route from another. A request of which nothing is known has the default.
#[derive(Default, Hash, PartialEq)]
pub(super) struct Route<'a> {
    /// Where a client sends it.
    destination: Option<(&'a str, Option<u16>)>,
    /// The HTTP method and the path as axum's router has it, such as `/users/{id}`.
    matched: Option<(&'a str, &'a str)>,
    /// The gRPC service and method.
    rpc: Option<(&'a str, &'a str)>,
    /// The number of the receiver's route.
    setting: Option<NonZeroU32>,
}

impl<'a> Route<'a> {
    #[inline]
    pub(super) fn of(request: &'a impl HasDeadline) -> Self {
        let Target { destination, matched, rpc } = request.target();
        // At a server, the host is the caller's text. It names a destination only once it is changed.
        let (setting, is_outgoing) = match current::received() {
            Some(it) => (it.route, destination.is_some_and(|to| !it.was_sent_to(to))),
            None => (None, destination.is_some() && matched.is_none()),
        };
        if is_outgoing {
            return Self { destination, rpc, ..Self::default() };
        }
        // The caller chooses the path, so it counts only where the router leaves the rest to gRPC.
        let rpc = rpc.filter(|_| matched.is_none_or(|(_, path)| path.contains("{*")));
        let matched = matched.map(|(method, path)| (standard(method), path));
        Self { destination: None, matched, rpc, setting: setting.filter(|_| rpc.is_none()) }
    }

    /// A hash with no secret. Routes are few, and a caller who could join another route could as well call it.
    #[inline]
    pub(super) fn id(&self) -> u64 {
        foldhash::quality::FixedState::default().hash_one(self)
    }
}

/// A caller can make up any number of methods.
fn standard(method: &Method) -> &str {
    match *method {
        Method::GET | Method::POST | Method::PUT | Method::PATCH | Method::DELETE => {
            method.as_str()
        }
        Method::HEAD => "GET",
        _ => "*",
    }
}

/// For the log.
impl fmt::Display for Route<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some((host, port)) = self.destination {
            write!(f, "{host:.200}")?;
            port.map_or(Ok(()), |port| write!(f, ":{port}"))?;
        }
        match *self {
            Self { rpc: Some((service, method)), .. } => write!(f, "/{service:.200}/{method:.200}"),
            Self { matched: Some((method, path)), .. } => write!(f, "{method} {path}"),
            Self { setting: Some(_), .. } => f.write_str("a receiver's route"),
            Self { destination: Some(_), .. } => Ok(()),
            _ => f.write_str("*"),
        }
    }
}
