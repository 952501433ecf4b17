//! What a layer tells the layers below it while it calls one of their `Service` methods.
//!
//! A handler's calls run in the same context as the layers of its own stack, and may even forward the same
//! request. All that tells them apart is that middleware passes `poll_ready` and `call` straight on, and a
//! handler does not. So these flags last only as long as the method, and are gone when a future is polled.

use std::cell::Cell;

thread_local! {
    static ABOVE: Cell<Above> = const { Cell::new(Above { is_server: false, has_timeout: false }) };
}

#[derive(Clone, Copy)]
pub(crate) struct Above {
    /// During `poll_ready`: a receiver or an error layer is asking, so this is a server's own stack.
    pub(crate) is_server: bool,
    /// During `call`: a timeout is above. Its future ends at the response head, so a sender has to blame an
    /// expiry of the body in its name.
    pub(crate) has_timeout: bool,
}

impl Above {
    #[inline]
    pub(crate) fn current() -> Self {
        ABOVE.get()
    }

    /// Shows this to the layers that `call` calls.
    #[inline(always)]
    pub(crate) fn show<T>(self, call: impl FnOnce() -> T) -> T {
        struct Restore(Above);

        impl Drop for Restore {
            #[inline]
            fn drop(&mut self) {
                ABOVE.set(self.0);
            }
        }

        let _restore = Restore(ABOVE.replace(self));
        call()
    }
}
