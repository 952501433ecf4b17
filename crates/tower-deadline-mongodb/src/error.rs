use std::{error::Error as StdError, fmt};

/// The driver's own error, or tower-deadline's.
///
/// Each is also this error's source, so `tower_deadline::Error::find` and the layers see through it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Error {
    /// The deadline ran out, here or on the server, or too many operations are running.
    Deadline(tower_deadline::Error),
    /// The driver or the server failed the operation.
    MongoDb(mongodb::error::Error),
}

impl Error {
    fn inner(&self) -> &(dyn StdError + 'static) {
        match self {
            Self::Deadline(error) => error,
            Self::MongoDb(error) => error,
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self.inner(), f)
    }
}

impl StdError for Error {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        Some(self.inner())
    }
}

impl From<tower_deadline::Error> for Error {
    fn from(error: tower_deadline::Error) -> Self {
        Self::Deadline(error)
    }
}

impl From<mongodb::error::Error> for Error {
    fn from(error: mongodb::error::Error) -> Self {
        Self::MongoDb(error)
    }
}
