//! The layers in real frameworks, over loopback, and against programs that others wrote.
//!
//! These run on the real clock, so every margin is wide enough for a busy machine.

mod chains;
mod clients;
mod config_files;
mod frameworks;
mod gateway;
mod kit;
mod otlp;
mod otlp_delivery;
mod outside;
mod policies;
mod service;
mod streams;
mod transport;
#[cfg(feature = "reqwest")]
mod with_reqwest;
