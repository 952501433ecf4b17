//! One runtime, and the stack that runs on it.
//!
//! Paused clocks differ from one runtime to the next, so worlds share no deadline and no layer.
//! They share only the thread, with whatever the layers keep there.

use std::sync::Arc;

use fastrand::Rng;
use tokio::{
    runtime::{Builder, Runtime},
    time::sleep,
};

use crate::{AGES, REQUESTS_PER_SEED, caller, faults::Faults, ms, relay::Relay, stack::Stack};

pub struct World {
    runtime: Runtime,
    pub stack: Arc<Stack>,
    /// The longest time between two requests, in milliseconds.
    gap: u64,
}

impl World {
    pub fn random(random: &mut Rng, faults: &Faults) -> Self {
        let runtime =
            Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        let stack = runtime.block_on(async { Arc::new(Stack::random(random, faults)) });
        Self { runtime, stack, gap: random.u64(1..30) }
    }

    /// Sends a request from a task of its own, and runs until the next one is due.
    pub fn spawn_request(&self, id: u64, random: &mut Rng) {
        self.maybe_shut_down(random);
        self.runtime.spawn(caller::run(self.stack.clone(), id, random.fork()));
        self.runtime.block_on(async { sleep(ms(random.u64(..self.gap))).await });
    }

    /// Sends a request and waits for it, with a waker that other runtimes see too. That is what
    /// `block_on` does on multi-threaded runtimes, which cannot be paused.
    pub fn block_on_request(&self, id: u64, random: &mut Rng, waker: &Relay) {
        self.maybe_shut_down(random);
        self.runtime.block_on(waker.drive(caller::run(self.stack.clone(), id, random.fork())));
    }

    fn maybe_shut_down(&self, random: &mut Rng) {
        if random.u64(..2 * REQUESTS_PER_SEED) == 0 {
            let handle = random.choice(&self.stack.handles).unwrap().clone();
            self.runtime.spawn(handle.drain(ms(random.u64(..300)), self.stack.faults.clone()));
        }
    }

    /// Lets all work end, and checks that nothing is left.
    pub fn finish(self) {
        self.runtime.block_on(async {
            sleep(2 * AGES).await;
            let tasks = self.runtime.metrics().num_alive_tasks();
            self.stack.faults.check(tasks == 0, "a task is left");
            if !self.stack.handles.iter().any(|it| it.shutdown.is_closing()) {
                self.stack.check_circuits_can_close().await;
            }
            check_nothing_is_held(&self.stack).await;
        });
    }

    /// Drops the runtime with its unfinished work, and checks from another that nothing is left.
    pub fn drop_runtime(self) {
        drop(self.runtime);
        let other = Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        other.block_on(check_nothing_is_held(&self.stack));
    }
}

async fn check_nothing_is_held(stack: &Stack) {
    stack.check_queues_are_empty();
    for handle in &stack.handles {
        handle.check_nothing_is_unfinished(&stack.faults).await;
    }
}
