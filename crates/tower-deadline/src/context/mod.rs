//! A request's context, and what it takes to run work under it.
//!
//! The context is a deadline, a cancellation signal and shutdown tickets. Each call to a layer
//! copies the current one into a [`Scope`](scope::Scope), which the call's future owns. The future
//! makes that copy current for the length of each poll. So the context of a call does not depend on
//! who polls it.

pub(crate) mod cancellation;
pub(crate) mod current;
pub(crate) mod limit;
pub(crate) mod scope;
pub(crate) mod scoped;
pub(crate) mod shutdown;
pub(crate) mod signal;
pub(crate) mod timer;
