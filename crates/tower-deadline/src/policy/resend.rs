//! Sending again, at no cost, a request that no server has processed.
//!
//! The first few times are at once. A server that renews its connections may turn a long line of requests
//! away many times over, so those go on for as long as the line moves. Refusals may be load shedding, and do not.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU32, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use super::classify::Why;
use crate::{
    deadline::{Deadline, clock::Moment, scale},
    util::sync::Mutex,
};

const AT_ONCE: u32 = 3;
/// The wait before each further one doubles from the first of these to the second.
const WAITS: [Duration; 2] = [Duration::from_millis(4), Duration::from_millis(250)];
/// For how long a line may get no answer, since the first of its requests may still be running.
const PATIENCE: Duration = Duration::from_secs(1);
/// A request that has waited this long for an endpoint, only to find its circuit open, has no other to go to.
pub(crate) const STRANDED: Duration = Duration::from_millis(100);

/// The requests of one layer that a server has turned away, and that have not ended.
#[derive(Debug, Default)]
pub(crate) struct Line {
    len: AtomicU32,
    /// The layer's answers while there were any.
    answers: AtomicU64,
    /// That count, and since when it has stood.
    stalled: Mutex<Option<(u64, Moment)>>,
}

impl Line {
    /// A server has answered one of the layer's requests.
    #[inline]
    pub(crate) fn answered(&self) {
        if self.len.load(Relaxed) > 0 {
            self.answers.fetch_add(1, Relaxed);
        }
    }
}

/// A place in a [`Line`], with the count of answers that the request has last seen.
struct Place(Arc<Line>, u64);

impl Place {
    fn take(line: &Arc<Line>) -> Box<Self> {
        if line.len.fetch_add(1, Relaxed) == 0 {
            *line.stalled.lock() = None;
        }
        Box::new(Self(line.clone(), line.answers.load(Relaxed)))
    }

    fn is_moving(&mut self, now: Moment) -> bool {
        let Self(line, seen) = self;
        let (answers, mut stalled) = (line.answers.load(Relaxed), line.stalled.lock());
        stalled.take_if(|it| it.0 != answers);
        let is_new = now.since(stalled.get_or_insert((answers, now)).1) < PATIENCE;
        std::mem::replace(seen, answers) != answers || (is_new && line.len.load(Relaxed) > 1)
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.0.len.fetch_sub(1, Relaxed);
    }
}

/// One request's resends.
#[derive(Default)]
pub(crate) struct Resends {
    count: u32,
    /// Those since the latest renewal.
    refusals: u32,
    place: Option<Box<Place>>,
}

impl Resends {
    /// When to send the request again, unless that would be `until` or later. `None` if it is not free.
    pub(crate) fn next(
        &mut self,
        why: Why,
        line: &Arc<Line>,
        until: Option<Deadline>,
    ) -> Option<Deadline> {
        let now = Moment::now();
        self.refusals = if why == Why::Renewal { 0 } else { self.refusals.saturating_add(1) };
        let is_moving = match why {
            Why::Renewal => self.place.get_or_insert_with(|| Place::take(line)).is_moving(now),
            Why::Refused | Why::CircuitOpen => self.refusals <= AT_ONCE,
        };
        let wait = match self.count.checked_sub(AT_ONCE) {
            None => Duration::ZERO,
            Some(_) if !is_moving => return None,
            Some(more) => {
                scale((WAITS[0] * (1 << more.min(8))).min(WAITS[1]), 1.0 - fastrand::f64() / 2.0)
            }
        };
        let start = Deadline::on(now).plus(wait);
        if !wait.is_zero() && until.is_some_and(|until| start >= until) {
            return None;
        }
        self.count = self.count.saturating_add(1);
        Some(start)
    }
}
