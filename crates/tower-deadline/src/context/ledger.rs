//! What the layers below a receiver note in its record: where the time goes, and that it has run out.

use std::{
    error::Error as StdError,
    iter,
    sync::{Arc, Weak},
    time::Duration,
};

use super::{current, limit::Limit, record::Record};
use crate::deadline::{
    account::{Account, Activity, Item},
    clock::Moment,
    error::Error,
};

/// How many names one request's account tells apart. Further ones share the name [`REST`].
const MAX_LINES: usize = 16;
const REST: &str = "further names";
/// How many expiries a ledger keeps, and how many receivers that are inside each other are told.
const MOST: usize = 4;
/// Work that ended this shortly before an expiry was noticed is taken to have been cut off by it.
const TICK: Duration = Duration::from_millis(1);

/// The part of a record that is made when there is something to note.
#[derive(Default)]
pub(super) struct Entries {
    lines: Vec<Line>,
    /// Runs while any line does.
    any: Stopwatch,
    /// The latest last.
    expiries: Vec<Expiry>,
    /// The limit that a receiver which only observes would have set.
    observed: Option<Limit>,
}

/// An error about time that a layer or a driver has given to the handler.
#[derive(Clone)]
pub(crate) struct Expiry {
    pub(crate) error: Error,
    pub(crate) at: Moment,
    /// A response has been made from it, so what comes back is that response or the application's change to it.
    pub(crate) is_answered: bool,
}

struct Line {
    name: &'static str,
    activity: Activity,
    count: u32,
    attempt: u32,
    time: Stopwatch,
}

/// The time during which at least one of several things was under way.
#[derive(Default)]
struct Stopwatch {
    running: u32,
    /// When it last started, and when it last stopped.
    started: Option<Moment>,
    stopped: Option<Moment>,
    before: Duration,
}

impl Stopwatch {
    fn start(&mut self, now: Moment) {
        if self.running == 0 {
            self.started = Some(now);
        }
        self.running += 1;
    }

    fn stop(&mut self, now: Moment) {
        if self.running == 1 {
            (self.before, self.stopped) = (self.read(now), Some(now));
        }
        self.running -= 1;
    }

    fn read(&self, now: Moment) -> Duration {
        let since = self.started.filter(|_| self.running > 0);
        self.before + since.map_or(Duration::ZERO, |it| now.since(it))
    }

    fn ran_at(&self, at: Moment) -> bool {
        self.started <= Some(at) && (self.running > 0 || self.stopped > Some(at.minus(TICK)))
    }
}

/// The record of a receiver.
#[derive(Clone)]
pub(crate) struct Ledger(pub(super) Arc<Record>);

/// The form in which a ledger is written on a request, which may be kept for long.
#[derive(Clone, Default)]
pub(crate) struct LedgerStub(Weak<Record>);

impl LedgerStub {
    pub(crate) fn open(&self) -> Option<Ledger> {
        self.0.upgrade().map(Ledger)
    }
}

impl Ledger {
    /// That of the current request, if it came through a receiver.
    #[inline]
    pub(crate) fn current() -> Option<Self> {
        current::receiver().map(Self)
    }

    /// This one, and those of the receivers around its own.
    fn and_outer(self) -> impl Iterator<Item = Self> {
        iter::successors(Some(self), |it| it.0.receiver.upgrade().map(Self)).take(MOST)
    }

    pub(crate) fn stub(&self) -> LedgerStub {
        LedgerStub(Arc::downgrade(&self.0))
    }

    /// Charges the time from `now` to `name`, until the result is dropped.
    pub(crate) fn spend(
        self,
        what: (&'static str, Activity),
        attempt: u32,
        now: Moment,
    ) -> Spending {
        let mut charges = self.and_outer().map(|it| it.charge(what, attempt, now));
        Spending { _own: charges.next(), _outer: charges.collect() }
    }

    fn charge(
        self,
        (name, activity): (&'static str, Activity),
        attempt: u32,
        now: Moment,
    ) -> Charge {
        let line = self.0.with_entries(|Entries { lines, any, .. }| {
            let known = lines.iter().position(|it| (it.name, it.activity) == (name, activity));
            let index = known.unwrap_or(lines.len().min(MAX_LINES));
            if index == lines.len() {
                let (name, time) =
                    (if index < MAX_LINES { name } else { REST }, Stopwatch::default());
                lines.push(Line { name, activity, count: 0, attempt, time });
            }
            let line = &mut lines[index];
            (line.count, line.attempt) = (line.count.saturating_add(1), attempt);
            line.time.start(now);
            any.start(now);
            index
        });
        Charge { ledger: self, line }
    }

    pub(crate) fn expiry(&self) -> Option<Expiry> {
        self.0.with_entries(|entries| entries.expiries.last().cloned())
    }

    pub(crate) fn observed(&self) -> Option<Limit> {
        self.0.with_entries(|entries| entries.observed)
    }

    pub(crate) fn set_observed(&self, limit: Limit) {
        self.0.with_entries(|entries| entries.observed = Some(limit));
    }

    /// The account of a request that has run out of time with `error`.
    pub(crate) fn account(&self, error: &Error) -> Option<Account> {
        let (limit, now) = (self.observed().or(self.0.terms.limit)?, Moment::now());
        let at = error.deadline().map_or(now, |deadline| deadline.moment().min(now));
        let mut account = self.0.with_entries(|Entries { lines, any, .. }| {
            let item = |&Line { name, activity, count, ref time, .. }| Item {
                name,
                activity,
                count,
                time: time.read(now),
            };
            let cut_off = lines.iter().filter(|line| line.time.ran_at(at));
            Account {
                received: limit.arrived.map(|it| it.remaining_at(limit.since)),
                allowed: limit
                    .deadline
                    .filter(|_| limit.is_own)
                    .map(|it| it.remaining_at(limit.since)),
                items: lines.iter().map(item).collect(),
                other: now.since(limit.since).saturating_sub(any.read(now)),
                ended_in: cut_off.map(|line| (line.name, line.attempt)).collect(),
            }
        });
        // A call may have been refused, or be one that no line covers.
        let is_early = limit.deadline.is_none_or(|it| at < it.moment());
        if account.ended_in.is_empty() && is_early {
            account.ended_in.extend(self.expiry().map(|it| (it.error.layer_name(), 1)));
        }
        Some(account)
    }
}

/// Takes note of `error` for the current request's receiver, if it is about time.
#[cold]
pub(crate) fn note(error: &(dyn StdError + 'static)) {
    set_expiry(error, Some(false));
}

/// A response has been made from `error`.
#[cold]
pub(crate) fn answered(error: &(dyn StdError + 'static)) {
    set_expiry(error, Some(true));
}

/// The handler is not going to see `error`, since another attempt follows.
#[cold]
pub(crate) fn forget(error: &(dyn StdError + 'static)) {
    set_expiry(error, None);
}

/// Removes any note of `error`, and makes a new one if it is said whether that `is_answered`.
fn set_expiry(error: &(dyn StdError + 'static), is_answered: Option<bool>) {
    let Some(ledger) = Ledger::current() else { return };
    let Some(error) = Error::find(error).filter(|it| it.kind().is_about_time()) else { return };
    for ledger in ledger.and_outer() {
        let new = is_answered.map(|is_answered| Expiry {
            error: error.clone(),
            at: Moment::now(),
            is_answered,
        });
        // The old one may have a cause of anyone's, so it is dropped after the lock.
        drop(ledger.0.with_entries(|Entries { expiries, .. }| {
            let same = expiries.iter().position(|it| it.error.is_same(error));
            let old = same.or((expiries.len() == MOST).then_some(0)).map(|at| expiries.remove(at));
            expiries.extend(new);
            old
        }));
    }
}

/// Time that is being charged to a request's ledgers.
pub(crate) struct Spending {
    _own: Option<Charge>,
    _outer: Box<[Charge]>,
}

struct Charge {
    ledger: Ledger,
    line: usize,
}

impl Spending {
    /// For the current request, if it came through a receiver.
    #[inline]
    pub(crate) fn begin(name: &'static str, activity: Activity, now: Moment) -> Option<Self> {
        Some(Ledger::current()?.spend((name, activity), 1, now))
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        let now = Moment::now();
        self.ledger.0.with_entries(|Entries { lines, any, .. }| {
            lines[self.line].time.stop(now);
            any.stop(now);
        });
    }
}
