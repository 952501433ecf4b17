//! A file's values, with the path by which a message names each.
//!
//! Formats differ in whether their errors say where they are, so the whole file is taken in as it
//! is and then checked here.

use std::fmt;

use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};

/// A message that names a key and the fix.
pub(super) type Refusal = String;

#[derive(Debug)]
pub(super) enum Value {
    Nothing,
    Bool(bool),
    Integer(i128),
    Float(f64),
    Text(String),
    List(Vec<Value>),
    Table(Vec<(String, Value)>),
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Nothing => f.write_str("empty"),
            Self::Bool(value) => value.fmt(f),
            Self::Integer(value) => value.fmt(f),
            Self::Float(value) => write!(f, "{value:?}"),
            Self::Text(value) => write!(f, "{value:?}"),
            Self::List(_) => f.write_str("a list"),
            Self::Table(_) => f.write_str("a table"),
        }
    }
}

pub(super) struct Field<'a> {
    pub(super) path: String,
    pub(super) value: &'a Value,
}

impl<'a> Field<'a> {
    pub(super) fn new(path: String, value: &'a Value) -> Self {
        Self { path, value }
    }

    pub(super) fn refuse(&self, fix: impl fmt::Display) -> Refusal {
        match &*self.path {
            "" => format!("the config is {}: {fix}", self.value),
            path => format!("`{path}` is {}: {fix}", self.value),
        }
    }

    pub(super) fn child(&self, key: &str, value: &'a Value) -> Self {
        let (dot, key) = (if self.path.is_empty() { "" } else { "." }, key.escape_debug());
        Self::new(format!("{}{dot}{key}", self.path), value)
    }

    /// The entries of a table with any keys. YAML's `retry:` with nothing under it is one.
    pub(super) fn entries(&self) -> Result<&'a [(String, Value)], Refusal> {
        let entries = match self.value {
            Value::Table(entries) => &entries[..],
            Value::Nothing => &[],
            _ => return Err(self.refuse("write a table of keys here")),
        };
        let mut seen = std::collections::HashSet::new();
        match entries.iter().find(|(key, _)| !seen.insert(key)) {
            Some((key, value)) => {
                Err(format!("`{}` is set twice: keep one", self.child(key, value).path))
            }
            None => Ok(entries),
        }
    }

    /// A table that has no key but those in `known`.
    pub(super) fn table(&self, known: &[&str]) -> Result<Table<'_, 'a>, Refusal> {
        let entries = self.entries()?;
        let Some((key, value)) = entries.iter().find(|(key, _)| !known.contains(&&**key)) else {
            return Ok(Table { field: self, entries });
        };
        let path = self.child(key, value).path;
        let guess = nearest(key, known).map(|it| format!("did you mean `{it}`? "));
        let (guess, known) = (guess.unwrap_or_default(), known.join(", "));
        Err(format!("`{path}` is not a setting: {guess}The keys here are {known}"))
    }
}

fn nearest<'a>(key: &str, known: &[&'a str]) -> Option<&'a str> {
    let key = key.to_lowercase();
    let scored = known.iter().map(|name| (strsim::jaro_winkler(&key, name), *name));
    let (score, name) = scored.max_by(|a, b| a.0.total_cmp(&b.0))?;
    (score > 0.8).then_some(name)
}

pub(super) struct Table<'f, 'a> {
    field: &'f Field<'a>,
    entries: &'a [(String, Value)],
}

impl Table<'_, '_> {
    pub(super) fn get<T>(
        &self,
        key: &str,
        read: impl Fn(&Field<'_>) -> Result<T, Refusal>,
    ) -> Result<Option<T>, Refusal> {
        let entry = self.entries.iter().find(|(name, _)| name == key);
        entry.map(|(_, value)| read(&self.field.child(key, value))).transpose()
    }
}

impl<'de> Deserialize<'de> for Value {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(AnyValue)
    }
}

struct AnyValue;

macro_rules! visit {
    ($($method:ident($($value:ident: $type:ty)?) => $result:expr,)*) => {$(
        fn $method<E: de::Error>(self $(, $value: $type)?) -> Result<Value, E> {
            Ok($result)
        }
    )*};
}

impl<'de> Visitor<'de> for AnyValue {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a setting, or a table of settings")
    }

    visit! {
        visit_unit() => Value::Nothing,
        visit_none() => Value::Nothing,
        visit_bool(value: bool) => Value::Bool(value),
        visit_i64(value: i64) => Value::Integer(value.into()),
        visit_u64(value: u64) => Value::Integer(value.into()),
        visit_i128(value: i128) => Value::Integer(value),
        visit_u128(value: u128) => Value::Integer(value.try_into().unwrap_or(i128::MAX)),
        visit_f64(value: f64) => Value::Float(value),
        visit_str(value: &str) => Value::Text(value.to_owned()),
    }

    fn visit_some<D: Deserializer<'de>>(self, deserializer: D) -> Result<Value, D::Error> {
        Value::deserialize(deserializer)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Value, A::Error> {
        let items = std::iter::from_fn(|| list.next_element().transpose());
        items.collect::<Result<_, _>>().map(Value::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut table: A) -> Result<Value, A::Error> {
        let entries = std::iter::from_fn(|| table.next_entry().transpose());
        entries.collect::<Result<_, _>>().map(Value::Table)
    }
}
