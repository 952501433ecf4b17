//! Reading one value of each kind. Numbers and flags may be quoted, as they are when they come
//! from environment variables or templates.

use std::ops::RangeBounds;

use http::{HeaderName, StatusCode};

use super::value::{Field, Refusal, Value};
use crate::{
    deadline::priority::Priority,
    wire::{dialect::Dialect, path::PathPattern},
};

type Read<T> = Result<T, Refusal>;

const GRPC_CODES: [&str; 16] = [
    "cancelled",
    "unknown",
    "invalid_argument",
    "deadline_exceeded",
    "not_found",
    "already_exists",
    "permission_denied",
    "resource_exhausted",
    "failed_precondition",
    "aborted",
    "out_of_range",
    "unimplemented",
    "internal",
    "unavailable",
    "data_loss",
    "unauthenticated",
];

pub(super) fn as_float(value: &Value) -> Option<f64> {
    match value {
        Value::Integer(number) => Some(*number as f64),
        Value::Float(number) => Some(*number),
        Value::Text(text) => text.trim().parse().ok(),
        _ => None,
    }
}

fn as_integer<T: TryFrom<i128>>(value: &Value) -> Option<T> {
    match value {
        Value::Integer(number) => (*number).try_into().ok(),
        _ => (as_float(value).filter(|it| it.fract() == 0.0)? as i128).try_into().ok(),
    }
}

fn as_word(value: &Value) -> Option<String> {
    match value {
        Value::Text(text) => Some(text.trim().to_lowercase()),
        _ => None,
    }
}

pub(super) fn flag(field: &Field<'_>) -> Read<bool> {
    match field.value {
        Value::Bool(flag) => Ok(*flag),
        other => (as_word(other).and_then(|word| word.parse().ok()))
            .ok_or_else(|| field.refuse("write true or false")),
    }
}

pub(super) fn count<T: TryFrom<i128>>(field: &Field<'_>) -> Read<T> {
    at_least(field, 0)
}

pub(super) fn positive_count<T: TryFrom<i128>>(field: &Field<'_>) -> Read<T> {
    at_least(field, 1)
}

fn at_least<T: TryFrom<i128>>(field: &Field<'_>, least: i128) -> Read<T> {
    let number = as_integer::<i128>(field.value).filter(|number| *number >= least);
    let number =
        number.ok_or_else(|| field.refuse(format!("write a whole number, {least} or more")))?;
    number.try_into().map_err(|_| field.refuse("write a smaller number"))
}

pub(super) fn number(range: impl RangeBounds<f64>, fix: &str) -> impl Fn(&Field<'_>) -> Read<f64> {
    move |field| {
        let number = as_float(field.value).filter(|number| range.contains(number));
        number.ok_or_else(|| field.refuse(format!("write a number {fix}")))
    }
}

pub(super) fn share(field: &Field<'_>) -> Read<f64> {
    number(f64::MIN_POSITIVE..=1.0, "above 0 and at most 1, such as 0.5 for 50%")(field)
}

pub(super) fn name(field: &Field<'_>) -> Read<String> {
    match field.value {
        Value::Text(text) if !text.trim().is_empty() => Ok(text.trim().to_owned()),
        _ => Err(field.refuse("write a name, in quotes")),
    }
}

pub(super) fn path(field: &Field<'_>) -> Read<String> {
    let path = name(field).map_err(|_| field.refuse("write a path that starts with /"))?;
    PathPattern::parse(&path).map_err(|fix| field.refuse(fix))?;
    Ok(path)
}

pub(super) fn error_status(field: &Field<'_>) -> Read<StatusCode> {
    let code = as_integer(field.value).filter(|code| (400..600).contains(code));
    let status = code.and_then(|code| StatusCode::from_u16(code).ok());
    status.ok_or_else(|| field.refuse("write an HTTP status from 400 to 599"))
}

pub(super) fn grpc_code(field: &Field<'_>) -> Read<u8> {
    let word = as_word(field.value).unwrap_or_default();
    let named = (1..).zip(GRPC_CODES).find(|(_, name)| *name == word).map(|(code, _)| code);
    let code = named.or(as_integer(field.value).filter(|code| (1..=16).contains(code)));
    code.ok_or_else(|| {
        field.refuse(format!("write a number from 1 to 16, or one of {}", GRPC_CODES.join(", ")))
    })
}

/// `None` is `"auto"`.
pub(super) fn concurrency(field: &Field<'_>) -> Read<Option<usize>> {
    match as_word(field.value).as_deref() {
        Some("auto") => Ok(None),
        _ => positive_count(field).map(Some).map_err(|refusal| refusal + r#", or "auto""#),
    }
}

pub(super) fn priority(field: &Field<'_>) -> Read<Priority> {
    let priority = as_word(field.value).and_then(|word| Priority::from_name(word.as_bytes()));
    priority.ok_or_else(|| field.refuse("write low, normal, high or critical"))
}

pub(super) fn header_name(field: &Field<'_>) -> Read<HeaderName> {
    let name = as_word(field.value).and_then(|word| word.parse().ok());
    name.ok_or_else(|| field.refuse(r#"write a header's name, such as "x-tenant""#))
}

pub(super) fn dialect(field: &Field<'_>) -> Read<Dialect> {
    Ok(match &*as_word(field.value).unwrap_or_default() {
        "http" => Dialect::Http,
        "grpc" => Dialect::Grpc,
        "connect" => Dialect::Connect,
        "userver" => Dialect::Userver,
        "envoy" => Dialect::Envoy,
        "trpc" => Dialect::Trpc,
        other => {
            let header = other.strip_prefix("header:").and_then(|name| name.trim().parse().ok());
            let fix =
                "write http, grpc, connect, userver, envoy, trpc, or header:NAME for your own";
            Dialect::Custom(header.ok_or_else(|| field.refuse(fix))?)
        }
    })
}

pub(super) fn list<T>(item: impl Fn(&Field<'_>) -> Read<T>) -> impl Fn(&Field<'_>) -> Read<Vec<T>> {
    move |field| {
        // An environment variable is one text, or one variable for each index.
        let words: Vec<_>;
        let values: Vec<_> = match field.value {
            Value::List(values) => values.iter().collect(),
            Value::Integer(_) => vec![field.value],
            Value::Text(text) => {
                let inside = text.trim().strip_prefix('[').and_then(|it| it.strip_suffix(']'));
                let parts =
                    inside.unwrap_or(text).split(',').map(|it| it.trim().trim_matches(['"', '\'']));
                words = parts
                    .filter(|it| !it.is_empty())
                    .map(|it| Value::Text(it.to_owned()))
                    .collect();
                words.iter().collect()
            }
            Value::Table(entries)
                if !entries.is_empty()
                    && entries.iter().all(|(key, _)| key.parse::<u16>().is_ok()) =>
            {
                entries.iter().map(|(_, value)| value).collect()
            }
            _ => return Err(field.refuse("write a list, in square brackets")),
        };
        let at = |(index, value)| item(&Field::new(format!("{}[{index}]", field.path), value));
        values.into_iter().enumerate().map(at).collect()
    }
}

/// A table that can also be `true`, for one with no keys, or `false`, which is `None`.
pub(super) fn switchable<T: Default>(
    table: fn(&Field<'_>) -> Read<T>,
) -> impl Fn(&Field<'_>) -> Read<Option<T>> {
    move |field| match field.value {
        Value::Table(_) | Value::Nothing => table(field).map(Some),
        _ => flag(field)
            .map(|is_on| is_on.then(T::default))
            .map_err(|it| it + ", or a table of keys"),
    }
}
