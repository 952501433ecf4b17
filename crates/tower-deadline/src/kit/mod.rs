//! The parts from which to write a layer that behaves as this crate's do.
//!
//! This crate's own layers are made of the same parts.
//!
//! 1. The layer holds an [`Entry`]: its name, and its shutdown handle if it has one.
//! 2. In `Service::call`, [`Entry::admit`] works out the request's deadline and fixes its context.
//! 3. [`Admitted::run`] starts the work in that context, and gives a [`Guarded`] future, which ends
//!    at the deadline with an error that blames the right limit.
//! 4. Work that calls the inner service later does so through a [`Call`].
//!
#![doc = include_str!("../../docs/writing-a-layer.md")]

pub(crate) mod call;
pub(crate) mod detach;
pub(crate) mod entry;
pub(crate) mod guard;
pub(crate) mod guarded;
pub(crate) mod notes;
pub(crate) mod readiness;
pub(crate) mod report;
pub(crate) mod stack;

pub use self::{
    call::Call,
    entry::{Admitted, Entry},
    guarded::Guarded,
};
