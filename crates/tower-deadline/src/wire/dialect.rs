//! The request headers that say how much time is left.

use std::{error::Error, fmt, ptr, time::Duration};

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

const HTTP: &str = "x-request-timeout-ms";
const GRPC: &str = "grpc-timeout";
pub(super) const CONNECT: &str = "connect-timeout-ms";
const USERVER: &str = "x-yataxi-client-timeoutms";
const FROM_ENVOY: &str = "x-envoy-expected-rq-timeout-ms";
const TO_ENVOY: &str = "x-envoy-upstream-rq-timeout-ms";
const TRPC: &str = "trpc-timeout";

/// A `&'static HeaderName`.
macro_rules! header {
    ($name:ident) => {{
        static HEADER: HeaderName = HeaderName::from_static($name);
        &HEADER
    }};
}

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
            Self::Http => header!(HTTP),
            Self::Grpc => header!(GRPC),
            Self::Connect => header!(CONNECT),
            Self::Userver => header!(USERVER),
            Self::Envoy => header!(FROM_ENVOY),
            Self::Trpc => header!(TRPC),
            Self::Custom(name) => name,
        }
    }

    /// The header that a client writes.
    pub fn outgoing_header(&self) -> &HeaderName {
        match self {
            Self::Envoy => header!(TO_ENVOY),
            _ => self.incoming_header(),
        }
    }

    /// Reads one value. `None` is no deadline, which any value over a year also means.
    ///
    /// # Errors
    ///
    /// If the value, less the spaces around it, is not in this dialect's syntax.
    pub fn decode(&self, value: &[u8]) -> Result<Option<Duration>, MalformedHeader> {
        self.parse(value).map(|nanos| nanos.map(Duration::from_nanos)).ok_or_else(|| {
            MalformedHeader { dialect: self.clone(), shown: value[..value.len().min(64)].into() }
        })
    }

    /// The same in nanoseconds.
    #[inline(always)]
    pub(super) fn parse(&self, value: &[u8]) -> Option<Option<u64>> {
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
        let nanos = count.saturating_mul(unit);
        let unlimited = nanos > YEAR.as_nanos() as u64
            || (count == 0 && matches!(self, Self::Envoy | Self::Trpc));
        Some((!unlimited).then_some(nanos))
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
}

/// The values in one header line, which may be joined by commas.
#[inline]
pub(super) fn values(line: &HeaderValue) -> impl Iterator<Item = &[u8]> {
    line.as_bytes().split(|byte| *byte == b',')
}

/// One to `max_digits` decimal digits and nothing else, saturating.
#[inline]
pub(super) fn number(digits: &[u8], max_digits: usize) -> Option<u64> {
    if digits.is_empty() || digits.len() > max_digits {
        return None;
    }
    digits.iter().try_fold(0u64, |sum, digit| {
        let digit = char::from(*digit).to_digit(10)?;
        Some(sum.saturating_mul(10).saturating_add(digit.into()))
    })
}

/// The dialect that reads or writes a header of this name, whether built in or in `extra`.
///
/// One pass over a request's few headers with this is quicker than looking up each dialect's.
#[inline(always)]
fn dialect_of<'a>(name: &HeaderName, extra: &'a [Dialect]) -> Option<&'a Dialect> {
    Some(match name.as_str() {
        GRPC => &Dialect::Grpc,
        CONNECT => &Dialect::Connect,
        HTTP => &Dialect::Http,
        USERVER => &Dialect::Userver,
        FROM_ENVOY | TO_ENVOY => &Dialect::Envoy,
        TRPC => &Dialect::Trpc,
        _ => return extra.iter().find(|it| matches!(it, Dialect::Custom(own) if own == name)),
    })
}

/// The one of `dialects` that a server reads from a header of this name.
#[inline(always)]
pub(super) fn incoming<'a>(name: &HeaderName, dialects: &'a [Dialect]) -> Option<&'a Dialect> {
    // The default list has them all, so it need not be searched. Any other list gives the same answer more slowly.
    match ptr::eq(dialects, &BUILT_IN) {
        true => dialect_of(name, &[]).filter(|_| name.as_str() != TO_ENVOY),
        false => among(name, dialects),
    }
}

fn among<'a>(name: &HeaderName, dialects: &'a [Dialect]) -> Option<&'a Dialect> {
    dialect_of(name, dialects).and_then(|_| dialects.iter().find(|it| it.incoming_header() == name))
}

/// The deadline headers that are present, whether built in or in `extra`.
fn present<'a>(
    headers: &HeaderMap,
    extra: &'a [Dialect],
) -> impl Iterator<Item = (HeaderName, &'a Dialect)> {
    headers.keys().filter_map(|name| dialect_of(name, extra).map(|dialect| (name.clone(), dialect)))
}

/// The shortest limit that an outgoing request already states in its headers.
#[inline]
pub(crate) fn outgoing_limit(headers: &HeaderMap, extra: &[Dialect]) -> Option<Duration> {
    let limit = |(name, dialect): (HeaderName, &Dialect)| {
        let values = headers.get_all(name).into_iter().flat_map(values);
        values.filter_map(|value| dialect.parse(value)?).min().map(Duration::from_nanos)
    };
    // What Envoy told this service is no limit on a call that this service makes.
    present(headers, extra).filter(|(name, _)| name.as_str() != FROM_ENVOY).filter_map(limit).min()
}

/// Sets every deadline header that is present to `time_left`.
pub(crate) fn rewrite(headers: &mut HeaderMap, extra: &[Dialect], time_left: Duration) {
    for (name, dialect) in Vec::from_iter(present(headers, extra)) {
        // It replaces a header, so the map needs no more room.
        headers.remove(&name);
        let _ = headers.try_insert(name, dialect.encode(time_left));
    }
}

/// Removes every deadline header.
pub(crate) fn strip(headers: &mut HeaderMap, extra: &[Dialect]) {
    for (name, _) in Vec::from_iter(present(headers, extra)) {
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
