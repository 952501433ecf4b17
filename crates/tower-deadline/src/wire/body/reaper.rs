//! Dropping a body at its deadline when nobody polls it, as when the peer has stopped reading.

use std::{
    pin::Pin,
    sync::{Arc, MutexGuard, Weak},
    task::{Context, Poll, Wake, Waker},
    time::Duration,
};

use bytes::Bytes;
use http_body::Body;
use tokio::runtime::Handle;
use tower_service::Service;

use super::watched::{Polled, Watched};
use crate::{
    context::timer::Timer,
    deadline::{Deadline, sources::BoxError},
    util::sync::Mutex,
};

type Shared<B> = Mutex<Pin<Box<Watched<B>>>>;

/// The means to end a body of type `B` from another task. It stands for `B: Send + 'static`, which
/// a response future cannot ask of its body without a change to its public bounds. Nor can it name
/// that body's type, so `B` is a whole `Response`, which is a body too.
pub(crate) struct Reaper<B>(fn(Weak<Shared<B>>, Handle) -> Waker);

impl<B: Body + Send + 'static> Reaper<B> {
    pub(crate) fn new() -> Self {
        Self(|body, runtime| Arc::new(OnDeadline { body, runtime }).into())
    }
}

impl<B> Reaper<B> {
    /// For the responses of `S`. They outlive what `S` and `Req` do, but the compiler knows that only
    /// while their type is written in terms of those two.
    pub(crate) fn of_service<S, Req>() -> Self
    where
        S: Service<Req, Response = B> + 'static,
        Req: 'static,
        B: Body + Send,
    {
        fn of<S: Service<Req, Response: Body + Send> + 'static, Req: 'static>()
        -> Reaper<S::Response> {
            Reaper::new()
        }
        of::<S, Req>()
    }

    pub(super) fn start(&self, body: Watched<B>, deadline: Deadline) -> Reaped<B> {
        let body = Arc::new(Mutex::new(Box::pin(body)));
        let waker = (self.0)(Arc::downgrade(&body), Handle::current());
        let mut timer = Timer::default();
        if timer.poll(deadline, &mut Context::from_waker(&waker)).is_ready() {
            waker.wake();
        }
        Reaped { body, _timer: timer }
    }
}

/// A body that its reader shares with a timer.
pub(super) struct Reaped<B> {
    body: Arc<Shared<B>>,
    _timer: Timer,
}

impl<B> Reaped<B> {
    pub(super) fn lock(&self) -> MutexGuard<'_, Pin<Box<Watched<B>>>> {
        self.body.lock()
    }
}

impl<B: Body<Data = Bytes, Error: Into<BoxError>>> Reaped<B> {
    #[inline(never)]
    pub(super) fn poll_frame(&self, cx: &mut Context<'_>) -> Poll<Polled> {
        self.lock().as_mut().poll_frame(cx)
    }
}

/// The timer's waker. So a response costs a task only if it does expire.
struct OnDeadline<B> {
    body: Weak<Shared<B>>,
    runtime: Handle,
}

impl<B: Body + Send + 'static> Wake for OnDeadline<B> {
    fn wake(self: Arc<Self>) {
        let body = self.body.clone();
        self.runtime.spawn(async move {
            // A reader that is waiting has been woken too. It goes first, so that the expiry is
            // reported from the inside out, as it is before the response head.
            if body.upgrade().is_some_and(|body| body.lock().is_awaited()) {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
            let reader = body.upgrade().and_then(|body| body.lock().as_mut().expire());
            reader.into_iter().for_each(Waker::wake);
        });
    }
}
