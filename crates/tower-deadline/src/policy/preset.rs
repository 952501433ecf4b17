//! The rules of HTTP, gRPC and OTLP for what may be repeated.

use std::time::Duration;

use http::{HeaderMap, HeaderName, Method, StatusCode};

use super::classify::{Again, Classify, Health, Nature, Why};
use crate::{
    deadline::{error::Error, kind::ErrorKind, request::WithDeadline, sources::BoxError},
    util::{Seal, Sealed},
    wire::{
        answer,
        protocol::{self, Protocol, code::*},
        pushback::{self, GrpcPushback},
        transport::Transport,
        upload,
    },
};

#[cfg(feature = "tonic")]
use crate::deadline::sources::find_source;

static IDEMPOTENCY_KEY: HeaderName = HeaderName::from_static("idempotency-key");

/// The classifier of a layer that was made with `http()`, `grpc()` or `otlp()`.
///
/// All three resend a request that no server has processed, whatever its method: one that got no connection, or
/// was refused with `REFUSED_STREAM`. They also resend a gRPC call or an idempotent request that met a `GOAWAY` or a
/// closing connection. Any other request is not resent then, since hyper may have sent its head. A resend uses neither
/// an attempt nor the budget; the [guide](crate::guide::wire#what-is-retried) has the limits. With reqwest, the connection that
/// failed may be that of a redirect, so there `http` still asks for a request that is safe to repeat. None repeats a
/// request that failed by the caller's deadline, or by a fault of its own.
///
/// | Preset | Also repeats |
/// |---|---|
/// | `http` | With an idempotent method or an `Idempotency-Key`: transport errors, `Timeout`, `Overloaded`, 429, 502, 503 and 504. With a key, also a 409 once an earlier attempt may be running. |
/// | `grpc` | `UNAVAILABLE` or a broken connection before the response has begun, and `Overloaded`. |
/// | `otlp` | A broken connection, `Timeout`, `Overloaded`, `CANCELLED`, `DEADLINE_EXCEEDED`, `ABORTED`, `OUT_OF_RANGE`, `UNAVAILABLE`, `DATA_LOSS`, and `RESOURCE_EXHAUSTED` with `RetryInfo`. Over HTTP: 429, 502, 503 and 504. |
///
/// They obey `Retry-After`, `grpc-retry-pushback-ms` and `RetryInfo`. A breaker counts transport
/// errors, `Timeout`, 5xx, `UNKNOWN`, `INTERNAL`, `UNAVAILABLE` and `DATA_LOSS` as failures.
///
/// Presets take an `http::Request` with a [`Replayable`](crate::Replayable) body. Above a generated
/// gRPC client they take `tonic::Request`, [`WithDeadline`] or [`Batch`](crate::Batch), and with
/// the `tonic` feature they classify its `Status`. From there they cannot tell whether the response had
/// begun, and repeat a call that gRPC's rules count as committed. Put them below the client for that.
#[derive(Clone, Debug)]
pub struct Preset {
    rules: Rules,
    /// Bit `n` stands for gRPC code `n`.
    codes: u32,
    statuses: Vec<StatusCode>,
    pub(crate) timeouts: bool,
    /// It follows gRFC A6, where a connection that fails is a call that ends with `UNAVAILABLE`.
    pub(crate) is_service_configs: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Rules {
    Http,
    Grpc,
    Otlp,
}

impl Preset {
    pub(crate) fn http() -> Self {
        Self::new(Rules::Http, &[])
    }

    pub(crate) fn grpc() -> Self {
        Self::new(Rules::Grpc, &[UNAVAILABLE])
    }

    #[cfg(feature = "serde")]
    pub(crate) fn grpc_codes(codes: &[u8]) -> Self {
        Self { is_service_configs: true, ..Self::new(Rules::Grpc, codes) }
    }

    pub(crate) fn otlp() -> Self {
        let codes = [CANCELLED, DEADLINE_EXCEEDED, ABORTED, OUT_OF_RANGE, UNAVAILABLE, DATA_LOSS];
        Self::new(Rules::Otlp, &codes)
    }

    fn new(rules: Rules, codes: &[u8]) -> Self {
        Self {
            rules,
            codes: codes.iter().fold(0, |bits, code| bits | 1 << code),
            statuses: Vec::new(),
            timeouts: rules != Rules::Grpc,
            is_service_configs: false,
        }
    }

    #[track_caller]
    pub(crate) fn add_code(&mut self, code: i32) {
        assert!((1..=16).contains(&code), "a gRPC error code is from 1 to 16, not {code}");
        self.codes |= 1 << code;
    }

    #[track_caller]
    pub(crate) fn add_status(&mut self, status: StatusCode) {
        assert!(
            status.is_client_error() || status.is_server_error(),
            "a status to repeat must be from 400 to 599, not {status}"
        );
        self.statuses.push(status);
    }

    fn response(&self, nature: Nature, status: StatusCode, headers: &HeaderMap) -> (Again, Health) {
        // gRPC reads these as UNAVAILABLE too, when a proxy sends them.
        let is_transient = matches!(status.as_u16(), 429 | 502..=504)
            && (self.rules != Rules::Grpc || self.codes & 1 << UNAVAILABLE != 0);
        if let Some(code) = protocol::grpc_status(headers) {
            let pushback = headers.get("grpc-retry-pushback-ms").map(|it| it.as_bytes());
            return self.grpc_status(code, pushback, pushback::retry_info(headers));
        }
        if answer::is_marked(status, headers) {
            return (Again::Never, Health::Unknown);
        }
        // This is how a server says that it is still working on another attempt with the same key.
        let is_busy =
            status == StatusCode::CONFLICT && nature.has_idempotency_key && nature.is_duplicated;
        let applies = nature.repeatable && (nature.grpc || self.rules != Rules::Grpc);
        let again = if applies && (is_transient || is_busy || self.statuses.contains(&status)) {
            Again::AtLeast(pushback::retry_after(headers).unwrap_or_default())
        } else {
            Again::Never
        };
        (again, Health::of_http(status, headers))
    }

    fn grpc_status(
        &self,
        code: u8,
        pushback: Option<&[u8]>,
        info: Option<Duration>,
    ) -> (Again, Health) {
        let is_listed = self.codes.checked_shr(code.into()).is_some_and(|bits| bits & 1 == 1)
            || (self.rules == Rules::Otlp && code == RESOURCE_EXHAUSTED && info.is_some());
        let again = match pushback.map(pushback::grpc_pushback) {
            _ if code == 0 => Again::Never,
            _ if !is_listed => Again::Final,
            Some(GrpcPushback::Stop) => Again::Forbidden,
            Some(GrpcPushback::Wait(wait)) => Again::Exactly(wait),
            None => info.filter(|it| !it.is_zero()).map_or(Again::SOON, Again::Growing),
        };
        (again, Health::of_grpc(code))
    }

    fn error(&self, nature: Nature, error: &BoxError) -> (Again, Health) {
        let again = |safe| if safe { Again::SOON } else { Again::Never };
        let transport = Error::find(error).map_or_else(|| Transport::of(&**error), |_| None);
        let health = transport.map_or(Health::Bad, Health::of_transport);
        match (transport, ErrorKind::of(&**error)) {
            (Some(Transport::Unprocessed { is_graceful: false, .. }), _)
                if self.is_service_configs =>
            {
                return (self.grpc_status(UNAVAILABLE, None, None).0, health);
            }
            (Some(Transport::Unprocessed { is_graceful, may_have_head }), _)
                if match may_have_head {
                    // A gRPC method has nothing to work on until its first message has come. A request with
                    // a key has to count as a second attempt, in case the first is running.
                    true => nature.grpc || (nature.repeatable && !nature.has_idempotency_key),
                    false => nature.repeatable || !nature.follows_redirects,
                } =>
            {
                let why = if is_graceful && may_have_head { Why::Renewal } else { Why::Refused };
                return (Again::Unprocessed(why), health);
            }
            (Some(Transport::CallersFault), _) => return (Again::Never, health),
            (_, Some(kind)) => {
                return (
                    again(nature.repeatable && (kind != ErrorKind::Timeout || self.timeouts)),
                    health,
                );
            }
            (Some(Transport::Broken { code, .. }), _) if nature.grpc => {
                return (self.grpc_status(code, None, None).0, health);
            }
            (Some(_), _) => return (again(nature.repeatable && self.rules != Rules::Grpc), health),
            (None, None) => {}
        }
        #[cfg(feature = "tonic")]
        if let Some(status) = find_source::<tonic::Status>(&**error) {
            let pushback = status.metadata().get("grpc-retry-pushback-ms");
            let info = pushback::retry_info_in(status.details());
            return self.grpc_status(status.code() as u8, pushback.map(|it| it.as_bytes()), info);
        }
        (again(nature.repeatable && self.rules == Rules::Http), Health::Bad)
    }
}

/// A request whose protocol the presets know, with its response `Res`.
///
/// These are `http::Request` with `http::Response`, and reqwest's pair. `tonic::Request`,
/// [`WithDeadline`] and [`Batch`](crate::Batch) go with any response, which counts as a success.
pub trait Inspect<Res>: Sealed {
    #[doc(hidden)]
    const SEAL: Seal;

    #[doc(hidden)]
    const FOLLOWS_REDIRECTS: bool = false;

    #[doc(hidden)]
    fn request_head(&self) -> Option<(&Method, &HeaderMap)> {
        None
    }

    #[doc(hidden)]
    fn may_stream(&self) -> bool {
        false
    }

    #[doc(hidden)]
    fn response_head(_response: &Res) -> Option<(StatusCode, &HeaderMap)> {
        None
    }
}

impl<B, R> Inspect<http::Response<R>> for http::Request<B> {
    const SEAL: Seal = Seal;

    fn request_head(&self) -> Option<(&Method, &HeaderMap)> {
        Some((self.method(), self.headers()))
    }

    /// Most gRPC calls send one message, and nothing in the head tells those that do not.
    fn may_stream(&self) -> bool {
        upload::may_stream(self) && !Protocol::of(self.headers()).is_grpc()
    }

    fn response_head(response: &http::Response<R>) -> Option<(StatusCode, &HeaderMap)> {
        Some((response.status(), response.headers()))
    }
}

impl<T, Res> Inspect<Res> for WithDeadline<T> {
    const SEAL: Seal = Seal;
}

impl Sealed for Preset {}

impl<Req: Inspect<Res>, Res> Classify<Req, Res> for Preset {
    const IS_PRESET: bool = true;

    fn response_head(response: &Res) -> Option<(StatusCode, &HeaderMap)> {
        Req::response_head(response)
    }

    fn may_stream(request: &Req) -> bool {
        request.may_stream()
    }

    #[inline]
    fn nature(&self, request: &Req) -> Nature {
        let head = request.request_head();
        let is_idempotent = head.is_some_and(|(method, _)| method.is_idempotent());
        let has_idempotency_key =
            head.is_some_and(|(_, headers)| headers.contains_key(&IDEMPOTENCY_KEY));
        Nature {
            repeatable: self.rules != Rules::Http || is_idempotent || has_idempotency_key,
            follows_redirects: Req::FOLLOWS_REDIRECTS,
            has_idempotency_key,
            is_duplicated: false,
            is_only_resent: self.is_service_configs && self.codes & 1 << UNAVAILABLE == 0,
            grpc: self.rules != Rules::Http
                && head.is_none_or(|(_, headers)| Protocol::of(headers).is_grpc()),
        }
    }

    #[inline]
    fn classify(&self, nature: Nature, result: &Result<Res, BoxError>) -> (Again, Health) {
        match result.as_ref().map(Req::response_head) {
            // What `response` would say of the usual case, without the call.
            Ok(Some((status, headers)))
                if status.is_success() && protocol::grpc_status(headers).is_none() =>
            {
                (Again::Never, Health::Good)
            }
            Ok(Some((status, headers))) => self.response(nature, status, headers),
            Ok(None) => (Again::Never, Health::Good),
            Err(error) => self.error(nature, error),
        }
    }
}

/// The methods that widen a preset, for a layer with a `classifier: Preset` field.
macro_rules! preset_methods {
    () => {
        /// Also repeats a call that ends with this gRPC code, a number or a `tonic::Code`.
        ///
        /// # Panics
        ///
        /// If `code` is not from 1 to 16.
        #[must_use]
        #[track_caller]
        pub fn also_grpc_code(mut self, code: impl Into<i32>) -> Self {
            self.classifier.add_code(code.into());
            self
        }

        /// Also repeats a request that gets this HTTP status, where it would repeat a 503.
        ///
        /// # Panics
        ///
        /// If `status` is not from 400 to 599.
        #[must_use]
        #[track_caller]
        pub fn also_status(mut self, status: http::StatusCode) -> Self {
            self.classifier.add_status(status);
            self
        }

        /// Whether an attempt that ends in [`Timeout`](crate::ErrorKind::Timeout) is repeated,
        /// where the request is safe to repeat. Default: `true`, except for `grpc()`.
        #[must_use]
        pub fn retry_timeouts(mut self, retry: bool) -> Self {
            self.classifier.timeouts = retry;
            self
        }
    };
}

pub(crate) use preset_methods;
