//! Durations as people type them.

use std::time::Duration;

use super::value::{Field, Refusal, Value};

const EXAMPLES: &str = r#"such as "250ms", "1.5s" or "1m30s""#;

pub(super) fn duration(field: &Field<'_>) -> Result<Duration, Refusal> {
    min_timeout(field)?.ok_or_else(|| {
        field.refuse(format!("it cannot be negative; write 0 or a duration {EXAMPLES}"))
    })
}

pub(super) fn positive_duration(field: &Field<'_>) -> Result<Duration, Refusal> {
    let duration = min_timeout(field)?.filter(|duration| !duration.is_zero());
    duration.ok_or_else(|| field.refuse(format!("write a duration above zero, {EXAMPLES}")))
}

/// A duration, or `None` for a negative one.
pub(super) fn min_timeout(field: &Field<'_>) -> Result<Option<Duration>, Refusal> {
    match (field.value, super::read::as_float(field.value)) {
        (_, Some(0.0)) => Ok(Some(Duration::ZERO)),
        (_, Some(-1.0)) => Ok(None),
        (_, Some(number)) if number.is_finite() => {
            let number = number.abs();
            Err(field.refuse(format!(r#"it has no unit; write "{number}ms" or "{number}s""#)))
        }
        (Value::Text(text), _) => {
            parse(text).map_err(|why| field.refuse(format!("{why}; write a duration {EXAMPLES}")))
        }
        _ => Err(field.refuse(format!("write a duration {EXAMPLES}"))),
    }
}

fn parse(text: &str) -> Result<Option<Duration>, String> {
    // humantime reads `M` as months. Here case does not matter, and `m` is minutes.
    let text =
        text.trim().to_lowercase().replace(char::is_whitespace, " ").replace('\u{3bc}', "\u{b5}");
    let (is_negative, size) = text.strip_prefix('-').map_or((false, &*text), |size| (true, size));
    if let Some(size) = protobuf(size) {
        return Ok((!is_negative || size.is_zero()).then_some(size));
    }
    // humantime skips spaces inside a number, and would read "1 5s" as 15 s.
    let words: Vec<_> = size.split_whitespace().collect();
    let is_numeric = |character: char| character.is_ascii_digit() || character == '.';
    if words.windows(2).any(|pair| pair[0].ends_with(is_numeric) && pair[1].starts_with(is_numeric))
    {
        return Err("a number has a space in it, or no unit".to_owned());
    }
    // humantime panics on a sum of exactly 2^64 s, which no text within these bounds can reach.
    if size.len() > 64
        || size.split(|it: char| !it.is_ascii_digit()).any(|digits| digits.len() > 11)
    {
        return Err("it is too long".to_owned());
    }
    match humantime::parse_duration(size) {
        Ok(size) => Ok((!is_negative || size.is_zero()).then_some(size)),
        Err(humantime::DurationError::UnknownUnit { unit, .. }) if unit.is_empty() => {
            Err("a number in it has no unit".to_owned())
        }
        Err(humantime::DurationError::UnknownUnit { unit, .. }) => {
            Err(format!("{unit:?} is not a unit"))
        }
        Err(error) => Err(error.to_string()),
    }
}

/// Seconds as gRPC's libraries take them, who let either side of the point be empty, and drop digits past the ninth.
fn protobuf(text: &str) -> Option<Duration> {
    /// Ten thousand years.
    const MOST: u64 = 315_576_000_000;
    let number = text.strip_prefix('+').unwrap_or(text).strip_suffix('s')?;
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits = || whole.bytes().chain(fraction.bytes());
    if digits().next().is_none() || !digits().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let seconds = format!("0{whole}").parse().ok().filter(|it| *it <= MOST)?;
    Some(Duration::new(seconds, format!("{fraction:0<9.9}").parse().ok()?))
}
