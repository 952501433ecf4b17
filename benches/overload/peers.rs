//! tower-acc's limits, each behind a queue that serves the newest first.
//!
//! tower-acc's own layer reads the system's clock and has no queue. Order of arrival would collapse in
//! overload whatever the limit, so this queue gives its algorithms the same footing as ours.

use std::sync::{Arc, Mutex};

use tokio::{sync::oneshot, time::Instant};
use tower::{ServiceExt, service_fn};
use tower_acc::Algorithm;

use crate::scenario::Boxed;

struct Gate<A: Algorithm> {
    algorithm: A,
    running: usize,
    waiters: Vec<oneshot::Sender<Slot<A>>>,
}

struct Slot<A: Algorithm> {
    gate: Option<Arc<Mutex<Gate<A>>>>,
    started: Instant,
    /// `None` for a request that was dropped.
    has_failed: Option<bool>,
}

impl<A: Algorithm> Drop for Slot<A> {
    fn drop(&mut self) {
        let Some(gate) = self.gate.take() else { return };
        let mut state = gate.lock().unwrap();
        let (took, running) = (self.started.elapsed(), state.running);
        // A request that ran out of time is a failure, as it is with a timeout below tower-acc's layer.
        state.algorithm.update(took, running, self.has_failed != Some(false), false);
        state.running -= 1;
        dispatch(&gate, &mut state);
    }
}

fn dispatch<A: Algorithm>(gate: &Arc<Mutex<Gate<A>>>, state: &mut Gate<A>) {
    while state.running < state.algorithm.max_concurrency().max(1)
        && let Some(waiter) = state.waiters.pop()
    {
        match waiter.send(Slot {
            gate: Some(gate.clone()),
            started: Instant::now(),
            has_failed: None,
        }) {
            Ok(()) => state.running += 1,
            Err(mut unwanted) => unwanted.gate = None,
        }
    }
}

pub fn limited_by(algorithm: impl Algorithm + Send + 'static, inner: Boxed) -> Boxed {
    let gate = Arc::new(Mutex::new(Gate { algorithm, running: 0, waiters: Vec::new() }));
    Boxed::new(service_fn(move |request| {
        let (waiter, slot) = oneshot::channel();
        let mut state = gate.lock().unwrap();
        state.waiters.push(waiter);
        dispatch(&gate, &mut state);
        let call = inner.clone().oneshot(request);
        async move {
            let mut slot = slot.await?;
            let result = call.await;
            slot.has_failed = Some(!result.as_ref().is_ok_and(|it| it.status() == 200));
            result
        }
    }))
}
