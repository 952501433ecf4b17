//! The request headers that say how much time is left.

use std::{error::Error, fmt, time::Duration};

use http::{HeaderMap, HeaderName, HeaderValue};

/// More than this counts as no deadline.
const YEAR: Duration = Duration::from_secs(365 * 24 * 60 * 60);

/// gRPC's units with their length in nanoseconds, finest first.
const GRPC_UNITS: [(u8, u64); 6] = [
    (b'n', 1),
    (b'u', 1_000),
    (b'm', 1_000_000),
    (b'S', 1_000_000_000),
    (b'M', 60_000_000_000),
    (b'H', 3_600_000_000_000),
];
const GRPC_DIGITS: usize = 8;
const CONNECT_DIGITS: usize = 10;

static HTTP: HeaderName = HeaderName::from_static("x-request-timeout-ms");
static GRPC: HeaderName = HeaderName::from_static("grpc-timeout");
static CONNECT: HeaderName = HeaderName::from_static("connect-timeout-ms");
static USERVER: HeaderName = HeaderName::from_static("x-yataxi-client-timeoutms");
static FROM_ENVOY: HeaderName = HeaderName::from_static("x-envoy-expected-rq-timeout-ms");
static TO_ENVOY: HeaderName = HeaderName::from_static("x-envoy-upstream-rq-timeout-ms");
static TRPC: HeaderName = HeaderName::from_static("trpc-timeout");

pub(crate) static BUILT_IN: [Dialect; 6] = [
    Dialect::Grpc,
    Dialect::Connect,
    Dialect::Http,
    Dialect::Userver,
    Dialect::Envoy,
    Dialect::Trpc,
];

/// A convention for sending the time left in a request header, and its codec.
///
/// ```
/// use std::time::Duration;
/// use tower_deadline::Dialect;
///
/// assert_eq!(Dialect::Grpc.decode(b"250m"), Ok(Some(Duration::from_millis(250))));
/// assert_eq!(Dialect::Grpc.encode(Duration::from_millis(100)), "100000u");
/// assert_eq!(Dialect::Http.encode(Duration::from_micros(400)), "1");
/// assert!(Dialect::Http.decode(b"-5").is_err());
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Dialect {
    /// `x-request-timeout-ms`, this crate's own.
    #[default]
    Http,
    /// `grpc-timeout`, for gRPC and gRPC-Web.
    Grpc,
    /// `connect-timeout-ms`.
    Connect,
    /// `x-yataxi-client-timeoutms`, of the userver framework.
    Userver,
    /// Reads `x-envoy-expected-rq-timeout-ms` and writes `x-envoy-upstream-rq-timeout-ms`. Zero
    /// means no deadline. As in Envoy, the time starts when the request's body has ended, and does not
    /// cover the response body.
    Envoy,
    /// `trpc-timeout`, of tRPC over HTTP. Zero means no deadline.
    Trpc,
    /// A header of your own, in whole milliseconds. Otherwise it is like [`Http`](Self::Http).
    /// Only the layers that are given it know it, so only they can strip or rewrite it.
    Custom(HeaderName),
}

impl Dialect {
    /// The header that a server reads.
    pub fn incoming_header(&self) -> &HeaderName {
        match self {
            Self::Http => &HTTP,
            Self::Grpc => &GRPC,
            Self::Connect => &CONNECT,
            Self::Userver => &USERVER,
            Self::Envoy => &FROM_ENVOY,
            Self::Trpc => &TRPC,
            Self::Custom(name) => name,
        }
    }

    /// The header that a client writes.
    pub fn outgoing_header(&self) -> &HeaderName {
        match self {
            Self::Envoy => &TO_ENVOY,
            _ => self.incoming_header(),
        }
    }

    /// Reads one value. `None` is no deadline, which any value over a year also means.
    ///
    /// # Errors
    ///
    /// If the value, less the spaces around it, is not in this dialect's syntax.
    pub fn decode(&self, value: &[u8]) -> Result<Option<Duration>, MalformedHeader> {
        self.parse(value).ok_or_else(|| MalformedHeader {
            dialect: self.clone(),
            shown: value[..value.len().min(64)].into(),
        })
    }

    fn parse(&self, value: &[u8]) -> Option<Option<Duration>> {
        let value = value.trim_ascii();
        let (count, unit) = match self {
            Self::Grpc => {
                let (letter, digits) = value.split_last()?;
                let (_, unit) = GRPC_UNITS.iter().find(|(unit, _)| unit == letter)?;
                (number(digits, GRPC_DIGITS)?, *unit)
            }
            Self::Connect => (number(value, CONNECT_DIGITS)?, 1_000_000),
            _ => (number(value, usize::MAX)?, 1_000_000),
        };
        let duration = Duration::from_nanos(count.saturating_mul(unit));
        let unlimited = duration > YEAR || (count == 0 && matches!(self, Self::Envoy | Self::Trpc));
        Some((!unlimited).then_some(duration))
    }

    /// Writes `time_left` in the finest unit that fits, rounded down but never to zero.
    ///
    /// More than a year, or than the header can hold, is written as that much.
    pub fn encode(&self, time_left: Duration) -> HeaderValue {
        match self.quantize(time_left) {
            (count, Some((letter, _))) => {
                let text = format!("{count}{}", char::from(letter));
                text.try_into().expect("digits and a letter")
            }
            (millis, None) => millis.into(),
        }
    }

    /// What a peer reads when `time_left` is written.
    pub(crate) fn rounded(&self, time_left: Duration) -> Duration {
        let (count, unit) = self.quantize(time_left);
        Duration::from_nanos(count * unit.map_or(1_000_000, |(_, nanos)| nanos))
    }

    /// The number to write, and gRPC's unit or else milliseconds.
    fn quantize(&self, time_left: Duration) -> (u64, Option<(u8, u64)>) {
        let nanos = time_left.min(YEAR).as_nanos() as u64;
        let largest = |digits: usize| 10u64.pow(digits as u32) - 1;
        match self {
            Self::Grpc => {
                let fits = |(_, unit): &(u8, u64)| nanos / unit <= largest(GRPC_DIGITS);
                let unit = GRPC_UNITS.into_iter().find(fits).expect("a year fits in seconds");
                ((nanos / unit.1).max(1), Some(unit))
            }
            Self::Connect => ((nanos / 1_000_000).clamp(1, largest(CONNECT_DIGITS)), None),
            _ => ((nanos / 1_000_000).max(1), None),
        }
    }

    /// The incoming header, and the outgoing one where it differs.
    fn headers(&self) -> impl Iterator<Item = &HeaderName> {
        let outgoing = matches!(self, Self::Envoy).then_some(&TO_ENVOY);
        std::iter::once(self.incoming_header()).chain(outgoing)
    }
}

/// The values in one header line, which may be joined by commas.
fn values(line: &HeaderValue) -> impl Iterator<Item = &[u8]> {
    line.as_bytes().split(|byte| *byte == b',')
}

/// One to `max_digits` decimal digits and nothing else, saturating.
pub(super) fn number(digits: &[u8], max_digits: usize) -> Option<u64> {
    if digits.is_empty() || digits.len() > max_digits {
        return None;
    }
    digits.iter().try_fold(0u64, |sum, digit| {
        let digit = char::from(*digit).to_digit(10)?;
        Some(sum.saturating_mul(10).saturating_add(digit.into()))
    })
}

/// The shortest time that an incoming request allows in any of `dialects`, and in which.
pub(crate) fn shortest<'a>(
    headers: &HeaderMap,
    dialects: impl Iterator<Item = &'a Dialect> + Clone,
    mut on_malformed: impl FnMut(MalformedHeader),
) -> Option<(Duration, &'a Dialect)> {
    let mut shortest: Option<(Duration, &Dialect)> = None;
    // One pass over a request's few headers is quicker than hashing each dialect's name.
    for (name, line) in headers {
        let Some(dialect) = dialects.clone().find(|it| it.incoming_header() == name) else {
            continue;
        };
        for value in values(line) {
            match dialect.decode(value) {
                Ok(Some(time)) if shortest.is_none_or(|(least, _)| time < least) => {
                    shortest = Some((time, dialect))
                }
                Ok(_) => {}
                Err(malformed) => on_malformed(malformed),
            }
        }
    }
    shortest
}

/// Every deadline header that is built in or in `extra`, with its dialect.
fn known(extra: &[Dialect]) -> impl Iterator<Item = (&Dialect, &HeaderName)> {
    let custom = extra.iter().filter(|it| matches!(it, Dialect::Custom(_)));
    let dialects = BUILT_IN.iter().chain(custom);
    dialects.flat_map(|dialect| dialect.headers().map(move |name| (dialect, name)))
}

/// The shortest limit that an outgoing request already states in its headers.
#[inline]
pub(crate) fn outgoing_limit(headers: &HeaderMap, extra: &[Dialect]) -> Option<Duration> {
    let limit = |(name, line): (&HeaderName, &HeaderValue)| {
        // What Envoy told this service is no limit on a call that this service makes.
        let (dialect, _) = known(extra).find(|(_, known)| *known == name && *name != FROM_ENVOY)?;
        values(line).filter_map(|value| dialect.parse(value)?).min()
    };
    headers.iter().filter_map(limit).min()
}

/// Sets every deadline header that is present to `time_left`.
pub(crate) fn rewrite(headers: &mut HeaderMap, extra: &[Dialect], time_left: Duration) {
    for (dialect, name) in known(extra) {
        if headers.contains_key(name) {
            // It replaces a header, so the map needs no more room.
            headers.remove(name);
            let _ = headers.try_insert(name, dialect.encode(time_left));
        }
    }
}

/// Removes every deadline header.
pub(crate) fn strip(headers: &mut HeaderMap, extra: &[Dialect]) {
    for (_, name) in known(extra) {
        headers.remove(name);
    }
}

/// A deadline header that is not in its dialect's syntax.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MalformedHeader {
    dialect: Dialect,
    /// The start of the value.
    shown: Box<[u8]>,
}

impl fmt::Display for MalformedHeader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let expected = match self.dialect {
            Dialect::Grpc => "1 to 8 digits and one of H, M, S, m, u, n",
            Dialect::Connect => "whole milliseconds, in at most 10 digits",
            _ => "whole milliseconds",
        };
        let (name, value) = (self.dialect.incoming_header(), self.shown.escape_ascii());
        write!(f, "malformed {name} \"{value}\": expected {expected}")
    }
}

impl Error for MalformedHeader {}
