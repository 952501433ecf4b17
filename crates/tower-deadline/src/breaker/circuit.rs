//! The states of one circuit.

use std::time::Duration;

use crate::{
    deadline::{Deadline, clock::Moment},
    policy::classify::Health,
    telemetry::{metric::Metric, site::Site},
};

/// The window slides in this many steps.
const BUCKETS: usize = 10;

#[derive(Clone, Copy, Debug)]
pub(super) struct Settings {
    pub(super) failure_rate: f64,
    pub(super) min_calls: u32,
    pub(super) window: Duration,
    pub(super) open_for: Duration,
    pub(super) probes: u32,
    pub(super) max_circuits: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            failure_rate: 0.5,
            min_calls: 20,
            window: Duration::from_secs(10),
            open_for: Duration::from_secs(5),
            probes: 1,
            max_circuits: 1000,
        }
    }
}

#[derive(Clone, Copy, Debug)]
enum State {
    Closed,
    Open { until: Deadline },
    HalfOpen { probing: u32, passed: u32 },
}

#[derive(Clone, Copy, Debug, Default)]
struct Bucket {
    calls: u64,
    failures: u64,
}

/// Changes with every change of state, so that a call from before it is not counted after it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Epoch(u64);

#[derive(Debug)]
pub(super) struct Circuit {
    state: State,
    epoch: Epoch,
    /// Newest first.
    buckets: [Bucket; BUCKETS],
    bucket_ends: Deadline,
    in_flight: usize,
    last_used: Moment,
    site: Site,
}

impl Circuit {
    pub(super) fn new(site: Site, now: Moment) -> Self {
        site.adjust(Metric::CircuitsClosed, 1.0);
        Self {
            state: State::Closed,
            epoch: Epoch(0),
            buckets: Default::default(),
            bucket_ends: Deadline::on(now),
            in_flight: 0,
            last_used: now,
            site,
        }
    }

    /// Lets a call through, which must then be [`record`](Self::record)ed, or gives the time until
    /// the circuit is half-open.
    pub(super) fn admit(&mut self, settings: &Settings, now: Moment) -> Result<Epoch, Duration> {
        self.last_used = now;
        if let Some(wait) = self.refusal(settings, now) {
            return Err(wait);
        }
        match &mut self.state {
            State::Closed => {}
            State::Open { .. } => self.enter(State::HalfOpen { probing: 1, passed: 0 }),
            State::HalfOpen { probing, .. } => *probing += 1,
        }
        self.in_flight += 1;
        Ok(self.epoch)
    }

    pub(super) fn refusal(&self, settings: &Settings, now: Moment) -> Option<Duration> {
        match self.state {
            State::Open { until } if until.moment() > now => Some(until.remaining_at(now)),
            State::HalfOpen { probing, passed } if probing + passed >= settings.probes => {
                Some(Duration::ZERO)
            }
            _ => None,
        }
    }

    pub(super) fn record(
        &mut self,
        epoch: Epoch,
        health: Health,
        settings: &Settings,
        now: Moment,
    ) {
        self.in_flight -= 1;
        if epoch != self.epoch {
            return;
        }
        let trips = match (&mut self.state, health) {
            (State::HalfOpen { probing, passed }, _) => {
                *probing -= 1;
                *passed += u32::from(health == Health::Good);
                if *passed >= settings.probes {
                    self.enter(State::Closed);
                }
                health == Health::Bad
            }
            (State::Closed, Health::Good | Health::Bad) => self.count(health, settings, now),
            _ => false,
        };
        if trips {
            let until = Deadline::on(now).plus(settings.open_for);
            self.enter(State::Open { until });
        }
    }

    /// Adds a result to the window, and says whether the failure rate is reached.
    fn count(&mut self, health: Health, settings: &Settings, now: Moment) -> bool {
        let step = settings.window / BUCKETS as u32;
        for _ in 0..BUCKETS {
            if self.bucket_ends.moment() > now {
                break;
            }
            self.buckets.rotate_right(1);
            self.buckets[0] = Bucket::default();
            self.bucket_ends = self.bucket_ends.plus(step);
        }
        if self.bucket_ends.moment() <= now {
            self.bucket_ends = Deadline::on(now).plus(step);
        }
        self.buckets[0].calls += 1;
        self.buckets[0].failures += u64::from(health == Health::Bad);
        let calls: u64 = self.buckets.iter().map(|it| it.calls).sum();
        let failures: u64 = self.buckets.iter().map(|it| it.failures).sum();
        calls >= settings.min_calls.into()
            && failures as f64 / calls as f64 >= settings.failure_rate
    }

    /// Whether forgetting this circuit would lose nothing that still matters.
    pub(super) fn is_idle(&self, settings: &Settings, now: Moment) -> bool {
        self.in_flight == 0
            && now.since(self.last_used) >= settings.window
            && self.refusal(settings, now).is_none()
    }

    fn enter(&mut self, state: State) {
        self.site.adjust(self.gauge(), -1.0);
        self.state = state;
        self.site.adjust(self.gauge(), 1.0);
        self.epoch.0 += 1;
        self.buckets = Default::default();
        tracing::info!(layer = self.site.name(), "circuit is {}", self.describe().1);
    }

    fn gauge(&self) -> Metric {
        self.describe().0
    }

    fn describe(&self) -> (Metric, &'static str) {
        match self.state {
            State::Closed => (Metric::CircuitsClosed, "closed"),
            State::Open { .. } => (Metric::CircuitsOpen, "open"),
            State::HalfOpen { .. } => (Metric::CircuitsHalfOpen, "half-open"),
        }
    }
}

impl Drop for Circuit {
    fn drop(&mut self) {
        self.site.adjust(self.gauge(), -1.0);
    }
}
