//! What a request arrived with, and what used it.

use std::{fmt, time::Duration};

use super::error::rounded;

/// Where the time of a request went, from [`Error::account`](crate::Error::account).
///
/// It reads like ``2s received; `queue` 1.4s waiting; `db` 3 calls, 500ms; `stock` 2 calls, 100ms; ended in
/// `stock`, attempt 2``. Each part has the name of a queue, a retry, a batcher, a sender or a database wrapper.
/// Time during which several calls of one name ran counts once. `other` is the time when none of them did.
#[derive(Clone, Debug)]
pub struct Account {
    pub(crate) received: Option<Duration>,
    /// The receiver's own limit, if that was shorter.
    pub(crate) allowed: Option<Duration>,
    pub(crate) items: Vec<Item>,
    pub(crate) other: Duration,
    /// With the number of the attempt.
    pub(crate) ended_in: Vec<(&'static str, u32)>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Activity {
    Waiting,
    BackingOff,
    Calling,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Item {
    pub(crate) name: &'static str,
    pub(crate) activity: Activity,
    pub(crate) count: u32,
    pub(crate) time: Duration,
}

impl Account {
    /// The time that the caller allowed, if it said.
    pub fn received(&self) -> Option<Duration> {
        self.received
    }

    /// Each name that used time, and how much, in the order of their first use. It leaves out `other`.
    pub fn spent(&self) -> impl Iterator<Item = (&str, Duration)> {
        self.items.iter().map(|item| (item.name, item.time))
    }

    /// The names that the request was waiting for when time ran out. With none, it was in the handler's own code, or
    /// in a call that this crate does not see.
    pub fn ended_in(&self) -> impl Iterator<Item = &str> {
        self.ended_in.iter().map(|(name, _)| *name)
    }
}

impl fmt::Display for Account {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.received {
            Some(received) => write!(f, "{:?} received", rounded(received))?,
            None => f.write_str("no deadline received")?,
        }
        if let Some(allowed) = self.allowed {
            write!(f, ", {:?} allowed", rounded(allowed))?;
        }
        for &Item { name, activity, count, time } in &self.items {
            let time = rounded(time);
            match (activity, count) {
                (Activity::Waiting, _) => write!(f, "; `{name}` {time:?} waiting")?,
                (Activity::BackingOff, _) => write!(f, "; `{name}` {time:?} backing off")?,
                (Activity::Calling, 1) => write!(f, "; `{name}` 1 call, {time:?}")?,
                (Activity::Calling, _) => write!(f, "; `{name}` {count} calls, {time:?}")?,
            }
        }
        if self.other >= Duration::from_millis(1) {
            write!(f, "; other {:?}", rounded(self.other))?;
        }
        if self.ended_in.is_empty() {
            return f.write_str("; ended in the handler");
        }
        for (index, (name, attempt)) in self.ended_in.iter().enumerate() {
            write!(f, "{} `{name}`", if index == 0 { "; ended in" } else { " and" })?;
            if *attempt > 1 {
                write!(f, ", attempt {attempt}")?;
            }
        }
        Ok(())
    }
}
