//! What layers write on a request for the layers below.
//!
//! These are about the one request, so they follow it through a `Buffer`, and do not reach the other calls
//! that its handler makes. What is about all of a request's work is in its [context](crate::context).

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use crate::{
    context::{
        ledger::{Ledger, LedgerStub},
        observer::Observer,
    },
    deadline::{Deadline, clock::Moment, request::HasDeadline},
    telemetry::site::Site,
    util::sync::Mutex,
};

/// A request extension: a receiver is going to answer this request, unless a handler forwards it. It has no size, and so no allocation.
#[derive(Clone, Copy)]
pub(crate) struct Served;

/// A request extension, which is made when a layer has something to say.
#[derive(Clone, Default)]
pub(crate) struct Notes {
    /// A receiver has promised that the handler, once started, runs to its end.
    pub(crate) runs_to_end: bool,
    /// No server had processed the request, so it is sent again at no cost. A circuit has counted the first
    /// failure to connect.
    pub(crate) is_resent: bool,
    pub(crate) earlier_attempts: u32,
    /// For the account that a sender keeps: the name of the nearest timeout, and the ledger, in case the sender
    /// is called from another task.
    pub(crate) timeout_name: Option<&'static str>,
    pub(crate) ledger: LedgerStub,
    pub(crate) streaming: Option<Streaming>,
    pub(crate) upload: Option<Upload>,
    /// Those whom a sender is to show the response. They are weak, since there may be no sender, and the
    /// request may be kept for long.
    pub(crate) observers: Vec<Weak<dyn Observer>>,
}

impl Notes {
    /// Gives `access` the notes on `request`, if it has any.
    #[inline]
    pub(crate) fn read<T>(
        request: &mut impl HasDeadline,
        access: impl FnOnce(&mut Self) -> T,
    ) -> Option<T> {
        request.with_extensions(|extensions| extensions.get_mut().map(access))?
    }

    /// The same, but makes them if the request has extensions.
    pub(crate) fn write(request: &mut impl HasDeadline, access: impl FnOnce(&mut Self)) {
        request.with_extensions(|extensions| access(extensions.get_or_insert_default()));
    }

    /// For a request that is sent again, after so many `attempts` of this layer. One above may have done the same.
    pub(crate) fn repeat(&mut self, is_resend: bool, attempts: u32) {
        self.is_resent |= is_resend;
        self.earlier_attempts = self.earlier_attempts.saturating_add(attempts);
    }

    /// Lets a sender below charge `request` to the current one, if that came through a receiver.
    #[inline]
    pub(crate) fn charge(request: &mut impl HasDeadline, timeout_name: Option<&'static str>) {
        match Ledger::current() {
            Some(ledger) => Self::write(request, |notes| {
                (notes.ledger, notes.timeout_name) =
                    (ledger.stub(), timeout_name.or(notes.timeout_name));
            }),
            // Behind a `Buffer`, the ledger may be on the request already.
            None if timeout_name.is_some() => {
                _ = Self::read(request, |notes| notes.timeout_name = timeout_name)
            }
            None => {}
        }
    }
}

/// From a timeout with `timeout_body(false)` or an `idle_timeout`, for a sender.
#[derive(Clone, Copy)]
pub(crate) struct Streaming {
    /// The request's deadline as the timeout left it. A layer that narrows it further covers the body too.
    pub(crate) head: Option<Deadline>,
    /// The deadline of the body, which may be later.
    pub(crate) body: Option<Deadline>,
    /// The longest wait for one frame, and the timeout's name.
    pub(crate) idle: Option<(Duration, Site)>,
}

impl Streaming {
    #[inline]
    pub(crate) fn of(request: &mut impl HasDeadline) -> Option<Self> {
        Notes::read(request, |notes| notes.streaming)?
    }

    /// Whether the body has limits of its own, for a request that has `deadline`.
    pub(crate) fn outlasts(&self, deadline: Option<Deadline>) -> bool {
        self.head == deadline && self.body != deadline
    }
}

/// From a retry or a hedge, which alone know a body as a body: when it last had to wait for its source.
#[derive(Clone, Default)]
pub(crate) struct Upload(Option<Arc<Mutex<Wait>>>);

#[derive(Default)]
enum Wait {
    #[default]
    Never,
    Now,
    Until(Moment),
}

impl Upload {
    /// For a body that may have to wait. The default is for one that never does.
    pub(crate) fn watched() -> Self {
        Self(Some(Arc::default()))
    }

    pub(crate) fn set_waiting(&self, is_waiting: bool) {
        let wait = || if is_waiting { Wait::Now } else { Wait::Until(Moment::now()) };
        self.0.iter().for_each(|it| *it.lock() = wait());
    }

    /// Whether the body has left the server less than half of the time from `since` until now.
    pub(crate) fn held_up(&self, since: Moment) -> bool {
        self.0.as_ref().is_some_and(|wait| match *wait.lock() {
            Wait::Never => false,
            Wait::Now => true,
            Wait::Until(end) => end.since(since) > Moment::now().since(end),
        })
    }
}
