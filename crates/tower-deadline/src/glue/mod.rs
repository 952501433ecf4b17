//! What ties the layers to other crates: tower's balancer, and each framework that has a feature.

#[cfg(feature = "axum")]
pub(crate) mod axum;
#[cfg(feature = "reqwest")]
pub(crate) mod reqwest;
#[cfg(feature = "reqwest-middleware")]
mod reqwest_middleware;
#[cfg(feature = "tonic")]
mod tonic;
mod tower;
