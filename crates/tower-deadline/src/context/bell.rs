//! One tokio timer for many tasks, when a thread sees several deadlines in a millisecond.
//!
//! Setting a timer and cancelling it is the largest part of what a request costs, and tokio's timers are all
//! behind one lock. A bell rings at the first deadline of its millisecond. That is early for the others, which
//! is always safe: a task that is woken early sets a timer of its own.

use std::{
    cell::RefCell,
    collections::VecDeque,
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Wake, Waker},
};

use slab::Slab;
use tokio::{
    runtime,
    task::coop,
    time::{Sleep, sleep_until},
};

use crate::{deadline::Deadline, util::sync::Mutex};

/// tokio's timers tell no shorter times apart. In nanoseconds.
const TICK: u64 = 1_000_000;
/// Each timeout that is in use makes a series of deadlines, and a thread follows so many.
const SERIES: usize = 4;

thread_local! {
    /// The latest first.
    static RECENT: RefCell<VecDeque<Tick>> = const { RefCell::new(VecDeque::new()) };
}

/// The millisecond from a deadline that this thread has set a timer for.
struct Tick {
    start: Deadline,
    runtime: runtime::Id,
    /// Made for the second deadline in it. It keeps the bell set between requests.
    keeper: Option<Listener>,
}

/// A `Sleep` that wakes `listener` at `at`, or `None` if that has come.
pub(super) fn set(at: Deadline, listener: &Waker) -> Option<Pin<Box<Sleep>>> {
    let mut sleep = Box::pin(sleep_until(at.instant()));
    // Work that always uses up the task's budget must not starve its own timer.
    let poll = pin!(coop::unconstrained(sleep.as_mut())).poll(&mut Context::from_waker(listener));
    poll.is_pending().then_some(sleep)
}

/// It is its own `Sleep`'s waker. That cycle ends when the last listener leaves or the bell rings, and a runtime
/// that shuts down rings all its timers. So nothing of a runtime outlives it.
struct Bell {
    at: Deadline,
    /// `None` once it has rung.
    armed: Mutex<Option<Armed>>,
}

#[derive(Default)]
struct Armed {
    sleep: Option<Pin<Box<Sleep>>>,
    listeners: Slab<Waker>,
}

impl Bell {
    /// A new bell's first listener, which wakes nobody. `None` if `at` has come.
    #[cold]
    fn keeper(at: Deadline) -> Option<Listener> {
        let bell = Arc::new(Self { at, armed: Mutex::new(Some(Armed::default())) });
        let sleep = set(at, &bell.clone().into())?;
        bell.armed.lock().as_mut()?.sleep = Some(sleep);
        bell.listen(Waker::noop().clone())
    }

    fn listen(self: Arc<Self>, waker: Waker) -> Option<Listener> {
        let key = self.armed.lock().as_mut()?.listeners.insert(waker);
        Some(Listener { bell: self, key })
    }
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        let armed = self.armed.lock().take();
        armed.into_iter().flat_map(|it| it.listeners).for_each(|(_, waker)| waker.wake());
    }
}

/// A waker that a bell is going to wake, until this is dropped.
pub(super) struct Listener {
    bell: Arc<Bell>,
    key: usize,
}

impl Listener {
    /// Has `waker` woken less than a tick before `at`, if `runtime`, the current one, has another deadline there.
    #[inline]
    pub(super) fn near(at: Deadline, runtime: runtime::Id, waker: &Waker) -> Option<Self> {
        let find = |recent: &RefCell<VecDeque<Tick>>| {
            let mut recent = recent.borrow_mut();
            let covers = |it: &&mut Tick| {
                it.runtime == runtime
                    && it.start <= at
                    && at.moment().nanos_since(it.start.moment()) < TICK
            };
            let Some(tick) = recent.iter_mut().find(covers) else {
                recent.truncate(SERIES - 1);
                recent.push_front(Tick { start: at, runtime, keeper: None });
                return None;
            };
            if tick.keeper.is_none() && tick.start != at {
                tick.keeper = Bell::keeper(tick.start);
            }
            Some(tick.keeper.as_ref()?.bell.clone())
        };
        RECENT.try_with(find).ok()??.listen(waker.clone())
    }

    /// Whether the wait for `deadline` is over. `None` if the bell has rung just before it.
    pub(super) fn has_rung(&self, deadline: Deadline) -> Option<bool> {
        if self.bell.armed.lock().is_some() {
            return Some(false);
        }
        // A bell rings before its time when its runtime shuts down, and then no timer can be set there.
        (!self.bell.at.is_expired() || deadline.is_expired()).then_some(true)
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        let mut armed = self.bell.armed.lock();
        // A waker may be the last reference to a task, so these are dropped after the lock.
        let _waker = armed.as_mut().map(|it| it.listeners.remove(self.key));
        let _unwanted = armed.take_if(|it| it.listeners.is_empty());
        drop(armed);
    }
}
