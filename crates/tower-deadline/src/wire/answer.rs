//! The one place where an error becomes a response.

use std::{error::Error as StdError, fmt::Write, mem, time::Duration};

use bytes::Bytes;
use http::{
    HeaderMap, HeaderName, HeaderValue, Response, StatusCode,
    header::{CONTENT_TYPE, RETRY_AFTER},
};
use http_body::Frame;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::{
    dialect::MalformedHeader,
    envelope,
    protocol::{
        self, Protocol,
        code::{INTERNAL, INVALID_ARGUMENT},
    },
};
use crate::deadline::{error::Error, kind::ErrorKind, sources::describe};

static MARKER: HeaderName = HeaderName::from_static("x-deadline-expired");
static USERVER_MARKER: HeaderName = HeaderName::from_static("x-yataxi-deadline-expired");

static GRPC: HeaderValue = HeaderValue::from_static("application/grpc");
static JSON: HeaderValue = HeaderValue::from_static("application/json");
static TEXT: HeaderValue = HeaderValue::from_static("text/plain; charset=utf-8");

const GRPC_MESSAGE: &AsciiSet = &CONTROLS.add(b'%');

/// For each gRPC code, its name in Connect and its HTTP status.
const CODES: [(&str, u16); 17] = [
    ("unknown", 500),
    ("canceled", 499),
    ("unknown", 500),
    ("invalid_argument", 400),
    ("deadline_exceeded", 504),
    ("not_found", 404),
    ("already_exists", 409),
    ("permission_denied", 403),
    ("resource_exhausted", 429),
    ("failed_precondition", 400),
    ("aborted", 409),
    ("out_of_range", 400),
    ("unimplemented", 501),
    ("internal", 500),
    ("unavailable", 503),
    ("data_loss", 500),
    ("unauthenticated", 401),
];

/// Whether an HTTP response says that the caller's deadline ran out.
pub(crate) fn is_marked(status: StatusCode, headers: &HeaderMap) -> bool {
    (400..600).contains(&status.as_u16()) && has_marker(headers)
}

pub(crate) fn has_marker(headers: &HeaderMap) -> bool {
    let is_set = |name| headers.get_all(name).iter().any(|value| !value.is_empty());
    is_set(&MARKER) || is_set(&USERVER_MARKER)
}

/// Has `response` say whether it was the caller's own deadline that ran out, and if so gives a 504 the status
/// that is set for that. A success says neither.
pub(crate) fn set_marker<B>(response: &mut Response<B>, style: Style, is_callers: bool) {
    let is_failure = response.status().as_u16() >= 400
        || protocol::grpc_status(response.headers()).is_some_and(|code| code != 0);
    let headers = response.headers_mut();
    if !(is_callers && is_failure) {
        return drop([&MARKER, &USERVER_MARKER].map(|name| headers.remove(name)));
    }
    let is_plain = style.protocol == Protocol::Http;
    let (marker, status) =
        if is_plain && style.is_userver { (&USERVER_MARKER, 498) } else { (&MARKER, 504) };
    headers.insert(marker, HeaderValue::from_static("1"));
    if is_plain && response.status() == StatusCode::GATEWAY_TIMEOUT {
        *response.status_mut() = style
            .expired_status
            .unwrap_or_else(|| StatusCode::from_u16(status).expect("three digits"));
    }
}

/// How a caller expects to be told of an error.
#[derive(Clone, Copy, Default)]
pub(crate) struct Style {
    pub(crate) protocol: Protocol,
    /// Its deadline came in userver's dialect.
    pub(crate) is_userver: bool,
    pub(crate) expired_status: Option<StatusCode>,
}

/// What a caller is told about an error, before it is put into the caller's protocol.
pub(crate) struct Failure {
    code: u8,
    message: String,
    /// The caller's own deadline is to blame, which earns the dialect's marker.
    pub(crate) expired: bool,
    /// Nothing is known about the error, so its text is for the log and not for the caller.
    foreign: bool,
    retry_after: Option<Duration>,
    /// A `tonic::Status` as headers, with its details and metadata.
    status: Option<Box<HeaderMap>>,
}

impl Failure {
    fn new(code: u8, message: String) -> Self {
        Self { code, message, expired: false, foreign: false, retry_after: None, status: None }
    }

    pub(crate) fn of(error: &(dyn StdError + 'static)) -> Self {
        let own = Error::find(error).map(|error| Self {
            expired: error.kind().blames_deadline(),
            retry_after: error.retry_after(),
            ..Self::new(error.kind().grpc_code(), error.for_callers())
        });
        #[cfg(feature = "tonic")]
        if let Some(status) = status_to_pass_on(error) {
            let from_status = || Self::new(status.code() as u8, status.message().to_owned());
            let mut headers = HeaderMap::new();
            return Self {
                status: status.add_header(&mut headers).ok().map(|()| headers.into()),
                ..own.unwrap_or_else(from_status)
            };
        }
        own.unwrap_or_else(|| match ErrorKind::of(error) {
            Some(kind) => Self::new(kind.grpc_code(), kind.summary().to_owned()),
            None => Self { foreign: true, ..Self::new(INTERNAL, "Internal error".to_owned()) },
        })
    }

    pub(crate) fn malformed(header: &MalformedHeader, protocol: Protocol) -> Self {
        let code = if protocol.is_grpc() { INTERNAL } else { INVALID_ARGUMENT };
        Self::new(code, header.to_string())
    }

    /// Logs `error` if the caller is not told its text.
    pub(crate) fn log_if_foreign(&self, error: &(dyn StdError + 'static)) {
        if self.foreign {
            tracing::error!(error = ?describe(error), "request failed");
        }
    }

    /// The whole response, for a request that has had none yet. `echo` is its content type, where an
    /// answer has to repeat that.
    pub(crate) fn response(mut self, style: Style, echo: Option<&HeaderValue>) -> Response<Bytes> {
        let protocol = style.protocol;
        let (content_type, body) = match protocol {
            Protocol::Grpc | Protocol::GrpcWeb | Protocol::GrpcWebText => {
                (GRPC.clone(), Bytes::new())
            }
            Protocol::ConnectStream => (JSON.clone(), self.end_stream()),
            Protocol::ConnectUnary => (JSON.clone(), self.json().into()),
            Protocol::Http if self.expired => {
                (TEXT.clone(), Bytes::from_static(b"Deadline expired"))
            }
            Protocol::Http => (TEXT.clone(), mem::take(&mut self.message).into()),
        };
        let mut response = Response::new(body);
        if protocol.is_grpc() {
            *response.headers_mut() = self.grpc_headers();
            set_marker(&mut response, style, self.expired);
        }
        response.headers_mut().insert(CONTENT_TYPE, echo.cloned().unwrap_or(content_type));
        if !matches!(protocol, Protocol::Http | Protocol::ConnectUnary) {
            return response;
        }

        *response.status_mut() = StatusCode::from_u16(self.row().1).expect("three digits");
        self.advise(style, &mut response);
        response
    }

    /// Adds the headers by which a caller decides whether to try again.
    pub(crate) fn advise<B>(&self, style: Style, response: &mut Response<B>) {
        if self.expired {
            set_marker(response, style, true);
        }
        if let Some(wait) = self.retry_after {
            let seconds = wait.as_secs().saturating_add((wait.subsec_nanos() > 0).into());
            response.headers_mut().entry(RETRY_AFTER).or_insert(seconds.max(1).into());
        }
    }

    pub(crate) fn is_foreign(&self) -> bool {
        self.foreign
    }

    /// The frame that ends a stream which has begun, in the protocols that have one.
    pub(crate) fn last_frame(&self, protocol: Protocol) -> Option<Frame<Bytes>> {
        match protocol {
            Protocol::Grpc => Some(Frame::trailers(self.grpc_headers())),
            Protocol::GrpcWeb => {
                let mut block = Vec::new();
                for (name, value) in &self.grpc_headers() {
                    block.extend([name.as_ref(), &b":"[..], value.as_bytes(), b"\r\n"].concat());
                }
                Some(Frame::data(envelope::wrap(envelope::TRAILERS, &block).into()))
            }
            Protocol::ConnectStream => Some(Frame::data(self.end_stream())),
            Protocol::Http | Protocol::GrpcWebText | Protocol::ConnectUnary => None,
        }
    }

    /// Removes what an earlier [`response`](Self::response) put in `headers`, or what describes
    /// its body.
    pub(crate) fn clear(headers: &mut HeaderMap) {
        for name in [&MARKER, &USERVER_MARKER, &CONTENT_TYPE, &RETRY_AFTER] {
            headers.remove(name);
        }
        for name in [
            "content-length",
            "content-encoding",
            "grpc-status",
            "grpc-message",
            "grpc-status-details-bin",
        ] {
            headers.remove(name);
        }
    }

    fn row(&self) -> (&'static str, u16) {
        CODES.get(usize::from(self.code)).copied().unwrap_or(CODES[0])
    }

    fn grpc_headers(&self) -> HeaderMap {
        self.status.as_deref().cloned().unwrap_or_else(|| {
            let message = utf8_percent_encode(&self.message, GRPC_MESSAGE).to_string();
            let mut headers = HeaderMap::new();
            headers.insert("grpc-status", u16::from(self.code).into());
            headers.insert("grpc-message", message.try_into().expect("percent-encoded"));
            headers
        })
    }

    fn end_stream(&self) -> Bytes {
        let message = format!(r#"{{"error":{}}}"#, self.json());
        envelope::wrap(envelope::END_STREAM, message.as_bytes()).into()
    }

    fn json(&self) -> String {
        let mut json = format!(r#"{{"code":"{}","message":""#, self.row().0);
        for character in self.message.chars() {
            match character {
                '"' | '\\' | '\0'..' ' => drop(write!(json, "\\u{:04x}", u32::from(character))),
                _ => json.push(character),
            }
        }
        json + r#""}"#
    }
}

/// A status that has more to say than this crate's error, whose own is among its sources.
#[cfg(feature = "tonic")]
fn status_to_pass_on<'a>(error: &'a (dyn StdError + 'static)) -> Option<&'a tonic::Status> {
    use crate::deadline::sources::{find_source, sources};

    let status = sources(error).take_while(|it| !it.is::<Error>()).find_map(|it| it.downcast_ref());
    // tonic calls its client's own timeout CANCELLED.
    status.filter(|_| find_source::<tonic::TimeoutExpired>(error).is_none())
}
