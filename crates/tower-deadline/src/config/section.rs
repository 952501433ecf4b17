//! What every table has in common.

/// `Deserialize`, for a type with a `read` function. `$path` is its name in messages.
macro_rules! deserialize {
    ($name:ident, $path:literal) => {
        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                let value = serde::Deserialize::deserialize(deserializer)?;
                let field = $crate::config::value::Field::new($path.to_owned(), &value);
                Self::read(&field).map_err(serde::de::Error::custom)
            }
        }
    };
}

/// A table's struct, with an optional field for each `key: Type = reader`. `$check` looks at the
/// keys together.
macro_rules! section {
    (
        $(#[$attribute:meta])*
        $vis:vis struct $name:ident { $($key:ident: $type:ty = $reader:expr,)* }
        $(check $check:path;)?
    ) => {
        $(#[$attribute])*
        #[doc = concat!("\n\nKeys:", $(" `", stringify!($key), "`",)* ".")]
        #[derive(Clone, Debug, Default, PartialEq)]
        $vis struct $name {
            $(pub(super) $key: Option<$type>,)*
        }

        impl $name {
            pub(super) fn read(field: &Field<'_>) -> Result<Self, Refusal> {
                let table = field.table(&[$(stringify!($key)),*])?;
                let section = Self {
                    $($key: table.get(stringify!($key), $reader)?,)*
                };
                $($check(&section, field)?;)?
                Ok(section)
            }

            /// These settings, with those of `base` for the keys that are left out.
            #[allow(dead_code, reason = "only some tables can be overridden")]
            pub(super) fn or(&self, base: &Self) -> Self {
                Self { $($key: self.$key.clone().or_else(|| base.$key.clone()),)* }
            }
        }

        impl $crate::config::change::Listed for $name {
            fn list(&self, path: &str, keys: &mut $crate::config::change::Keys) {
                keys.table(path);
                $($crate::config::change::Listed::list(&self.$key, &format!("{path}.{}", stringify!($key)), keys);)*
            }
        }
    };
}

/// Calls the builder method of each of these keys that is set.
macro_rules! apply {
    ($section:expr => $layer:expr; $($key:ident),* $(; $(each $list:ident => $method:ident),*)?) => {{
        let mut layer = $layer;
        $(if let Some(value) = &$section.$key {
            layer = layer.$key($crate::config::section::Argument::argument(value));
        })*
        $($(for value in $section.$list.iter().flatten() {
            layer = layer.$method($crate::config::section::Argument::argument(value));
        })*)?
        layer
    }};
}

/// A key's value as its builder method takes it.
pub(super) trait Argument<'a, T> {
    fn argument(&'a self) -> T;
}

impl<'a> Argument<'a, &'a str> for String {
    fn argument(&'a self) -> &'a str {
        self
    }
}

macro_rules! by_value {
    ($($type:ty),*) => {$(
        impl Argument<'_, $type> for $type {
            fn argument(&self) -> $type {
                self.to_owned()
            }
        }
    )*};
}

by_value!(bool, u8, u32, usize, f64, std::time::Duration, http::StatusCode);
by_value!(http::HeaderName, crate::Priority, crate::Dialect, Vec<crate::Dialect>);
