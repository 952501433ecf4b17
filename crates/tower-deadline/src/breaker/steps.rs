//! A closed circuit's calls, counted in the steps by which its window slides.

use std::{collections::VecDeque, time::Duration};

use crate::deadline::{Deadline, clock::Moment};

/// The window has this many.
const STEPS: u64 = 10;

/// Which calls a count is of.
#[derive(Clone, Copy, Debug)]
pub(super) enum Attempts {
    All,
    First,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Tally {
    /// The successes and the failures that came in this step.
    pub(super) ended: [u64; 2],
    /// The same for the calls that were made in it, and those of them that are still under way.
    pub(super) made: [u64; 2],
    pub(super) under_way: u64,
    /// Those under way whose response has begun well.
    pub(super) streaming: u64,
}

impl Tally {
    fn plus(self, other: Self) -> Self {
        Self {
            ended: [0, 1].map(|it| self.ended[it] + other.ended[it]),
            made: [0, 1].map(|it| self.made[it] + other.made[it]),
            under_way: self.under_way + other.under_way,
            streaming: self.streaming + other.streaming,
        }
    }
}

/// Where a call is counted.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Place {
    step: u64,
    pub(super) is_first_attempt: bool,
}

#[derive(Debug, Default)]
pub(super) struct Steps {
    /// The steps in which something happened, newest first: each one's number, and its tallies by [`Attempts`].
    /// A call's result is judged beside those of the window before it, so those steps stay until it has ended.
    kept: VecDeque<(u64, [Tally; 2])>,
    /// The number of the current step, and when it ends.
    current: u64,
    ends: Option<Deadline>,
}

/// Counting.
impl Steps {
    pub(super) fn slide(&mut self, window: Duration, now: Moment) {
        let length = window / STEPS as u32;
        let ends = self.ends.get_or_insert(Deadline::on(now));
        if ends.moment() > now {
            return;
        }
        for _ in 0..STEPS {
            if ends.moment() <= now {
                (self.current, *ends) = (self.current + 1, ends.plus(length));
            }
        }
        if ends.moment() <= now {
            *ends = Deadline::on(now).plus(length);
        }
        let mut needed_by = self.current;
        self.kept.retain(|(step, [all, _])| {
            if all.under_way > 0 {
                needed_by = *step;
            }
            step + STEPS > needed_by
        });
        self.kept.push_front((self.current, Default::default()));
    }

    pub(super) fn begin(&mut self, is_first_attempt: bool) -> Place {
        let place = Place { step: self.current, is_first_attempt };
        self.change(place, |it| it.under_way += 1);
        place
    }

    /// A call's response has begun well.
    pub(super) fn answered(&mut self, place: Place) {
        self.change(place, |it| it.streaming += 1);
    }

    /// Counts out a call, which may have no result.
    pub(super) fn end(&mut self, place: Place, was_answered: bool, has_failed: Option<bool>) {
        let result = has_failed.map(usize::from);
        self.change(place, |it| {
            it.under_way -= 1;
            it.streaming -= u64::from(was_answered);
            result.into_iter().for_each(|result| it.made[result] += 1);
        });
        if let Some(result) = result {
            self.change(Place { step: self.current, ..place }, |it| it.ended[result] += 1);
        }
    }

    fn change(&mut self, place: Place, change: impl Fn(&mut Tally)) {
        let index = self.kept.partition_point(|(step, _)| *step > place.step);
        if let Some((_, tallies)) = self.kept.get_mut(index) {
            tallies[..=usize::from(place.is_first_attempt)].iter_mut().for_each(change);
        }
    }
}

/// Reading.
impl Steps {
    /// The whole window.
    pub(super) fn sum(&self, of: Attempts) -> Tally {
        self.windows(self.current, self.current, of)
    }

    /// The window as it was at `place`, with what has become of its calls.
    pub(super) fn up_to(&self, place: Place, of: Attempts) -> Tally {
        self.windows(place.step, place.step, of)
    }

    /// That window and all the steps after it.
    pub(super) fn onward(&self, place: Place, of: Attempts) -> Tally {
        self.windows(place.step, self.current, of)
    }

    /// The sum of the newest step, of the newest two, and so on for those of the window that are after `place`.
    pub(super) fn since(&self, place: Place, of: Attempts) -> impl Iterator<Item = Tally> {
        let first = place.step.max(self.current.saturating_sub(STEPS));
        let steps = self.kept.iter().take_while(move |(step, _)| *step > first);
        steps.scan(Tally::default(), move |sum, (_, tallies)| {
            *sum = sum.plus(tallies[of as usize]);
            Some(*sum)
        })
    }

    /// The sum of all that is in the windows that end with the steps `first` to `last`.
    fn windows(&self, first: u64, last: u64, of: Attempts) -> Tally {
        let steps = self.kept.range(self.kept.partition_point(|(step, _)| *step > last)..);
        let steps = steps.take_while(|(step, _)| step + STEPS > first);
        steps.fold(Tally::default(), |sum, (_, tallies)| sum.plus(tallies[of as usize]))
    }
}
