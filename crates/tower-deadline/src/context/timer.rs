//! A timer that is armed only when work is pending, and shared by layers that need the same one.

use std::{
    cell::RefCell,
    iter,
    pin::{Pin, pin},
    sync::{Arc, Weak},
    task::{Context, Poll, Waker},
};

use tokio::{
    runtime::Handle,
    task::coop,
    time::{Sleep, sleep_until},
};

use crate::{deadline::Deadline, util::rarely};

thread_local! {
    /// The alarm that this thread set last. It is weak, so it keeps nothing of a task or a runtime.
    static LATEST: RefCell<Weak<Alarm>> = const { RefCell::new(Weak::new()) };
}

/// A `Sleep` that has been given one waker, and is never polled or reset again.
///
/// tokio's timers are behind one lock, and the layers of a stack mostly have the same deadline, so
/// they share an alarm. That is safe because an alarm cannot change, and lives as long as any holder
/// does: whatever the other holders do, `runtime` wakes `waker` at `at`. Each holder checks those
/// three on every poll, and sets a new alarm if one of them is not what it needs.
struct Alarm {
    // The box also keeps the layers' futures `Unpin`.
    sleep: Pin<Box<Sleep>>,
    at: Deadline,
    waker: Waker,
    runtime: Handle,
    /// The same alarm on another runtime. A shared future is polled from several, with one waker, and
    /// the one that polled last may never run again.
    elsewhere: Option<Arc<Self>>,
}

impl Alarm {
    /// `None` if `at` has come already.
    #[inline(never)]
    fn set(
        at: Deadline,
        runtime: Handle,
        elsewhere: Option<Arc<Self>>,
        cx: &mut Context<'_>,
    ) -> Option<Arc<Self>> {
        let mut sleep = Box::pin(sleep_until(at.instant()));
        // Work that always uses up the task's budget must not starve its own timer.
        if pin!(coop::unconstrained(sleep.as_mut())).poll(cx).is_ready() {
            return None;
        }
        let alarm = Arc::new(Self { sleep, at, waker: cx.waker().clone(), runtime, elsewhere });
        let _ = LATEST.try_with(|latest| latest.replace(Arc::downgrade(&alarm)));
        Some(alarm)
    }

    /// Whether it has gone off on `runtime`. `None` if it is not set there.
    fn has_rung(&self, runtime: &Handle) -> Option<bool> {
        let mut alarms = iter::successors(Some(self), |alarm| alarm.elsewhere.as_deref());
        // A `Sleep` is marked as elapsed before it wakes, so no wake-up is missed after this.
        Some(alarms.find(|alarm| alarm.runtime.id() == runtime.id())?.sleep.is_elapsed())
    }

    fn latest() -> Option<Arc<Self>> {
        LATEST.try_with(|latest| latest.borrow().upgrade()).ok()?
    }
}

/// Wakes whoever polled it last, at a deadline.
#[derive(Default)]
pub(crate) struct Timer(Option<Arc<Alarm>>);

opaque_debug!(Timer);

impl Timer {
    /// Ready once tokio's timer has reached `deadline`.
    pub(crate) fn poll(&mut self, deadline: Deadline, cx: &mut Context<'_>) -> Poll<()> {
        let Ok(runtime) = Handle::try_current() else {
            // The future has moved to another executor, and its runtime goes on keeping the time.
            return rarely(|| {
                let runtime = self.0.as_ref().map_or_else(Handle::current, |it| it.runtime.clone());
                let _entered = runtime.enter();
                self.poll(deadline, cx)
            });
        };
        let fits = |alarm: &Arc<Alarm>| alarm.at == deadline && alarm.waker.will_wake(cx.waker());
        if !self.0.as_ref().is_some_and(fits) {
            self.0 = Alarm::latest().filter(fits);
        }
        let has_rung =
            self.0.as_ref().and_then(|alarm| alarm.has_rung(&runtime)).unwrap_or_else(|| {
                self.0 = Alarm::set(deadline, runtime, self.0.take(), cx);
                self.0.is_none()
            });
        if has_rung { Poll::Ready(()) } else { Poll::Pending }
    }
}
