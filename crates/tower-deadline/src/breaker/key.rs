//! Choosing a request's circuit.

use std::{hash::Hash, sync::Arc};

use super::circuits::{Circuits, Key};
use crate::util::{Sealed, callback::Callback};

/// The key function of a breaker with [`per_key`](super::CircuitBreakerLayer::per_key).
pub struct PerKey<Req>(Callback<KeyFn<Req>>);

type KeyFn<Req> = dyn Fn(&Req, &Circuits) -> Key + Send + Sync;

opaque_debug!(PerKey<Req>);

impl<Req> PerKey<Req> {
    pub(super) fn new<K: Hash>(key: impl Fn(&Req) -> K + Send + Sync + 'static) -> Self {
        Self(Callback(Arc::new(move |request: &Req, circuits: &Circuits| {
            circuits.key(key(request))
        })))
    }
}

impl<Req> Clone for PerKey<Req> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl Sealed for () {}

impl<Req> Sealed for PerKey<Req> {}

/// How a breaker chooses the circuit of a `Req`: by a [`PerKey`] function, or `()` for none.
pub trait KeyOf<Req>: Sealed {
    #[doc(hidden)]
    fn key_of(&self, request: &Req, circuits: &Circuits) -> Key;
}

impl<Req> KeyOf<Req> for () {
    fn key_of(&self, _: &Req, _: &Circuits) -> Key {
        None
    }
}

impl<Req> KeyOf<Req> for PerKey<Req> {
    fn key_of(&self, request: &Req, circuits: &Circuits) -> Key {
        (self.0.0)(request, circuits)
    }
}
