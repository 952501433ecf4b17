//! The context of the request that this thread is working for.

use std::{
    cell::{Cell, RefCell},
    mem::{self, ManuallyDrop},
};

use super::{limit::Limit, shutdown::Tickets, signal::SignalLink};
use crate::deadline::Deadline;

thread_local! {
    // Outside every scope the context is empty, so there is nothing to drop when the thread ends.
    // That also keeps it usable from the destructors of other thread-locals.
    static CURRENT: ManuallyDrop<Current> = const {
        ManuallyDrop::new(Current {
            context: RefCell::new(RequestContext::EMPTY),
            notes: Cell::new(CallNotes::NONE),
        })
    };
}

struct Current {
    context: RefCell<RequestContext>,
    notes: Cell<CallNotes>,
}

/// Everything that travels with a request inside this process.
pub(crate) struct RequestContext {
    pub(crate) deadline: Option<Deadline>,
    /// The shutdowns that have accepted the request, and wait for it.
    pub(crate) tickets: Tickets,
    pub(super) signal: SignalLink,
    /// The deadline given to `Deadline::scope`, if that made this context.
    pub(super) explicit: Option<Deadline>,
}

impl RequestContext {
    /// The context outside any request.
    pub(super) const EMPTY: Self =
        Self { deadline: None, tickets: Tickets::NONE, signal: SignalLink::NONE, explicit: None };

    /// Gives `read` the current context. It must not run any code of the user's.
    #[inline]
    pub(super) fn with<T>(read: impl FnOnce(&mut Self) -> T) -> T {
        CURRENT.with(|current| read(&mut current.context.borrow_mut()))
    }

    /// Makes this the current context while `work` runs, and puts the old one back even if it
    /// panics.
    #[inline]
    pub(crate) fn enter<T>(&mut self, work: impl FnOnce() -> T) -> T {
        struct SwapBack<'a>(&'a mut RequestContext);

        impl Drop for SwapBack<'_> {
            #[inline]
            fn drop(&mut self) {
                RequestContext::with(|current| mem::swap(current, self.0));
            }
        }

        Self::with(|current| mem::swap(current, self));
        let _swap_back = SwapBack(self);
        work()
    }
}

impl Deadline {
    /// The deadline of the request that this code is running for, if there is one.
    ///
    /// Layers set it for everything they wrap. A task made by `tokio::spawn` starts with none;
    /// [`spawn`](crate::spawn) hands it on.
    #[inline]
    pub fn current() -> Option<Self> {
        RequestContext::with(|context| context.deadline)
    }
}

/// What a layer tells the layers below it, for as long as its own `Service::call` runs.
///
/// Unlike the context, the notes are gone by the time a future is polled. So they reach the layers
/// of the same stack, and not the clients that a handler calls.
#[derive(Clone, Copy)]
pub(crate) struct CallNotes {
    /// The limit of a timeout above, if its own cap is the deadline. A timeout is gone once the
    /// response head has passed it, so the sender blames an expiry of the body in its name.
    pub(crate) cap: Option<Limit>,
    /// A receiver or an error layer is above, so what is below is a server's handler.
    pub(crate) is_server: bool,
}

impl CallNotes {
    const NONE: Self = Self { cap: None, is_server: false };

    #[inline]
    pub(crate) fn current() -> Self {
        CURRENT.with(|current| current.notes.get())
    }

    /// The notes of a server's outermost layer.
    pub(crate) fn server() -> Self {
        Self { is_server: true, ..Self::NONE }
    }

    /// Shows these notes to the layers that `call` calls.
    #[inline]
    pub(crate) fn show<T>(self, call: impl FnOnce() -> T) -> T {
        struct Restore(CallNotes);

        impl Drop for Restore {
            #[inline]
            fn drop(&mut self) {
                CURRENT.with(|current| current.notes.set(self.0));
            }
        }

        let _restore = Restore(CURRENT.with(|current| current.notes.replace(self)));
        call()
    }
}
