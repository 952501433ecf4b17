//! Which protocol a request speaks.

use std::error::Error as StdError;

use http::{HeaderMap, HeaderName, HeaderValue, Method, header::CONTENT_TYPE};

use super::dialect::{self, Dialect, number};

static GRPC_STATUS: HeaderName = HeaderName::from_static("grpc-status");

/// gRPC's status codes.
pub(crate) mod code {
    pub(crate) const CANCELLED: u8 = 1;
    pub(crate) const UNKNOWN: u8 = 2;
    pub(crate) const INVALID_ARGUMENT: u8 = 3;
    pub(crate) const DEADLINE_EXCEEDED: u8 = 4;
    pub(crate) const PERMISSION_DENIED: u8 = 7;
    pub(crate) const RESOURCE_EXHAUSTED: u8 = 8;
    pub(crate) const ABORTED: u8 = 10;
    pub(crate) const OUT_OF_RANGE: u8 = 11;
    pub(crate) const INTERNAL: u8 = 13;
    pub(crate) const UNAVAILABLE: u8 = 14;
    pub(crate) const DATA_LOSS: u8 = 15;

    /// Whether it is one of those that stand for a 5xx status.
    pub(crate) fn is_server_error(code: u8) -> bool {
        matches!(code, UNKNOWN | DEADLINE_EXCEEDED | INTERNAL | UNAVAILABLE | DATA_LOSS)
    }
}

/// The protocol on top of HTTP.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Protocol {
    #[default]
    Http,
    Grpc,
    GrpcWeb,
    /// gRPC-Web in base64.
    GrpcWebText,
    ConnectUnary,
    ConnectStream,
}

impl Protocol {
    pub(crate) fn of(headers: &HeaderMap) -> Self {
        Self::named(headers.get(CONTENT_TYPE), || {
            headers.keys().any(|it| Self::is_connects(it.as_str()))
        })
    }

    /// The one with this `content_type`. Failing that, it depends on whether any header is Connect's.
    #[inline(always)]
    pub(super) fn named(
        content_type: Option<&HeaderValue>,
        is_connect: impl FnOnce() -> bool,
    ) -> Self {
        const NAMES: [(&str, Protocol); 4] = [
            ("application/grpc", Protocol::Grpc),
            ("application/grpc-web", Protocol::GrpcWeb),
            ("application/grpc-web-text", Protocol::GrpcWebText),
            ("application/connect", Protocol::ConnectStream),
        ];
        let named = content_type.and_then(|content_type| {
            // A call asks several times, and nearly every gRPC peer writes just this.
            if content_type == NAMES[0].0 {
                return Some(Protocol::Grpc);
            }
            let base = content_type
                .as_bytes()
                .split(|byte| matches!(byte, b'+' | b';'))
                .next()?
                .trim_ascii();
            NAMES.iter().find(|(name, _)| base.eq_ignore_ascii_case(name.as_bytes())).map(|it| it.1)
        });
        named.unwrap_or_else(|| if is_connect() { Self::ConnectUnary } else { Self::Http })
    }

    #[inline]
    pub(super) fn is_connects(header: &str) -> bool {
        matches!(header, "connect-protocol-version" | dialect::CONNECT)
    }

    #[inline]
    pub(crate) fn is_grpc(self) -> bool {
        matches!(self, Self::Grpc | Self::GrpcWeb | Self::GrpcWebText)
    }

    /// Whether a body is a series of messages, each with its length in front.
    #[inline]
    pub(crate) fn has_envelopes(self) -> bool {
        matches!(self, Self::Grpc | Self::GrpcWeb | Self::ConnectStream)
    }

    /// Whether a response with these `headers` can tell a caller of this protocol what went wrong.
    pub(crate) fn is_answered_by(self, headers: &HeaderMap) -> bool {
        matches!(self, Self::Http | Self::ConnectUnary)
            || Self::of(headers) == self
            || (self.is_grpc() && headers.contains_key(&GRPC_STATUS))
    }

    /// The dialect that this protocol prescribes, or else `plain`.
    pub(crate) fn dialect(self, plain: &Dialect) -> &Dialect {
        match self {
            Self::Http => plain,
            Self::Grpc | Self::GrpcWeb | Self::GrpcWebText => &Dialect::Grpc,
            Self::ConnectUnary | Self::ConnectStream => &Dialect::Connect,
        }
    }
}

/// The service and the method, if this is a call by gRPC or Connect.
#[inline]
pub(crate) fn rpc<'a>(
    method: &Method,
    path: &'a str,
    headers: &HeaderMap,
) -> Option<(&'a str, &'a str)> {
    let is_rpc = method == Method::POST && Protocol::of(headers) != Protocol::Http;
    is_rpc.then(|| path.strip_prefix('/')?.rsplit_once('/'))?
}

/// The status of a gRPC response that consists of its head alone.
#[inline]
pub(crate) fn grpc_status(headers: &HeaderMap) -> Option<u8> {
    let code = number(headers.get(&GRPC_STATUS)?.as_bytes().trim_ascii(), 2)?;
    code.try_into().ok()
}

/// The code of the first `tonic::Status` among the sources of `error`.
pub(crate) fn grpc_status_in(_error: &(dyn StdError + 'static)) -> Option<u8> {
    #[cfg(feature = "tonic")]
    if let Some(status) = crate::deadline::sources::find_source::<tonic::Status>(_error) {
        return Some(status.code() as u8);
    }
    None
}

/// Tells a gRPC server how many attempts came before this one.
pub(crate) fn count_attempts(headers: &mut HeaderMap, previous: u32) {
    if previous == 0 {
        return;
    }
    // The count is advice, so a map that is full goes without it.
    let _ = headers.try_insert("grpc-previous-rpc-attempts", previous.into());
}
