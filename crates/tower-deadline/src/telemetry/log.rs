//! The event for a request that has run out of time.

use std::time::Duration;

use tracing::{Level, level_filters::LevelFilter};

use super::site::Site;
use crate::{
    deadline::{account::Account, clock::Moment, error::Error, request::CallInfo},
    util::sync::Mutex,
};

/// There may be this many events at once, and after that one in each interval.
const BURST: u32 = 10;
const INTERVAL: Duration = Duration::from_secs(1);

/// One receiver's share of the log.
#[derive(Debug, Default)]
pub(crate) struct ExpiryLog(Mutex<State>);

#[derive(Debug, Default)]
struct State {
    /// When the events so far would have been written, at one in each interval.
    paid_at: Option<Moment>,
    left_out: u64,
}

impl ExpiryLog {
    /// Whether anyone may be listening.
    #[inline]
    pub(crate) fn is_on() -> bool {
        LevelFilter::current() >= Level::WARN
    }

    /// Writes the event unless there have been too many. If the request `was_cut`, it is not merely observed.
    pub(crate) fn write(
        &self,
        (site, call): (Site, &CallInfo),
        error: &Error,
        was_cut: bool,
        account: impl FnOnce() -> Option<Account>,
    ) {
        let Some(left_out) = self.admit(Moment::now()) else { return };
        let path = call.path();
        tracing::warn!(
            layer = site.name(),
            method = %format_args!("{:.20}", call.method().as_str()),
            path = ?&path[..path.char_indices().nth(200).map_or(path.len(), |it| it.0)],
            account = account().map(tracing::field::display),
            left_out = (left_out > 0).then_some(left_out),
            "a request {} out of time: {}",
            if was_cut { "ran" } else { "would have run" },
            error.for_callers(),
        );
    }

    /// If there is room for an event, how many have been left out since the last.
    fn admit(&self, now: Moment) -> Option<u64> {
        let mut state = self.0.lock();
        let paid_at = state.paid_at.map_or(now, |it| it.max(now)).plus(INTERVAL);
        if paid_at.since(now) > BURST * INTERVAL {
            state.left_out += 1;
            return None;
        }
        state.paid_at = Some(paid_at);
        Some(std::mem::take(&mut state.left_out))
    }
}
