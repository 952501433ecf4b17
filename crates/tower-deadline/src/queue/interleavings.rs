//! The hand-over of a slot, under every order of the threads' steps that shuttle tries.

use std::{
    future::poll_fn,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    task::{Context, Waker},
    time::Duration,
};

use shuttle::{future::block_on, thread};

use super::{
    gate::{Arrival, Gate, Options},
    place::Admission,
    state::Limits,
};
use crate::{
    deadline::{clock::Moment, priority::Priority},
    telemetry::site::Site,
    util::sync::interleavings::explore,
};

fn enter(gate: &Arc<Gate>, background: bool) -> Admission {
    let (site, at, priority) = (Site::named("queue"), Moment::now(), Priority::Normal);
    let arrival = Arrival { site, at, deadline: None, priority, is_background: background };
    let options = Options {
        fail_fast: false,
        max_blocked: 10,
        newest_first: false,
        max_keys: 1,
        hold_for_body: false,
        observes: false,
    };
    Admission::try_run(gate)
        .unwrap_or_else(|| Admission::enter(gate, &arrival, None, None, &options).unwrap())
}

fn work(admission: Admission, running: &AtomicUsize) {
    let _slot = match admission {
        Admission::Run(slot) => slot,
        Admission::Wait(mut place) => block_on(poll_fn(|cx| place.poll_slot(cx))).unwrap(),
    };
    assert_eq!(running.fetch_add(1, SeqCst), 0, "two requests hold the one slot");
    thread::sleep(Duration::ZERO);
    running.fetch_sub(1, SeqCst);
}

/// Looks once, and leaves with or without a slot that is being handed to it.
fn leave(admission: Admission, _: &AtomicUsize) {
    if let Admission::Wait(mut place) = admission {
        drop(place.poll_slot(&mut Context::from_waker(Waker::noop())));
    }
}

fn await_space_then_work(admission: Admission, running: &AtomicUsize) {
    if let Admission::Wait(place) = &admission {
        block_on(poll_fn(|cx| place.poll_space(cx))).unwrap();
    }
    work(admission, running);
}

fn race(capacity: usize, background: bool, callers: [fn(Admission, &AtomicUsize); 4]) {
    let (gate, running) = (
        Gate::new(Limits { min: None, max: 1, capacity, observes: false }),
        Arc::new(AtomicUsize::new(0)),
    );
    let threads = callers.map(|caller| {
        let (gate, running) = (gate.clone(), running.clone());
        thread::spawn(move || caller(enter(&gate, background), &running))
    });
    threads.into_iter().for_each(|thread| thread.join().unwrap());
    let state = gate.state.lock();
    assert_eq!(
        (
            gate.slots.in_use(),
            state.line.len,
            state.line.within_capacity(),
            state.line.waiters.len()
        ),
        (0, 0, 0, 0)
    );
}

#[test]
fn cancellation_racing_with_a_hand_over_loses_no_slot_and_no_wake_up() {
    explore(|| race(1, false, [work, leave, work, leave]));
    explore(|| race(0, false, [work, leave, work, work]));
}

#[test]
fn a_blocked_background_caller_is_woken_when_there_is_space() {
    explore(|| {
        race(1, true, [await_space_then_work, leave, await_space_then_work, await_space_then_work])
    });
}
