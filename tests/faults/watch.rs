//! Services that go between the layers, and check the calls that pass.

use std::{
    collections::HashMap,
    future::poll_fn,
    pin::pin,
    sync::{Arc, Mutex},
    task::{Context, Poll},
    thread,
};

use futures_util::FutureExt;
use http::Request;
use tower::{BoxError, Service, util::BoxCloneSyncService};
use tower_deadline::{Cancellation, Deadline, HasDeadline};

use crate::{
    call::Sent, faults::Faults, kind::Kind, shutdowns::Handle, stack::Boxed, tally::Tally,
};

/// Goes below a layer. No call starts expired, and at most `limit` are inside at once.
pub fn inner<S, Req>(
    service: S,
    above: Kind,
    limit: usize,
    faults: &Faults,
) -> BoxCloneSyncService<Req, S::Response, BoxError>
where
    S: Service<Req, Error = BoxError, Future: Send + 'static> + Clone + Send + Sync + 'static,
    Req: HasDeadline + 'static,
{
    let (faults, tally) = (faults.clone(), Tally::default());
    BoxCloneSyncService::new(Around(service, move |service: &mut S, request: Req| {
        let deadline = request.deadline().into_iter().chain(Deadline::current()).min();
        let is_late = move || above.checks_expiry() && deadline.is_some_and(Deadline::is_expired);
        faults.check(!is_late(), "an inner call started after expiry");
        let (call, faults) = (service.call(request), faults.clone());
        faults.check(tally.get() < limit, "a limit on concurrency was exceeded");
        let inside = tally.enter();
        async move {
            faults.check(!is_late(), "an inner call was first polled after expiry");
            call.inspect(|_| drop(inside)).await
        }
    }))
}

/// Goes above the backend, and checks what the whole stack lets through.
pub fn backend(service: Boxed, layers: &[Kind], handles: &[Handle], faults: &Faults) -> Boxed {
    let most: u32 = layers.iter().map(|kind| kind.attempts()).product();
    let is_strict = !layers.iter().any(|kind| kind.outlives_callers());
    let is_waited_for = !layers.iter().any(|kind| kind.outlives_shutdown());
    let tallies: Vec<_> =
        handles.iter().filter(|_| is_waited_for).map(|it| it.accepted.clone()).collect();
    let (faults, calls) = (faults.clone(), Arc::new(Mutex::new(HashMap::new())));
    Boxed::new(Around(service, move |service: &mut Boxed, request: Request<String>| {
        let deadline = Sent::of(&request).deadline;
        let is_late = move || is_strict && deadline.is_some_and(Deadline::is_expired);
        faults.check(!is_late(), "the backend was called after expiry");
        let id = request.body().clone();
        let count = *calls.lock().unwrap().entry(id).and_modify(|it| *it += 1).or_insert(1);
        faults.check(count <= most, "a request had too many attempts");

        let (call, faults) = (service.call(request), faults.clone());
        let accepted: Vec<_> = tallies.iter().map(Tally::enter).collect();
        async move {
            faults.check(!is_late(), "the backend began its work after expiry");
            let mut work = Work { faults, is_finished: false };
            let result = call.await;
            work.finish();
            drop(accepted);
            result
        }
    }))
}

/// Checks that unfinished work is dropped in a context where it can still clean up.
struct Work {
    faults: Faults,
    is_finished: bool,
}

impl Work {
    fn finish(&mut self) {
        self.is_finished = true;
    }
}

impl Drop for Work {
    fn drop(&mut self) {
        if !self.is_finished && !thread::panicking() {
            self.faults.check(
                Deadline::current().is_none() && !Cancellation::current().is_cancelled(),
                "unfinished work was dropped under a deadline or a cancellation",
            );
        }
    }
}

/// Goes below the outermost layer. A shared call takes nothing from the requests that poll it.
pub fn shared_calls(service: Boxed, handles: &[Handle], faults: &Faults) -> Boxed {
    let (faults, handles) = (faults.clone(), Arc::<[Handle]>::from(handles));
    Boxed::new(Around(service, move |service: &mut Boxed, request: Request<String>| {
        let Sent { deadline: sent, sharers } = Sent::of(&request).clone();
        let call = service.call(request);
        if sharers.is_empty() {
            return call.left_future();
        }
        let (faults, handles) = (faults.clone(), handles.clone());
        let check = move || {
            let current = Deadline::current();
            faults.check(
                current.is_none_or(|it| !sharers.contains(&it)),
                "a sharer's deadline crossed into a shared call",
            );
            // The owner waits to the end, which leaves these reasons to cancel.
            let has_reason = [sent, current].into_iter().flatten().any(Deadline::is_expired)
                || handles.iter().any(|it| it.shutdown.is_closing());
            faults.check(
                !Cancellation::current().is_cancelled() || has_reason,
                "a sharer's cancellation crossed into a shared call",
            );
        };
        before_each_poll(call, check).right_future()
    }))
}

async fn before_each_poll<F: Future>(future: F, check: impl Fn()) -> F::Output {
    let mut future = pin!(future);
    poll_fn(move |cx| {
        check();
        future.as_mut().poll(cx)
    })
    .await
}

/// A service, and the closure that calls it.
#[derive(Clone)]
struct Around<S, F>(S, F);

impl<S, F, Req, Fut> Service<Req> for Around<S, F>
where
    S: Service<Req>,
    F: FnMut(&mut S, Req) -> Fut,
    Fut: Future<Output = Result<S::Response, S::Error>>,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = Fut;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.0.poll_ready(cx)
    }

    fn call(&mut self, request: Req) -> Fut {
        self.1(&mut self.0, request)
    }
}
