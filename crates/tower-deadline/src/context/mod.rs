//! A request's context, and what it takes to run work under it.
//!
//! The context is a small value: the deadline, the priority, the shutdown tickets, and a pointer to the
//! [`Record`](record::Record) that the request's layers share. Each call to a layer derives its own from
//! the current one, and keeps it in a [`Scope`](scope::Scope). The call's future makes that current for
//! the length of each poll. So the context of a call does not depend on who polls it. The one exception is
//! a `Deadline::scope` that is put around the future; see [`Scope::adopt`](scope::Scope::adopt).

pub(crate) mod cancellation;
pub(crate) mod current;
pub(crate) mod ledger;
pub(crate) mod limit;
pub(crate) mod observer;
pub(crate) mod record;
pub(crate) mod scope;
pub(crate) mod scoped;
pub(crate) mod shutdown;
pub(crate) mod tickets;
pub(crate) mod timer;
