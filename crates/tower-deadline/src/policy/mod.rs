//! What the retry, the hedge, the breaker and the queue share: judging a result, making a request
//! again, the budget for doing so, and the estimate of how long work takes.

pub(crate) mod budget;
pub(crate) mod classify;
pub(crate) mod key;
pub(crate) mod latency;
mod outcome;
pub(crate) mod preset;
pub(crate) mod repeat;
pub(crate) mod resend;
