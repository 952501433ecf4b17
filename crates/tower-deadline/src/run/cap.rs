//! Telling a sender whose limit its deadline is.
//!
//! A timeout is gone once the response head has passed it, so it cannot take the blame for an expiry
//! during the body. The sender, which stays, takes it in that timeout's name.

use std::cell::Cell;

use super::Limit;

thread_local! {
    static CAP: Cell<Option<Limit>> = const { Cell::new(None) };
}

/// Shows a layer's own cap to the calls that are made until it is dropped.
pub(crate) struct ShownCap(());

impl Limit {
    #[inline(always)]
    pub(crate) fn show_cap(self) -> Option<ShownCap> {
        self.is_own().then(|| {
            CAP.with(|it| it.set(Some(self)));
            ShownCap(())
        })
    }

    /// The limit of the layer whose cap this deadline is, if that layer is making this call.
    pub(crate) fn capping_layer(&self) -> Option<Self> {
        CAP.get().filter(|cap| cap.deadline == self.deadline)
    }
}

impl Drop for ShownCap {
    #[inline(always)]
    fn drop(&mut self) {
        CAP.with(|it| it.set(None));
    }
}
