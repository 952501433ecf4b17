//! Running an inner service under a deadline: the mechanism that every layer shares.

mod bounded;
mod call;
mod cap;
mod detach;
mod entry;
mod guard;
mod handoff;
mod limit;
mod promise;
mod timer;

pub(crate) use self::{
    bounded::Bounded,
    call::Call,
    detach::{Detached, Detacher, spawn_accepted},
    entry::{Admitted, Entry},
    guard::Guard,
    handoff::Handoff,
    limit::{Limit, Rule, arriving},
    timer::Timer,
};
