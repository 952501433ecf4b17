//! tower's `Load`, by which a balancer chooses among endpoints.

use std::hash::Hash;

use tower::load::Load;

use crate::{
    batch::Batcher,
    breaker::CircuitBreaker,
    error_response::ErrorResponse,
    hedge::Hedge,
    receiver::ReceiverDeadline,
    retry::Retry,
    sender::SenderDeadline,
    timeout::{CountReadiness, Timeout},
};

macro_rules! pass_load_on {
    ($([$($generics:tt)*] $service:ty,)*) => {$(
        impl<S: Load, $($generics)*> Load for $service {
            type Metric = S::Metric;

            fn load(&self) -> S::Metric {
                self.get_ref().load()
            }
        }
    )*};
}

pass_load_on! {
    [] ReceiverDeadline<S>,
    [] SenderDeadline<S>,
    [] ErrorResponse<S>,
    [] CountReadiness<S>,
    [const DETACH: bool] Timeout<S, DETACH>,
    [C] Retry<S, C>,
    [C] Hedge<S, C>,
    [C, K] CircuitBreaker<S, C, K>,
    [T, R, K: Hash + Eq] Batcher<S, T, R, K>,
}
