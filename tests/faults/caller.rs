//! The things that a program may do with a call.

use std::{
    panic::{AssertUnwindSafe, resume_unwind},
    sync::Arc,
    time::Duration,
};

use fastrand::Rng;
use futures_util::{
    FutureExt,
    future::{BoxFuture, join, join_all, poll_immediate},
};
use http::Request;
use tokio::{
    task::JoinHandle,
    time::{Instant, sleep, timeout},
};
use tower::{BoxError, Layer, ServiceExt, service_fn};
use tower_deadline::{Deadline, HasDeadline, QueueLayer, Shutdown, TimeoutLayer, WithDeadline};

use crate::{
    AGES,
    backend::Planned,
    call::{Call, Sent},
    ms,
    relay::Relay,
    stack::Stack,
    tally::Tally,
};

/// Sends request `id` in one of the ways below.
pub async fn run(stack: Arc<Stack>, id: u64, mut random: Rng) {
    let (faults, start) = (stack.faults.clone(), Instant::now());
    let way = random.u8(..12);
    let caller = Caller { stack, id, random };
    let work = match way {
        0 => caller.poll_late().boxed(),
        1 => caller.move_around().boxed(),
        2 => caller.keep().boxed(),
        3 => caller.share().boxed(),
        4 => caller.spawn().boxed(),
        _ => caller.await_at_once().boxed(),
    };
    // An error only says that the stack was not ready, or not in time for a handler.
    if let Ok(Err(panic)) = timeout(AGES, AssertUnwindSafe(work).catch_unwind()).await {
        faults.check(panic.is::<Planned>(), "a layer panicked");
    }
    faults.check(start.elapsed() < AGES, "a call never resolved");
}

struct Caller {
    stack: Arc<Stack>,
    id: u64,
    random: Rng,
}

impl Caller {
    /// The usual way, with the deadline on the request or in the task.
    async fn await_at_once(mut self) -> Result<(), BoxError> {
        let call = match self.deadline() {
            Some(deadline) if self.random.bool() => {
                let request = self.request(None, Some(deadline));
                Call::lazy(self.stack.clone(), request).wrap(|it| deadline.scope(it))
            }
            deadline => Call::lazy(self.stack.clone(), self.request(deadline, None)),
        };
        call.wait(self.patience(), "a call outlived its deadline").await;
        Ok(())
    }

    /// Makes the call, and first polls it some time later.
    async fn poll_late(mut self) -> Result<(), BoxError> {
        let request = self.plain_request();
        let mut call = Call::make(self.stack.clone(), request).await?;
        sleep(self.time()).await;
        // A scope around the first poll narrows the call.
        if let Some(deadline) = self.deadline().filter(|_| self.random.u8(..3) == 0) {
            call = call.wrap(|it| deadline.scope(it));
            call.deadline = call.deadline.into_iter().chain([deadline]).min();
        }
        call.wait(self.patience(), "a call that was polled late outlived its deadline").await;
        Ok(())
    }

    /// Hands the half-polled call from one task or waker to the next. Each then goes dead.
    async fn move_around(mut self) -> Result<(), BoxError> {
        const FAULT: &str = "a call that was moved outlived its deadline";
        let request = self.plain_request();
        let mut call = Call::make(self.stack.clone(), request).await?;
        for _ in 0..self.random.u8(1..4) {
            let turn = call.wait(self.time() / 4, FAULT);
            let unfinished = match self.random.u8(..3) {
                0 => turn.await,
                1 => Relay::default().drive(turn).await,
                _ => joined(tokio::spawn(turn)).await,
            };
            let Some(unfinished) = unfinished else { return Ok(()) };
            call = unfinished;
            if self.random.bool() {
                sleep(self.time() / 4).await;
            }
        }
        call.wait(self.patience(), FAULT).await;
        Ok(())
    }

    /// A handler makes the call, polls it once and returns. The same task awaits it afterwards.
    async fn keep(mut self) -> Result<(), BoxError> {
        let (own, handlers) = (self.deadline(), self.deadline());
        let (stack, request) = (self.stack.clone(), self.request(own, handlers));
        let handler = async {
            let mut call = Call::make(stack, request).await?;
            Ok(poll_immediate(&mut call.future).await.is_none().then_some(call))
        };
        let Some(mut call) = self.serve(handlers, None, handler).await? else { return Ok(()) };
        if self.random.bool() {
            sleep(self.time()).await;
        } else {
            // The call has this task's waker, so the task need not poll it until it is woken.
            call = call.wrap(async |future| {
                futures_util::pending!();
                future.await;
            });
        }
        call.wait(self.patience(), "a call that was kept outlived its deadline").await;
        Ok(())
    }

    /// Shares the call with other requests, which poll it, expire and leave as they please.
    async fn share(mut self) -> Result<(), BoxError> {
        // The odd nanosecond tells these deadlines from any that the call comes by honestly.
        let sharers: Vec<_> = (0..self.random.u8(1..4))
            .map(|_| Deadline::after(self.time() + Duration::from_nanos(1)))
            .collect();
        let (stack, deadline) = (self.stack.clone(), self.deadline());
        let mut request = Sent { deadline, sharers: sharers.clone() }.request(self.id);
        let call = if self.random.bool() {
            request.set_deadline(deadline);
            Call::make(stack, request).await?
        } else {
            let handler = async { Ok(Call::lazy(stack, request).wrap(Deadline::inherit)) };
            self.serve(deadline, None, handler).await?
        };

        let faults = self.stack.faults.clone();
        let mut tasks = Vec::new();
        let call = call.wrap(|future| {
            // `Shared` would turn a planned panic into one of its own.
            let caught = AssertUnwindSafe(future).catch_unwind().map(move |result| {
                faults.check(result.err().is_none_or(|it| it.is::<Planned>()), "a layer panicked");
            });
            let shared = caught.shared();
            for deadline in sharers {
                let (delay, patience) = (self.time() / 8, self.patience());
                let sharer = self.serve(Some(deadline), None, shared.clone().map(Ok));
                tasks.push(tokio::spawn(sleep(delay).then(move |()| timeout(patience, sharer))));
            }
            shared
        });
        sleep(self.time() / 4).await;
        call.finish("a call that was shared outlived its deadline").await;
        join_all(tasks.into_iter().map(joined)).await;
        Ok(())
    }

    /// A handler gives the call to `tokio::spawn` and returns. Two shutdowns have accepted the
    /// handler's request, so both wait for the call.
    async fn spawn(mut self) -> Result<(), BoxError> {
        let (own, handlers) = (self.deadline(), self.deadline());
        let (stack, request) = (self.stack.clone(), self.request(own, handlers));
        let (outer, inner, running) = (Shutdown::new(), Shutdown::new(), Tally::default());
        let tally = running.clone();
        let handler = async move {
            let (call, inside) = (Call::make(stack, request).await?, tally.enter());
            let call = call.finish("a call that was spawned outlived its deadline");
            Ok(tokio::spawn(call.map(|()| drop(inside))))
        };
        let server = self.serve(None, Some(&inner), handler);
        let task = self.serve(handlers, Some(&outer), server).await?;

        let drain = async |shutdown: Shutdown| {
            shutdown.drain(AGES).await;
            // A call that was refused holds no shutdown back, but it ends without delay.
            sleep(ms(1)).await;
            let faults = &self.stack.faults;
            faults.check(running.get() == 0, "a shutdown did not wait for a spawned call");
        };
        join(drain(outer), drain(inner)).await;
        joined(task).await;
        Ok(())
    }

    /// Runs `handler` under a layer, as the work for another request.
    fn serve<F, T>(
        &mut self,
        deadline: Option<Deadline>,
        shutdown: Option<&Shutdown>,
        handler: F,
    ) -> BoxFuture<'static, Result<T, BoxError>>
    where
        F: Future<Output = Result<T, BoxError>> + Send + 'static,
        T: 'static,
    {
        let mut request = WithDeadline::new(handler);
        request.set_deadline(deadline);
        let service = service_fn(WithDeadline::<F>::into_inner);
        let (mut limit, mut queue) = (TimeoutLayer::new(ms(0)), QueueLayer::new(1, 0));
        if let Some(shutdown) = shutdown {
            (limit, queue) = (limit.shutdown(shutdown), queue.shutdown(shutdown));
        }
        match self.random.bool() {
            true => limit.layer(service).oneshot(request).boxed(),
            false => queue.layer(service).oneshot(request).boxed(),
        }
    }

    /// A request that carries `own`, for a call that is made where the task's deadline is `task`.
    fn request(&self, own: Option<Deadline>, task: Option<Deadline>) -> Request<String> {
        let deadline = own.into_iter().chain(task).min();
        let mut request = Sent { deadline, sharers: Vec::new() }.request(self.id);
        request.set_deadline(own);
        request
    }

    fn plain_request(&mut self) -> Request<String> {
        let deadline = self.deadline();
        self.request(deadline, None)
    }

    /// Up to 300 ms, and often much less.
    fn time(&mut self) -> Duration {
        Duration::from_micros(self.random.u64(..300_000) >> self.random.u8(..8))
    }

    fn deadline(&mut self) -> Option<Deadline> {
        (self.random.u8(..5) > 0).then(|| Deadline::after(self.time()))
    }

    /// How long a caller waits before it drops its call.
    fn patience(&mut self) -> Duration {
        if self.random.u8(..5) == 0 { ms(self.random.u64(..100)) } else { AGES }
    }
}

/// The task's output, or its panic.
async fn joined<T>(task: JoinHandle<T>) -> T {
    task.await.unwrap_or_else(|error| resume_unwind(error.into_panic()))
}
