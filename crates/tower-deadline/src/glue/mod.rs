//! What each framework's feature adds.

#[cfg(feature = "axum")]
pub(crate) mod axum;
#[cfg(feature = "reqwest")]
pub(crate) mod reqwest;
#[cfg(feature = "tonic")]
mod tonic;
