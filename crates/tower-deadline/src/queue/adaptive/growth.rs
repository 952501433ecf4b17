//! Whether a flow's backlog keeps growing while its completions do not.
//!
//! The backlog of a healthy flow also grows, after a start or a step in traffic. But then either its
//! completions catch up, or they take no longer than before. Only in overload does each take longer
//! and longer while their rate stays level.

use super::seats::Count;

/// A *span* lasts until the running requests have grown by this factor, and this many have succeeded.
const GROWTH: f64 = 1.5;
const FEWEST: f64 = 12.0;
/// From one span to the next, latency has to grow by more than this factor and the rate by less.
const CHANGE: f64 = 1.2;

#[derive(Clone, Copy, Debug)]
struct Span {
    rate: f64,
    latency: f64,
}

#[derive(Debug, Default)]
pub(super) struct Growth {
    /// When the current span began, and how many requests then ran.
    began: Option<(Count, f64)>,
    /// Its timed successes, and the sum of the square roots of their seconds.
    successes: f64,
    roots: f64,
    /// The spans before it, the latest first.
    spans: [Option<Span>; 3],
}

impl Growth {
    /// Takes note of a success that took so many `seconds`, and after which so many are `running`. Says
    /// whether that has ended a span.
    pub(super) fn record(&mut self, seconds: f64, running: f64, now: Count) -> bool {
        let (began, then) = *self.began.get_or_insert((now, running));
        (self.successes, self.roots) = (self.successes + 1.0, self.roots + seconds.sqrt());
        let mut spans = [None; 3];
        if running >= GROWTH * then && self.successes >= FEWEST && now.at > began.at {
            let rate = now.since(began).rate();
            let latency = (self.roots / self.successes).powi(2);
            spans = [Some(Span { rate, latency }), self.spans[0], self.spans[1]];
        } else if running >= then / CHANGE {
            return false;
        }
        *self = Self { began: Some((now, running)), spans, ..Self::default() };
        spans[0].is_some()
    }

    /// Begins the current span anew, after a limit has disturbed it.
    pub(super) fn resume(&mut self) {
        *self = Self { spans: self.spans, ..Self::default() };
    }

    /// The requests that end in a second, if the last three spans are those of an overload.
    pub(super) fn stuck_rate(&self) -> Option<f64> {
        let [last, middle, first] = [self.spans[0]?, self.spans[1]?, self.spans[2]?];
        let is_slower =
            last.latency > CHANGE * middle.latency && middle.latency > CHANGE * first.latency;
        let is_level = last.rate < CHANGE * middle.rate.max(first.rate);
        (is_slower && is_level).then_some(last.rate)
    }
}
