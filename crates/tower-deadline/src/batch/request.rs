use std::{ops::Deref, slice, vec};

use crate::{
    deadline::{
        Deadline,
        request::{Carried, HasDeadline},
    },
    policy::{
        preset::Inspect,
        repeat::{Cloned, Repeatable},
    },
    util::{Seal, Sealed},
};

/// The requests that a [`BatchLayer`](super::BatchLayer) sends together, in order of arrival. It
/// derefs to a slice of them.
///
/// A batch has a deadline of its own, so it can go through any other layer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Batch<T> {
    items: Vec<T>,
    deadline: Option<Deadline>,
    carried: Carried,
}

impl<T> Batch<T> {
    /// The requests.
    pub fn into_vec(self) -> Vec<T> {
        self.items
    }
}

/// A batch with no deadline, for calling a service of batches directly.
impl<T> From<Vec<T>> for Batch<T> {
    fn from(items: Vec<T>) -> Self {
        Self { items, deadline: None, carried: Carried::default() }
    }
}

impl<T> Deref for Batch<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.items
    }
}

impl<T> IntoIterator for Batch<T> {
    type Item = T;
    type IntoIter = vec::IntoIter<T>;

    fn into_iter(self) -> Self::IntoIter {
        self.items.into_iter()
    }
}

impl<'a, T> IntoIterator for &'a Batch<T> {
    type Item = &'a T;
    type IntoIter = slice::Iter<'a, T>;

    fn into_iter(self) -> Self::IntoIter {
        self.items.iter()
    }
}

impl<T> HasDeadline for Batch<T> {
    fn deadline(&self) -> Option<Deadline> {
        self.deadline
    }

    fn set_deadline(&mut self, deadline: Option<Deadline>) {
        self.deadline = deadline;
    }

    fn carried(&mut self) -> Option<Carried> {
        Some(self.carried.clone())
    }

    fn set_carried(&mut self, carried: Carried) {
        self.carried = carried;
    }
}

impl<T, Res> Inspect<Res> for Batch<T> {
    const SEAL: Seal = Seal;
}

impl<T: Clone> Repeatable for Batch<T> {
    type Attempt = Self;
    type Original = Cloned<Self>;

    fn split(self, keep: Option<usize>) -> (Self, Option<Cloned<Self>>) {
        Cloned::split(self, keep)
    }
}

impl<T> Sealed for Batch<T> {}
