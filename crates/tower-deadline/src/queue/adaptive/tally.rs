//! Sums over requests, and what they say about the cost of a success.

/// A refusal comes at once, so its slot would go on to get the whole backlog refused. That slot rests
/// for this many times as long as a request takes, and the refusal costs that much.
pub(super) const REST: f64 = 6.0;

/// How a request that had a slot ended.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Outcome {
    Succeeded,
    /// It ran out of time, or its caller left.
    CutShort,
    /// The service said that it has too much to do.
    Refused,
    /// It failed in a way that says nothing about load.
    Failed,
}

/// How many requests there were, and the sums of their seconds, of the roots and of the squares.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Times {
    pub(super) count: f64,
    pub(super) seconds: f64,
    roots: f64,
    squares: f64,
}

/// Zero if there is nothing to divide.
pub(super) fn ratio(part: f64, whole: f64) -> f64 {
    part / whole.max(f64::MIN_POSITIVE)
}

impl Times {
    pub(super) fn add(&mut self, seconds: f64) {
        self.count += 1.0;
        self.seconds += seconds;
        self.roots += seconds.sqrt();
        self.squares += seconds * seconds;
    }

    /// Lets all that has been added count for `share` of what it did.
    pub(super) fn fade(&mut self, share: f64) {
        let Self { count, seconds, roots, squares } = self;
        [count, seconds, roots, squares].into_iter().for_each(|sum| *sum *= share);
    }

    /// An average of the seconds that a few slow requests do not decide.
    pub(super) fn typical(&self) -> f64 {
        ratio(self.roots, self.count).powi(2)
    }

    /// An average in which a slow request counts for more than a quick one, as it does for load.
    pub(super) fn usual(&self) -> f64 {
        ratio(self.squares, self.seconds)
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Tally {
    pub(super) good: Times,
    pub(super) cut: Times,
    pub(super) refused: f64,
}

impl Tally {
    pub(super) fn add(&mut self, outcome: Outcome, seconds: f64) {
        match outcome {
            Outcome::Succeeded => self.good.add(seconds),
            Outcome::CutShort => self.cut.add(seconds),
            Outcome::Refused => self.refused += 1.0,
            Outcome::Failed => {}
        }
    }

    pub(super) fn fade(&mut self, share: f64) {
        self.good.fade(share);
        self.cut.fade(share);
        self.refused *= share;
    }

    pub(super) fn len(&self) -> f64 {
        self.ran() + self.refused
    }

    /// How many were not refused, and their seconds.
    pub(super) fn ran(&self) -> f64 {
        self.good.count + self.cut.count
    }

    pub(super) fn seconds(&self) -> f64 {
        self.good.seconds + self.cut.seconds
    }

    pub(super) fn mean(&self) -> f64 {
        ratio(self.seconds(), self.ran()).max(1e-6)
    }

    pub(super) fn typical(&self) -> f64 {
        ratio(self.good.roots + self.cut.roots, self.ran()).powi(2).max(1e-6)
    }

    /// The share of the requests that was cut short or refused.
    pub(super) fn lost(&self) -> f64 {
        ratio(self.cut.count + self.refused, self.len())
    }

    /// The share of the time that went to requests that were cut short.
    pub(super) fn waste(&self) -> f64 {
        ratio(self.cut.seconds, self.seconds())
    }

    /// The seconds of slot time that one success takes, losses included. It is infinite with no success.
    pub(super) fn cost(&self) -> f64 {
        match self.good.count {
            0.0 => f64::INFINITY,
            successes => self.typical() * self.turns() / successes,
        }
    }

    /// How many requests' worth of slot time was used.
    fn turns(&self) -> f64 {
        self.ran() + REST * self.refused
    }

    /// The standard error of [`cost`](Self::cost), as a share of it.
    pub(super) fn error(&self) -> f64 {
        let (turns, good, roots) =
            (self.turns(), self.good.count, self.good.roots + self.cut.roots);
        let of_latency = 4.0 * (self.seconds() / roots.powi(2) - 1.0 / self.ran());
        let of_losses = (self.cut.count + REST * REST * self.refused) / turns.powi(2)
            + good * (1.0 / turns - 1.0 / good).powi(2);
        // A term that is not a number had nothing to vary, and `max` drops it.
        (of_latency.max(0.0) + of_losses.max(0.0)).sqrt()
    }
}
