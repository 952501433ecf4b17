//! The record of broken rules.

use std::sync::{Arc, Mutex};

/// The broken rules. A panic would not do, since the layers are built to contain those.
#[derive(Clone, Default)]
pub struct Faults(Arc<Mutex<Vec<&'static str>>>);

impl Faults {
    pub fn check(&self, holds: bool, fault: &'static str) {
        if !holds {
            self.0.lock().unwrap().push(fault);
        }
    }

    pub fn first(&self) -> Option<&'static str> {
        self.0.lock().unwrap().first().copied()
    }
}
