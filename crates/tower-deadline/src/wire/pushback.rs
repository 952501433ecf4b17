//! The ways in which a server says how long to wait before trying again.

use std::time::{Duration, SystemTime};

use base64::{Engine, engine::general_purpose::STANDARD_NO_PAD};
use http::{HeaderMap, header::RETRY_AFTER};

use super::dialect::number;

/// The wait in `Retry-After`, given as seconds or as a date. Anything else is ignored.
pub(crate) fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let wait = |value: &[u8]| match number(value, usize::MAX) {
        Some(seconds) => Some(Duration::from_secs(seconds)),
        None => {
            let date = httpdate::parse_http_date(std::str::from_utf8(value).ok()?).ok()?;
            Some(date.duration_since(SystemTime::now()).unwrap_or_default())
        }
    };
    let values = headers.get_all(RETRY_AFTER).into_iter();
    values.filter_map(|it| wait(it.as_bytes().trim_ascii())).max()
}

pub(crate) enum GrpcPushback {
    Wait(Duration),
    Stop,
}

/// Reads `grpc-retry-pushback-ms`. A negative or unreadable value forbids a retry.
pub(crate) fn grpc_pushback(value: &[u8]) -> GrpcPushback {
    match number(value.trim_ascii(), usize::MAX) {
        Some(millis) => GrpcPushback::Wait(Duration::from_millis(millis)),
        None => GrpcPushback::Stop,
    }
}

/// The delay of the `RetryInfo` in a response's status details.
pub(crate) fn retry_info(headers: &HeaderMap) -> Option<Duration> {
    let encoded = headers.get("grpc-status-details-bin")?.to_str().ok()?;
    retry_info_in(&STANDARD_NO_PAD.decode(encoded.trim_end_matches('=')).ok()?)
}

/// The delay of the `RetryInfo` in an encoded `google.rpc.Status`.
///
/// The presets have to work without a protobuf library, and need only these fields:
/// `Status.details = 3`, `Any.type_url = 1`, `Any.value = 2`, `RetryInfo.retry_delay = 1`,
/// `Duration.seconds = 1` and `Duration.nanos = 2`.
pub(crate) fn retry_info_in(status: &[u8]) -> Option<Duration> {
    let is_retry_info =
        |any: &&[u8]| nested(any, 1).any(|url| url.ends_with(b"/google.rpc.RetryInfo"));
    let any = nested(status, 3).find(is_retry_info)?;
    let delay = nested(any, 2).flat_map(|info| nested(info, 1)).last();
    let (mut seconds, mut nanos) = (0, 0);
    for field in fields(delay.unwrap_or_default()) {
        // Both are signed, and a negative delay is none.
        match field {
            (1, Value::Integer(value)) => seconds = (value as i64).max(0) as u64,
            (2, Value::Integer(value)) => nanos = (value as i32).clamp(0, 999_999_999) as u32,
            _ => {}
        }
    }
    Some(Duration::new(seconds, nanos))
}

enum Value<'a> {
    Integer(u64),
    Bytes(&'a [u8]),
}

fn nested(message: &[u8], wanted: u64) -> impl Iterator<Item = &[u8]> {
    fields(message).filter_map(move |field| match field {
        (number, Value::Bytes(bytes)) if number == wanted => Some(bytes),
        _ => None,
    })
}

/// The fields of a protobuf message, up to the first one that is damaged.
fn fields(mut rest: &[u8]) -> impl Iterator<Item = (u64, Value<'_>)> {
    std::iter::from_fn(move || {
        let tag = varint(&mut rest)?;
        let length = match tag & 7 {
            0 => return Some((tag >> 3, Value::Integer(varint(&mut rest)?))),
            1 => 8,
            2 => varint(&mut rest)?.try_into().ok()?,
            5 => 4,
            _ => return None,
        };
        Some((tag >> 3, Value::Bytes(rest.split_off(..length)?)))
    })
    .fuse()
}

fn varint(rest: &mut &[u8]) -> Option<u64> {
    let mut value = 0;
    for shift in (0..64).step_by(7) {
        let byte = *rest.split_off_first()?;
        value |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(value);
        }
    }
    None
}
