//! All that a server's layers need from a request's headers, in one pass.
//!
//! For the few headers of a request, that is quicker than looking each one up.

use http::{HeaderMap, HeaderValue};

use super::{
    dialect::{self, Dialect, MalformedHeader},
    priority,
    protocol::Protocol,
};
use crate::deadline::clock::nanos;

/// The shortest of some times, in nanoseconds, and its dialect.
type Shortest<'a> = Option<(u64, &'a Dialect)>;

#[derive(Default)]
pub(crate) struct Survey<'a> {
    content_type: Option<&'a HeaderValue>,
    is_connect: bool,
    pub(crate) has_priority: bool,
    /// The time that the caller allows, the time that Envoy does, and the first value that is neither.
    pub(crate) caller: Shortest<'a>,
    pub(crate) envoy: Shortest<'a>,
    pub(crate) malformed: Option<Box<MalformedHeader>>,
}

impl<'a> Survey<'a> {
    /// It reads the times that are in any of `dialects`.
    #[inline(always)]
    pub(crate) fn of(headers: &'a HeaderMap, dialects: &'a [Dialect]) -> Self {
        let mut survey = Self::default();
        for (name, value) in headers {
            let text = name.as_str();
            match text {
                "content-type" => survey.content_type = survey.content_type.or(Some(value)),
                priority::NAME => survey.has_priority = true,
                _ => survey.is_connect |= Protocol::is_connects(text),
            }
            if let Some(dialect) = dialect::incoming(name, dialects) {
                match dialect.parse(value.as_bytes()) {
                    Some(time) => survey.offer(time, dialect),
                    None => survey.read_list(value, dialect),
                }
            }
        }
        survey
    }

    #[inline]
    fn offer(&mut self, time: Option<u64>, dialect: &'a Dialect) {
        let least =
            if matches!(dialect, Dialect::Envoy) { &mut self.envoy } else { &mut self.caller };
        if let Some(time) = time.filter(|time| least.is_none_or(|it| *time < it.0)) {
            *least = Some((time, dialect));
        }
    }

    /// Reads a `line` that is not one value.
    #[cold]
    fn read_list(&mut self, line: &HeaderValue, dialect: &'a Dialect) {
        for value in dialect::values(line) {
            match dialect.decode(value) {
                Ok(time) => self.offer(time.map(nanos), dialect),
                Err(header) => _ = self.malformed.get_or_insert(Box::new(header)),
            }
        }
    }

    #[inline]
    pub(crate) fn protocol(&self) -> Protocol {
        Protocol::named(self.content_type, || self.is_connect)
    }

    /// The content type, if an answer has to repeat it.
    #[inline]
    pub(crate) fn echo(&self, protocol: Protocol) -> Option<&'a HeaderValue> {
        self.content_type.filter(|_| {
            matches!(protocol, Protocol::GrpcWeb | Protocol::GrpcWebText | Protocol::ConnectStream)
        })
    }

    #[inline]
    pub(crate) fn shortest(&self) -> Shortest<'a> {
        match (self.caller, self.envoy) {
            (Some(caller), Some(envoy)) if envoy.0 < caller.0 => Some(envoy),
            (caller, envoy) => caller.or(envoy),
        }
    }
}
