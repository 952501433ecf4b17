//! The states of one circuit.

use std::time::Duration;

use crate::{
    deadline::{Deadline, clock::Moment, error::Error, kind::ErrorKind},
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
    pub(super) unready_when_open: bool,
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
            unready_when_open: false,
        }
    }
}

#[derive(Clone, Copy, Debug)]
enum State {
    Closed,
    Open {
        until: Deadline,
    },
    HalfOpen {
        /// Probes under way, of this round.
        probing: u32,
        /// Those of them whose response has begun well.
        streaming: u32,
        passed: u32,
        /// When the probes under way stop holding their places.
        round_ends: Deadline,
        round: u32,
    },
}

#[derive(Clone, Copy, Debug, Default)]
struct Bucket {
    calls: u64,
    failures: u64,
}

/// The least time that a probe holds its place, however short `open_for` is.
const SHORTEST_ROUND: Duration = Duration::from_secs(1);

/// When a call was let through.
#[derive(Clone, Copy, Debug)]
pub(super) struct Permit {
    /// Changes with every change of state, so that a call from before it is not counted after it.
    epoch: u64,
    round: u32,
    pub(super) is_probe: bool,
}

/// What a call showed of the server, with the cause of a failure.
pub(super) struct Finding {
    pub(super) health: Health,
    pub(super) cause: Option<String>,
}

impl Finding {
    pub(super) fn of(health: Health) -> Self {
        Self { health, cause: None }
    }

    pub(super) fn failure(cause: String) -> Self {
        Self { health: Health::Bad, cause: Some(cause.chars().take(300).collect()) }
    }
}

#[derive(Debug)]
pub(super) struct Circuit {
    state: State,
    epoch: u64,
    /// Newest first.
    buckets: [Bucket; BUCKETS],
    bucket_ends: Deadline,
    in_flight: usize,
    last_used: Moment,
    site: Site,
    /// Why it last opened, and the latest failure.
    reason: String,
    cause: Option<String>,
    /// A caller that is waiting for readiness should look again.
    pub(super) changed: bool,
}

impl Circuit {
    pub(super) fn new(site: Site, now: Moment) -> Self {
        site.adjust(Metric::CircuitsClosed, 1.0);
        Self {
            state: State::Closed,
            epoch: 0,
            buckets: Default::default(),
            bucket_ends: Deadline::on(now),
            in_flight: 0,
            last_used: now,
            site,
            reason: String::new(),
            cause: None,
            changed: false,
        }
    }

    /// Lets a call through, which must then be [`record`](Self::record)ed.
    pub(super) fn admit(&mut self, settings: &Settings, now: Moment) -> Result<Permit, Error> {
        self.last_used = now;
        self.check(settings, now)?;
        let round_ends = Deadline::on(now).plus(settings.open_for.max(SHORTEST_ROUND));
        if let State::Open { .. } = self.state {
            self.enter(State::HalfOpen {
                probing: 0,
                streaming: 0,
                passed: 0,
                round_ends,
                round: 0,
            });
        }
        // A probe may be a long poll. Then others follow it, and a stream that has lasted has passed.
        if let State::HalfOpen { streaming, passed, round_ends: ends, round, .. } = self.state
            && ends.moment() <= now
        {
            let (passed, round) = (passed + streaming, round + 1);
            self.state = State::HalfOpen { probing: 0, streaming: 0, passed, round_ends, round };
            if passed >= settings.probes {
                self.enter(State::Closed);
            }
        }
        self.in_flight += 1;
        let mut permit = Permit { epoch: self.epoch, round: 0, is_probe: false };
        if let State::HalfOpen { probing, round, .. } = &mut self.state {
            *probing += 1;
            (permit.round, permit.is_probe) = (*round, true);
        }
        Ok(permit)
    }

    /// If calls are refused, the time at which that ends unless a probe ends first.
    pub(super) fn refuses_until(&self, settings: &Settings, now: Moment) -> Option<Deadline> {
        let until = match self.state {
            State::Open { until } => until,
            State::HalfOpen { probing, passed, round_ends, .. }
                if probing + passed >= settings.probes =>
            {
                round_ends
            }
            _ => return None,
        };
        (until.moment() > now).then_some(until)
    }

    /// The refusal that a call would get now.
    pub(super) fn check(&self, settings: &Settings, now: Moment) -> Result<(), Error> {
        let wait = match (self.refuses_until(settings, now), self.state) {
            (None, _) => return Ok(()),
            (Some(until), State::Open { .. }) => until.remaining_at(now),
            (Some(_), _) => Duration::ZERO,
        };
        let mut error = Error::raised(ErrorKind::CircuitOpen, self.site.name())
            .with_retry_after(wait)
            .with_note(self.reason.clone());
        if let Some(cause) = &self.cause {
            error = error.with_cause(cause.clone());
        }
        // A balancer chose this endpoint just before it opened, and would now choose another.
        Err(if settings.unready_when_open { error.unprocessed() } else { error })
    }

    /// A probe's response has begun well.
    pub(super) fn probe_answered(&mut self, permit: Permit) {
        if let State::HalfOpen { streaming, round, .. } = &mut self.state
            && (permit.epoch, permit.round) == (self.epoch, *round)
        {
            *streaming += 1;
        }
    }

    /// `was_streaming` says that [`probe_answered`](Self::probe_answered) was called for it.
    pub(super) fn record(
        &mut self,
        permit: Permit,
        (finding, was_streaming): (Finding, bool),
        settings: &Settings,
        now: Moment,
    ) {
        self.in_flight -= 1;
        if permit.epoch != self.epoch {
            return;
        }
        let health = finding.health;
        if health == Health::Bad {
            self.cause = finding.cause;
        }
        let reason = match (&mut self.state, health) {
            (State::HalfOpen { probing, streaming, passed, round, .. }, _) => {
                let is_current = permit.round == *round;
                *probing -= u32::from(is_current);
                *streaming -= u32::from(is_current && was_streaming);
                *passed += u32::from(health == Health::Good && (is_current || !was_streaming));
                self.changed = true;
                if *passed >= settings.probes {
                    self.enter(State::Closed);
                }
                (health == Health::Bad).then(|| "a probe failed".to_owned())
            }
            (State::Closed, Health::Good | Health::Bad) => self.count(health, settings, now),
            _ => None,
        };
        if let Some(reason) = reason {
            self.reason = reason;
            self.enter(State::Open { until: Deadline::on(now).plus(settings.open_for) });
        }
    }

    /// Adds a result to the window, and gives the counts if the failure rate is reached.
    fn count(&mut self, health: Health, settings: &Settings, now: Moment) -> Option<String> {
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
        let trips = calls >= settings.min_calls.into()
            && failures as f64 / calls as f64 >= settings.failure_rate;
        trips.then(|| format!("{failures} of {calls} calls failed"))
    }

    /// Whether forgetting this circuit would lose nothing that still matters.
    pub(super) fn is_idle(&self, settings: &Settings, now: Moment) -> bool {
        self.in_flight == 0
            && now.since(self.last_used) >= settings.window
            && self.refuses_until(settings, now).is_none()
    }

    fn enter(&mut self, state: State) {
        self.site.adjust(self.gauge(), -1.0);
        self.state = state;
        self.site.adjust(self.gauge(), 1.0);
        self.epoch += 1;
        self.changed = true;
        self.buckets = Default::default();
        match state {
            State::Open { .. } => {
                tracing::info!(layer = self.site.name(), cause = ?self.cause, "circuit is open: {}", self.reason)
            }
            _ => tracing::info!(layer = self.site.name(), "circuit is {}", self.describe().1),
        }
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
