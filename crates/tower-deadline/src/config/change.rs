//! What differs between two configs, key by key.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    time::Duration,
};

use http::{HeaderName, StatusCode};

use super::Config;
use crate::{deadline::priority::Priority, wire::dialect::Dialect};

/// One key or table that a reload has changed. It reads like `timeout.timeout: 5s -> 500ms`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    key: String,
    old: Option<String>,
    new: Option<String>,
}

impl Change {
    /// The key, after the tables that it is in.
    pub(super) fn key(&self) -> &str {
        &self.key
    }

    pub(super) fn all(old: &Config, new: &Config) -> Vec<Self> {
        let [Keys(old), Keys(new)] = [old, new].map(Keys::of);
        let change = |key: &String| Self {
            key: key.clone(),
            old: old.get(key).cloned(),
            new: new.get(key).cloned(),
        };
        BTreeSet::from_iter(old.keys().chain(new.keys()))
            .into_iter()
            .map(change)
            .filter(|it| it.old != it.new)
            .collect()
    }
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [old, new] = [&self.old, &self.new].map(|it| it.as_deref().unwrap_or("unset"));
        write!(f, "{}: {old} -> {new}", self.key)
    }
}

/// Every key that is set, with its value as text.
#[derive(Default)]
pub(super) struct Keys(BTreeMap<String, String>);

impl Keys {
    fn of(config: &Config) -> Self {
        let Config { receiver, batch, queue, retry, hedge, breaker, timeout, sender, client } =
            config;
        let tables: [(_, &dyn Listed); 9] = [
            ("receiver", receiver),
            ("batch", batch),
            ("queue", queue),
            ("retry", retry),
            ("hedge", hedge),
            ("breaker", breaker),
            ("timeout", timeout),
            ("sender", sender),
            ("client", client),
        ];
        let mut keys = Self::default();
        tables.into_iter().for_each(|(name, table)| table.list(name, &mut keys));
        keys
    }

    pub(super) fn table(&mut self, path: &str) {
        self.0.insert(path.to_owned(), "a table".to_owned());
    }
}

/// A table, or a key's value.
pub(super) trait Listed {
    /// What `None` in place of a value of this type is written as.
    fn none() -> &'static str
    where
        Self: Sized,
    {
        "false"
    }

    fn list(&self, path: &str, keys: &mut Keys);

    /// Lists `key`, which may be unset.
    fn list_key(key: &Option<Self>, path: &str, keys: &mut Keys)
    where
        Self: Sized,
    {
        key.iter().for_each(|value| value.list(path, keys));
    }
}

impl<T: Listed> Listed for Option<T> {
    fn list(&self, path: &str, keys: &mut Keys) {
        T::list_key(self, path, keys);
    }

    fn list_key(key: &Option<Self>, path: &str, keys: &mut Keys) {
        match key {
            Some(Some(value)) => value.list(path, keys),
            Some(None) => drop(keys.0.insert(path.to_owned(), T::none().to_owned())),
            None => {}
        }
    }
}

impl<T: Listed> Listed for Vec<(String, T)> {
    fn list(&self, path: &str, keys: &mut Keys) {
        self.iter().for_each(|(name, table)| table.list(&format!("{path}.{name:?}"), keys));
    }
}

macro_rules! values {
    ($($type:ty $(| $none:literal)?),*) => {$(
        impl Listed for $type {
            $(fn none() -> &'static str { $none })?

            fn list(&self, path: &str, keys: &mut Keys) {
                keys.0.insert(path.to_owned(), format!("{self:?}"));
            }
        }
    )*};
}

values!(
    bool,
    u32,
    usize | "auto",
    f64,
    Duration | "-1",
    String,
    StatusCode,
    HeaderName,
    Priority,
    Dialect
);
values!(Vec<u8>, Vec<String>, Vec<StatusCode>, Vec<Dialect>);
