//! Random stacks under random faults, on the paused clock.
//!
//! `FAULT_REQUESTS` makes it run longer, and `FAULT_SEED` starts it from another seed, such as one
//! that a failure names.

mod backend;
mod stack;

use std::{env, time::Duration};

use fastrand::Rng;
use http::Request;
use tokio::{
    runtime::{Builder, Handle},
    time::{Instant, sleep, timeout},
};
use tower::ServiceExt;
use tower_deadline::{Deadline, HasDeadline, Shutdown};

use crate::stack::Stack;

const REQUESTS_PER_STACK: u64 = 100;
/// Longer than anything that a stack can be busy for.
const AGES: Duration = Duration::from_secs(10_000_000);

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// The deadline that a request was sent with, which no layer changes.
#[derive(Clone, Copy)]
struct Sent(Option<Deadline>);

fn call(stack: &Stack, id: u64, random: &mut Rng) -> impl Future<Output = ()> + use<> {
    let deadline = (random.u8(..5) > 0)
        .then(|| Deadline::after(Duration::from_micros(random.u64(..300_000) >> random.u8(..8))));
    let patience = if random.u8(..5) == 0 { ms(random.u64(..100)) } else { AGES };
    let mut request = Request::new(id.to_string());
    request.extensions_mut().insert(Sent(deadline));
    let in_task = deadline.filter(|_| random.bool());
    request.set_deadline(deadline.filter(|_| in_task.is_none()));

    let (response, faults) = (stack.service.clone().oneshot(request), stack.faults.clone());
    let bound =
        deadline.filter(|_| stack.keeps_time).map(|it| it.instant().max(Instant::now()) + ms(1));
    async move {
        let response = async {
            match in_task {
                Some(deadline) => deadline.scope(response).await,
                None => response.await,
            }
        };
        let Ok(result) = timeout(patience, response).await else {
            return faults.check(patience != AGES, "a call never resolved");
        };
        faults.check(
            bound.is_none_or(|bound| Instant::now() <= bound),
            "a call outlived its deadline",
        );
        let answer = result.map(|response| response.into_body()).unwrap_or_default();
        faults.check(
            answer.is_empty() || answer == id.to_string(),
            "a result reached the wrong caller",
        );
    }
}

async fn run(seed: u64) -> Result<(), String> {
    let (mut random, shutdown) = (Rng::with_seed(seed), Shutdown::new());
    fastrand::seed(seed);
    let stack = Stack::random(&mut random, &shutdown);
    let (gap, stop_at) = (random.u64(1..30), random.u64(..3 * REQUESTS_PER_STACK));
    let mut tasks = Vec::new();
    for id in 0..REQUESTS_PER_STACK {
        if id == stop_at {
            let (shutdown, limit) = (shutdown.clone(), ms(random.u64(..300)));
            tasks.push(tokio::spawn(async move { _ = shutdown.drain(limit).await }));
        }
        tasks.push(tokio::spawn(call(&stack, id, &mut random)));
        sleep(ms(random.u64(..gap))).await;
    }
    for task in tasks {
        let panic = task.await.err().map(tokio::task::JoinError::into_panic);
        stack.faults.check(panic.is_none_or(|it| it.is::<backend::Planned>()), "a layer panicked");
    }

    sleep(AGES).await;
    stack.faults.check(Handle::current().metrics().num_alive_tasks() == 0, "a task is left");
    if !shutdown.is_closing() {
        stack.check_circuits_can_close().await;
        let drained = shutdown.drain(ms(0)).await;
        stack.faults.check(
            drained.finished() + drained.dropped() == 0,
            "a request still counts as unfinished",
        );
    }
    stack.check_queues_are_empty();
    stack.faults.first().map_or(Ok(()), |fault| {
        Err(format!("{fault}, with FAULT_SEED={seed}: {:#?}", stack.layers))
    })
}

#[test]
fn every_call_resolves_in_time_and_nothing_is_left() {
    let setting =
        |name, default| env::var(name).map_or(default, |it: String| it.parse().expect("a number"));
    let (first, requests) = (setting("FAULT_SEED", 0), setting("FAULT_REQUESTS", 50_000));
    for seed in first..first + u64::div_ceil(requests, REQUESTS_PER_STACK) {
        let runtime =
            Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        runtime.block_on(run(seed)).unwrap_or_else(|fault| panic!("{fault}"));
    }
}
