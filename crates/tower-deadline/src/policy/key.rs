//! Sorting requests by a key, for a breaker's circuits and a queue's fair shares.

use std::{
    collections::HashMap,
    hash::{BuildHasher, BuildHasherDefault, Hash, Hasher, RandomState},
    sync::Arc,
};

use crate::util::{Sealed, callback::Callback};

/// A key function, as held by a layer that was given one with
/// [`per_key`](crate::CircuitBreakerLayer::per_key) or [`fair_by`](crate::QueueLayer::fair_by).
pub struct PerKey<Req>(Callback<KeyFn<Req>>);

type KeyFn<Req> = dyn Fn(&Req, &Keys) -> u64 + Send + Sync;

opaque_debug!(PerKey<Req>);

impl<Req> PerKey<Req> {
    pub(crate) fn new<K: Hash>(key: impl Fn(&Req) -> K + Send + Sync + 'static) -> Self {
        Self(Callback(Arc::new(move |request: &Req, keys: &Keys| keys.of(key(request)))))
    }
}

impl<Req> Clone for PerKey<Req> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

/// Hashes keys under a secret seed, so that a key of any type and length takes eight bytes.
#[derive(Default)]
pub struct Keys(RandomState);

opaque_debug!(Keys);

impl Keys {
    pub(crate) fn of(&self, key: impl Hash) -> u64 {
        self.0.hash_one(key)
    }
}

/// A map by what [`Keys`] gives, which needs no second hashing.
pub(crate) type KeyMap<V> = HashMap<u64, V, BuildHasherDefault<Hashed>>;

#[derive(Default)]
pub(crate) struct Hashed(u64);

impl Hasher for Hashed {
    fn finish(&self) -> u64 {
        self.0
    }

    fn write(&mut self, _: &[u8]) {
        unreachable!("the keys are of type u64");
    }

    fn write_u64(&mut self, hash: u64) {
        self.0 = hash;
    }
}

/// How a breaker or a queue finds the key of a `Req`: by a [`PerKey`] function, or `()` for none.
pub trait KeyOf<Req>: Sealed {
    #[doc(hidden)]
    fn key_of(&self, request: &Req, keys: &Keys) -> Option<u64>;
}

impl Sealed for () {}

impl<Req> KeyOf<Req> for () {
    fn key_of(&self, _: &Req, _: &Keys) -> Option<u64> {
        None
    }
}

impl<Req> Sealed for PerKey<Req> {}

impl<Req> KeyOf<Req> for PerKey<Req> {
    fn key_of(&self, request: &Req, keys: &Keys) -> Option<u64> {
        Some((self.0.0)(request, keys))
    }
}
