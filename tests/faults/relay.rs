//! A waker that is not a task's own, such as `FuturesUnordered` hands out.

use std::{
    future::poll_fn,
    pin::pin,
    sync::Arc,
    task::{Context, Wake, Waker},
};

use futures_util::task::AtomicWaker;

/// It passes a wake-up on to whoever drove a future with it last, until it is dropped.
#[derive(Default)]
pub struct Relay(Arc<Target>);

#[derive(Default)]
struct Target(AtomicWaker);

impl Wake for Target {
    fn wake(self: Arc<Self>) {
        self.0.wake();
    }
}

impl Relay {
    /// Awaits `future`, which sees only this waker.
    pub async fn drive<F: Future>(&self, future: F) -> F::Output {
        let (mut future, waker) = (pin!(future), Waker::from(self.0.clone()));
        poll_fn(|cx| {
            self.0.0.register(cx.waker());
            future.as_mut().poll(&mut Context::from_waker(&waker))
        })
        .await
    }

    /// Whether anything still has a clone of the waker.
    pub fn is_held(&self) -> bool {
        Arc::strong_count(&self.0) > 1
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.0.0.take();
    }
}
