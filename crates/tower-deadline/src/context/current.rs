//! The context of the request that this thread is working for.

use std::{
    cell::{Cell, RefCell},
    mem::{self, ManuallyDrop},
    sync::Arc,
};

use super::{
    record::{Origin, Record},
    tickets::Tickets,
};
use crate::deadline::{Deadline, priority::Priority};

thread_local! {
    // Outside every scope the context is empty, so there is nothing to drop when the thread ends.
    // That also keeps it usable from the destructors of other thread-locals.
    static CURRENT: ManuallyDrop<Current> = const {
        ManuallyDrop::new(Current {
            context: RefCell::new(RequestContext { record: None, tickets: Tickets::None }),
            notes: Cell::new(CallNotes::NONE),
        })
    };
}

struct Current {
    context: RefCell<RequestContext>,
    notes: Cell<CallNotes>,
}

/// Everything that travels with a request inside this process.
#[derive(Clone)]
pub(super) struct RequestContext {
    /// `None` outside any request.
    pub(super) record: Option<Arc<Record>>,
    /// The shutdowns that have accepted the request, and wait for it. They are not in the record,
    /// since a `Cancellation` keeps that for as long as it likes.
    pub(super) tickets: Tickets,
}

impl RequestContext {
    #[inline]
    pub(super) fn deadline(&self) -> Option<Deadline> {
        self.record.as_ref()?.deadline.get()
    }

    /// The deadline given to `Deadline::scope`, if that made this context.
    #[inline]
    pub(super) fn explicit(&self) -> Option<Deadline> {
        match self.record.as_ref()?.origin {
            Origin::Explicit(deadline) => Some(deadline),
            _ => None,
        }
    }

    /// Gives `read` the current context. It must not run any code of the user's.
    #[inline]
    pub(super) fn with<T>(read: impl FnOnce(&mut Self) -> T) -> T {
        CURRENT.with(|current| read(&mut current.context.borrow_mut()))
    }

    /// Makes this the current context while `work` runs, and puts the old one back even if it
    /// panics.
    #[inline]
    pub(super) fn enter<T>(&mut self, work: impl FnOnce() -> T) -> T {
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
        RequestContext::with(|context| context.deadline())
    }
}

impl Priority {
    /// The priority of the request that this code is running for. It is `Normal` if none was set.
    pub fn current() -> Self {
        RequestContext::with(|context| context.record.as_ref()?.priority).unwrap_or_default()
    }
}

/// What a layer tells the layers below it while it calls one of their `Service` methods.
///
/// Unlike the context, the notes are gone by the time a future is polled. So they reach the layers
/// of the same stack, and not the clients that a handler calls.
#[derive(Clone, Copy)]
pub(crate) struct CallNotes {
    /// During `call`: a timeout is above. A timeout's future ends at the response head, so the sender
    /// has to blame an expiry of the body in that timeout's name.
    pub(crate) has_timeout: bool,
    /// During `poll_ready`: a receiver or an error layer is asking. Middleware passes that question
    /// on and a handler does not, so a layer that hears it stands between the server and its handler.
    pub(crate) is_server: bool,
}

impl CallNotes {
    const NONE: Self = Self { has_timeout: false, is_server: false };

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
