//! Running an inner service under a deadline: the mechanism that every layer shares.

mod bounded;
mod call;
mod cap;
mod detach;
mod guard;
mod limit;
mod timer;

pub(crate) use self::{
    bounded::Bounded,
    call::Call,
    detach::{Detached, Detacher, spawn_accepted},
    guard::{Entry, Guard},
    limit::{Limit, Rule, arriving},
    timer::Timer,
};
