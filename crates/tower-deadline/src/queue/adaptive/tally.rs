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

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Tally {
    pub(super) succeeded: f64,
    pub(super) cut: f64,
    pub(super) refused: f64,
    /// The seconds of those that succeeded or were cut short, and the square roots of those.
    pub(super) seconds: f64,
    roots: f64,
    /// The square roots for the successes alone.
    good_roots: f64,
}

impl Tally {
    pub(super) fn add(&mut self, outcome: Outcome, seconds: f64) {
        match outcome {
            Outcome::Succeeded => {
                (self.succeeded, self.good_roots) =
                    (self.succeeded + 1.0, self.good_roots + seconds.sqrt());
            }
            Outcome::CutShort => self.cut += 1.0,
            Outcome::Refused => return self.refused += 1.0,
            Outcome::Failed => return,
        }
        self.seconds += seconds;
        self.roots += seconds.sqrt();
    }

    /// Lets all that has been added count for `share` of what it did.
    pub(super) fn fade(&mut self, share: f64) {
        let Self { succeeded, cut, refused, seconds, roots, good_roots } = self;
        [succeeded, cut, refused, seconds, roots, good_roots]
            .into_iter()
            .for_each(|sum| *sum *= share);
    }

    pub(super) fn len(&self) -> f64 {
        self.succeeded + self.cut + self.refused
    }

    /// The share that was cut short or refused.
    pub(super) fn lost(&self) -> f64 {
        1.0 - self.succeeded / self.len().max(f64::MIN_POSITIVE)
    }

    /// The seconds of slot time that one success takes, losses included. It is infinite with no success.
    ///
    /// Latencies are averaged by their square roots, so that a few very slow requests do not decide it.
    pub(super) fn cost(&self) -> f64 {
        if self.succeeded == 0.0 {
            return f64::INFINITY;
        }
        self.latency() * self.turns() / self.succeeded
    }

    /// The typical seconds of a success. With none, it is not a number.
    pub(super) fn pace(&self) -> f64 {
        (self.good_roots / self.succeeded).powi(2)
    }

    /// The typical seconds of a request that was not refused.
    pub(super) fn latency(&self) -> f64 {
        (self.roots / (self.succeeded + self.cut)).powi(2).max(1e-6)
    }

    /// How many requests' worth of slot time was used.
    fn turns(&self) -> f64 {
        self.succeeded + self.cut + REST * self.refused
    }

    /// The standard error of [`cost`](Self::cost), as a share of it.
    pub(super) fn error(&self) -> f64 {
        let (turns, timed) = (self.turns(), self.succeeded + self.cut);
        let of_latency = 4.0 * (self.seconds / self.roots.powi(2) - 1.0 / timed);
        let of_losses = (self.cut + REST * REST * self.refused) / turns.powi(2)
            + self.succeeded * (1.0 / turns - 1.0 / self.succeeded).powi(2);
        // A term that is not a number had nothing to vary, and `max` drops it.
        (of_latency.max(0.0) + of_losses.max(0.0)).sqrt()
    }
}
