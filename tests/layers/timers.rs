//! Deadlines that are less than a millisecond apart, whose timers are shared.

use std::{
    future::pending,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    task::{Context, Wake, Waker},
    time::Duration,
};

use futures_util::{FutureExt, future::BoxFuture};
use tokio::{
    runtime::{Builder, Runtime},
    time::{Instant, advance, sleep, sleep_until},
};
use tower::{Layer, Service, service_fn};
use tower_deadline::{ErrorKind::*, *};

use crate::kit::*;

type Hung = BoxFuture<'static, Option<ErrorKind>>;

fn hung_until(deadline: Deadline) -> Hung {
    let mut service =
        TimeoutLayer::new(ms(FOREVER)).layer(service_fn(|_| pending::<Result<(), BoxError>>()));
    service.call(WithDeadline::new(()).until(deadline)).map(|it| kind(&it)).boxed()
}

/// A call that hangs for so many microseconds, and has been polled.
fn waiting(micros: u64, waker: &Waker) -> Hung {
    let mut call = hung_until(Deadline::after(Duration::from_micros(micros)));
    assert!(call.poll_unpin(&mut Context::from_waker(waker)).is_pending());
    call
}

#[derive(Default)]
struct Wakes(AtomicUsize);

impl Wake for Wakes {
    fn wake(self: Arc<Self>) {
        self.0.fetch_add(1, SeqCst);
    }
}

fn paused() -> Runtime {
    Builder::new_current_thread().enable_time().start_paused(true).build().unwrap()
}

#[tokio::test(start_paused = true)]
async fn each_call_ends_when_a_sleep_of_its_own_would() {
    let (mut random, mut calls) = (fastrand::Rng::with_seed(1), Vec::new());
    for _ in 0..5000 {
        let timeout = ms([0, 3, 10, 20, 30, 40][random.usize(..6)]);
        let deadline = Deadline::after(timeout + Duration::from_micros(random.u64(1..1500)));
        let ours = tokio::spawn(hung_until(deadline).map(|kind| (kind, Instant::now())));
        let plain = tokio::spawn(sleep_until(deadline.instant()).map(|()| Instant::now()));
        tokio::task::yield_now().await;
        match random.u8(..20) {
            0 => sleep(ms(1)).await,
            1..10 => ours.abort(),
            _ => calls.push((ours, plain)),
        }
    }
    for (ours, plain) in calls {
        assert_eq!(ours.await.unwrap(), (Some(DeadlineExceeded), plain.await.unwrap()));
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_that_is_woken_early_goes_on_waiting() {
    let wakes = Arc::<Wakes>::default();
    let waker = Waker::from(wakes.clone());
    drop(waiting(9_900, Waker::noop()));
    let mut call = waiting(10_500, &waker);
    advance(ms(10)).await;
    assert_eq!(wakes.0.load(SeqCst), 1);
    assert!(call.poll_unpin(&mut Context::from_waker(&waker)).is_pending());
    advance(ms(1)).await;
    assert_eq!(wakes.0.load(SeqCst), 2);
    assert_eq!(call.now_or_never(), Some(Some(DeadlineExceeded)));
}

#[tokio::test(start_paused = true)]
async fn a_shared_timer_outlasts_its_other_users_and_keeps_no_waker_of_theirs() {
    let [gone, stays] = [(); 2].map(|()| Arc::<Wakes>::default());
    let others = [10_100, 10_200].map(|micros| waiting(micros, &gone.clone().into()));
    let _call = waiting(10_300, &stays.clone().into());
    drop(others);
    assert_eq!(Arc::strong_count(&gone), 1);
    (20..40).for_each(|millis| drop(waiting(millis * 1000, Waker::noop())));
    advance(ms(11)).await;
    assert_eq!([gone, stays].map(|it| it.0.load(SeqCst)), [0, 1]);
}

#[test]
fn a_runtime_that_is_not_driven_keeps_no_time_for_another() {
    let (idle, driven) = (paused(), paused());
    let deadline = driven.block_on(async { after(1000) });
    let before = |micros| Deadline::at(deadline.instant() - Duration::from_micros(micros));
    let _others = idle.block_on(async {
        let mut others = [200, 100].map(|micros| hung_until(before(micros)));
        others.iter_mut().for_each(|it| assert!(it.now_or_never().is_none()));
        others
    });
    let call = async { timed(tokio::time::timeout(ms(5000), hung_until(deadline))).await };
    assert_eq!(driven.block_on(call), (Ok(Some(DeadlineExceeded)), 1000));
}
