//! Setting the context by hand, and handing it to other tasks.

use std::{
    mem,
    pin::Pin,
    task::{Context, Poll, ready},
};

use pin_project_lite::pin_project;
use tokio::task::JoinHandle;

use super::scope::Scope;
use crate::deadline::{Deadline, priority::Priority};

impl Deadline {
    /// Makes this the current deadline inside `future`, unless the current one is earlier.
    ///
    /// It does not cut `future` short. The layers and drivers that `future` calls do that. They
    /// read the deadline when they are called, so make the call inside `future`, with an `async`
    /// block or `oneshot`. To stop any other work, wrap the result in
    /// `tokio::time::timeout_at(deadline.instant(), …)`.
    ///
    /// ```
    /// use std::time::Duration;
    /// use tower_deadline::Deadline;
    ///
    /// # #[tokio::main(flavor = "current_thread")] async fn main() {
    /// let soon = Deadline::after(Duration::from_secs(1));
    /// let late = Deadline::after(Duration::from_secs(60));
    /// let seen = soon.scope(late.scope(async { Deadline::current() })).await;
    /// assert_eq!(seen, Some(soon));
    /// # }
    /// ```
    pub fn scope<F: IntoFuture>(self, future: F) -> Scoped<F::IntoFuture> {
        Scoped::with(Stage::Narrows(self), future.into_future())
    }

    /// Like [`scope`](Self::scope), for a closure on any thread.
    pub fn sync_scope<T>(self, work: impl FnOnce() -> T) -> T {
        let mut scope = Scope::explicit(self);
        let output = scope.enter(work);
        scope.finish();
        output
    }

    /// Hides the current deadline from `future`.
    ///
    /// A layer reads the deadline when it is called, so make the call inside `future`, with an
    /// `async` block or `oneshot`. The future is still dropped with its caller. For work that has
    /// to finish, see [`TimeoutLayer::erase`](crate::TimeoutLayer::erase).
    pub fn ignore<F: IntoFuture>(future: F) -> Scoped<F::IntoFuture> {
        Scoped::with(Stage::Ignores, future.into_future())
    }

    /// Gives `future` the current deadline and [`Cancellation`](crate::Cancellation), wherever it is polled later.
    ///
    /// It is [`spawn`] for a `JoinSet`, a `LocalSet` or another executor. It also keeps a
    /// shared future from taking on the deadline of whoever polls it.
    pub fn inherit<F: IntoFuture>(future: F) -> Scoped<F::IntoFuture> {
        Scoped::new(Scope::inherited(), future.into_future())
    }
}

impl Priority {
    /// Makes this the current priority inside `future`, whether it is higher or lower than before.
    ///
    /// A layer reads the priority when it is called, so make the call inside `future`, with an `async`
    /// block or `oneshot`.
    pub fn scope<F: IntoFuture>(self, future: F) -> Scoped<F::IntoFuture> {
        Scoped::with(Stage::Prioritises(self), future.into_future())
    }
}

/// `tokio::spawn`, with the current deadline and [`Cancellation`](crate::Cancellation) handed to the new task.
///
/// The task is not aborted at the deadline, but the calls that it makes through the layers end
/// there. A [`Shutdown`](crate::Shutdown) that accepted the request waits for the task.
///
/// # Panics
///
/// Outside a tokio runtime.
#[track_caller]
pub fn spawn<F>(future: F) -> JoinHandle<F::Output>
where
    F: Future<Output: Send + 'static> + Send + 'static,
{
    tokio::spawn(Deadline::inherit(future))
}

/// `tokio::task::spawn_blocking`, with the current deadline and [`Cancellation`](crate::Cancellation) handed to
/// `work`, which can check either between steps.
///
/// # Panics
///
/// Outside a tokio runtime.
#[track_caller]
pub fn spawn_blocking<F, T>(work: F) -> JoinHandle<T>
where
    F: FnOnce() -> T + Send + 'static,
    T: Send + 'static,
{
    let mut scope = Scope::inherited();
    tokio::task::spawn_blocking(move || scope.enter(work))
}

pin_project! {
    /// The future of [`Deadline::scope`], [`Deadline::ignore`], [`Deadline::inherit`] and
    /// [`Priority::scope`].
    #[must_use = "futures do nothing unless polled"]
    pub struct Scoped<F> {
        #[pin]
        future: F,
        stage: Stage,
    }
}

opaque_debug!(Scoped<F>);

/// An async block makes its calls when it is polled, so the context is fixed at the first poll.
enum Stage {
    Narrows(Deadline),
    Ignores,
    Prioritises(Priority),
    Given(Scope),
    Fixed(Scope),
    Ended,
}

impl Stage {
    fn scope(&mut self) -> &mut Scope {
        if !matches!(self, Self::Fixed(_)) {
            *self = Self::Fixed(match mem::replace(self, Self::Ended) {
                Self::Narrows(deadline) => Scope::explicit(deadline),
                Self::Prioritises(priority) => Scope::prioritised(priority),
                Self::Given(mut scope) => {
                    scope.adopt();
                    scope
                }
                // A fused future may be polled after its end.
                Self::Ignores | Self::Fixed(_) | Self::Ended => Scope::ignoring(),
            });
        }
        let Self::Fixed(scope) = self else { unreachable!("set above") };
        scope
    }
}

impl<F> Scoped<F> {
    pub(crate) fn new(scope: Scope, future: F) -> Self {
        Self::with(Stage::Given(scope), future)
    }

    fn with(stage: Stage, future: F) -> Self {
        Self { future, stage }
    }
}

impl<F: Future> Future for Scoped<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        let scope = this.stage.scope();
        let output = ready!(scope.enter(|| this.future.poll(cx)));
        scope.finish();
        *this.stage = Stage::Ended;
        Poll::Ready(output)
    }
}
