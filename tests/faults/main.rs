//! Random stacks under random faults, on the paused clock.
//!
//! Each seed makes one to three [`World`]s: a runtime with a [`stack`] of layers over a faulty
//! [`backend`]. Each [`caller`] treats its call in one of the ways that a program may. The callers
//! check what they see from above, and [`watch`] checks what the layers do below. Each seed also reads one of the
//! streamed [`bodies`] on another runtime.
//!
//! `FAULT_REQUESTS` makes it run longer, and `FAULT_SEED` starts it from another seed, such as one
//! that a failure names.

mod backend;
mod bodies;
mod call;
mod caller;
mod faults;
mod kind;
mod relay;
mod shutdowns;
mod stack;
mod tally;
mod watch;
mod world;

use std::{env, time::Duration};

use fastrand::Rng;

use crate::{faults::Faults, relay::Relay, world::World};

const REQUESTS_PER_SEED: u64 = 100;
/// Longer than anything that a stack can be busy for.
const AGES: Duration = Duration::from_secs(10_000_000);

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn run(seed: u64) -> Result<(), String> {
    let (mut random, faults) = (Rng::with_seed(seed), Faults::default());
    fastrand::seed(seed);
    let count = if random.u8(..4) == 0 { random.usize(2..=3) } else { 1 };
    let mut worlds: Vec<_> = (0..count).map(|_| World::random(&mut random, &faults)).collect();
    let stacks: Vec<_> = worlds.iter().map(|world| world.stack.clone()).collect();

    // The runtimes take turns on this thread. One may be left in the middle of its work.
    let (leave_at, mut idle) = (random.u64(..2 * REQUESTS_PER_SEED), None);
    let thread_waker = Relay::default();
    for id in 0..REQUESTS_PER_SEED {
        if count > 1 && id == leave_at {
            let left = worlds.swap_remove(0);
            if random.bool() { left.drop_runtime() } else { idle = Some(left) }
        }
        let world = &worlds[random.usize(..worlds.len())];
        if count > 1 && random.bool() {
            world.block_on_request(id, &mut random, &thread_waker);
        } else {
            world.spawn_request(id, &mut random);
        }
    }
    worlds.into_iter().chain(idle).for_each(World::finish);
    faults.check(!thread_waker.is_held(), "a waker is kept after its runtime was dropped");

    bodies::run(&mut random, &faults);

    faults.first().map_or(Ok(()), |fault| {
        let stacks: Vec<_> = stacks.iter().map(|it| (&it.layers, &it.handle_of_layer)).collect();
        Err(format!("{fault}, with FAULT_SEED={seed}: {stacks:#?}"))
    })
}

#[test]
fn every_call_resolves_in_time_and_nothing_is_left() {
    let setting =
        |name, default| env::var(name).map_or(default, |it: String| it.parse().expect("a number"));
    let (first, requests) = (setting("FAULT_SEED", 0), setting("FAULT_REQUESTS", 40_000));
    for seed in first..first + u64::div_ceil(requests, REQUESTS_PER_SEED) {
        run(seed).unwrap_or_else(|fault| panic!("{fault}"));
    }
}
