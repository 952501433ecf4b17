use std::{error::Error as StdError, fmt};

/// The driver's or the pool's own error, or tower-deadline's.
///
/// Each is also this error's source, so `tower_deadline::Error::find` and the layers see through it.
#[derive(Debug)]
#[non_exhaustive]
pub enum Error {
    /// The deadline ran out.
    Deadline(tower_deadline::Error),
    /// The driver or the server failed the statement.
    Postgres(tokio_postgres::Error),
    /// The pool could not give a connection.
    Pool(deadpool_postgres::PoolError),
    /// An earlier statement on this client expired, and may still be running.
    Interrupted,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.source() {
            Some(error) => fmt::Display::fmt(error, f),
            None => f.write_str(
                "an earlier statement on this client was cut short: take another from the pool",
            ),
        }
    }
}

impl StdError for Error {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        match self {
            Self::Deadline(error) => Some(error),
            Self::Postgres(error) => Some(error),
            Self::Pool(error) => Some(error),
            Self::Interrupted => None,
        }
    }
}

impl From<tower_deadline::Error> for Error {
    fn from(error: tower_deadline::Error) -> Self {
        Self::Deadline(error)
    }
}

impl From<tokio_postgres::Error> for Error {
    fn from(error: tokio_postgres::Error) -> Self {
        Self::Postgres(error)
    }
}

impl From<deadpool_postgres::PoolError> for Error {
    fn from(error: deadpool_postgres::PoolError) -> Self {
        Self::Pool(error)
    }
}
