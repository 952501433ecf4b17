//! The states of one circuit.

use std::time::Duration;

use super::{
    doubt::Doubt,
    handle::CircuitState,
    pace::Pace,
    probes::Probes,
    settings::Settings,
    window::{Ticket, Trip, Window},
};
use crate::{
    deadline::{Deadline, clock::Moment, error::Error, kind::ErrorKind},
    policy::classify::Health,
    telemetry::{metric::Metric, site::Site},
};

/// The longest that an open circuit is ready in order to [clear a line](State::Open::clears_until).
const CLEARING: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug)]
enum State {
    Closed,
    Open {
        since: Moment,
        /// The probe that failed had waited, so no endpoint is ready and more calls wait behind it. Until then,
        /// or until one comes that has not waited, the service is ready so that they are refused.
        clears_until: Option<Moment>,
    },
    HalfOpen,
    Forced(CircuitState),
}

impl State {
    fn is_outage(self) -> bool {
        matches!(self, Self::Open { .. } | Self::HalfOpen)
    }
}

/// A call at a circuit.
pub(super) struct Arrival<'a> {
    pub(super) at: Moment,
    pub(super) left: Option<Duration>,
    pub(super) destination: Option<(&'a str, Option<u16>)>,
    pub(super) is_resent: bool,
    pub(super) is_first_attempt: bool,
}

/// When a call was let through.
#[derive(Clone, Copy, Debug)]
pub(super) struct Permit {
    /// Changes with the state, except within an outage. A call from before a change is not counted after it.
    epoch: u64,
    /// For a probe, the rounds in which it began, and in which its response began well.
    round: u64,
    streamed_in: Option<u64>,
    ticket: Ticket,
    pub(super) is_probe: bool,
    pub(super) at: Moment,
    left: Option<Duration>,
}

/// What a call showed of the server, with the cause of a failure.
pub(super) struct Finding {
    pub(super) health: Health,
    pub(super) cause: Option<String>,
    pub(super) is_timeout: bool,
}

impl Finding {
    pub(super) fn of(health: Health) -> Self {
        Self { health, cause: None, is_timeout: false }
    }

    pub(super) fn failure(cause: String) -> Self {
        Self { cause: Some(cause.chars().take(300).collect()), ..Self::of(Health::Bad) }
    }
}

/// Whoever waits for readiness should look again. There may also be new states to tell of, each with the
/// reason for opening.
#[derive(Debug, Default)]
pub(super) struct News {
    pub(super) layer: &'static str,
    pub(super) destination: Option<String>,
    pub(super) cause: Option<String>,
    pub(super) states: Vec<(CircuitState, Option<String>)>,
}

/// Where a circuit's calls have gone.
#[derive(Debug)]
enum Destination {
    Unused,
    One(String, Option<u16>),
    Unknown,
}

#[derive(Debug)]
pub(super) struct Circuit {
    state: State,
    epoch: u64,
    window: Window,
    probes: Probes,
    pace: Pace,
    /// From a [`Trip`] that may be a blip, until a success finds or leaves the circuit closed.
    doubt: Option<Doubt>,
    in_flight: usize,
    last_used: Moment,
    site: Site,
    destination: Destination,
    /// Why it last opened, and the latest failure.
    reason: String,
    cause: Option<String>,
    pub(super) news: Option<Box<News>>,
}

/// The calls.
impl Circuit {
    pub(super) fn new(site: Site, now: Moment) -> Self {
        site.adjust(Metric::CircuitsClosed, 1.0);
        Self {
            state: State::Closed,
            epoch: 0,
            window: Window::default(),
            probes: Probes::new(now),
            pace: Pace::default(),
            doubt: None,
            in_flight: 0,
            last_used: now,
            site,
            destination: Destination::Unused,
            reason: String::new(),
            cause: None,
            news: None,
        }
    }

    /// Lets a call through, which must then be [`record`](Self::record)ed.
    pub(super) fn admit(
        &mut self,
        arrival: &Arrival<'_>,
        settings: &Settings,
    ) -> Result<Permit, Error> {
        let Arrival { at: now, left, destination, is_resent, is_first_attempt } = *arrival;
        self.last_used = now;
        match (&self.destination, destination) {
            (Destination::One(host, port), Some(to)) if (&**host, *port) == to => {}
            (Destination::Unused, Some((host, port))) => {
                self.destination = Destination::One(host.to_owned(), port)
            }
            _ => self.destination = Destination::Unknown,
        }
        if let State::Open { clears_until, .. } = &mut self.state {
            clears_until.take_if(|_| is_resent || !self.pace.is_stale(left));
        }
        self.check(settings, now)?;
        if let State::Open { .. } = self.state {
            self.pace.probe_due(self.refusal_ends(settings, now).map_or(now, Deadline::moment));
            self.probes.resume(now);
            self.enter(State::HalfOpen);
        }
        if self.state.is_outage() && self.advance_probes(settings, now) {
            self.enter(State::Closed);
        }
        let mut permit = Permit {
            epoch: self.epoch,
            round: 0,
            streamed_in: None,
            ticket: Ticket::default(),
            is_probe: false,
            at: now,
            left,
        };
        if self.state.is_outage() {
            if !self.pace.suffices(left, now) {
                return Err(self.refusal(Duration::ZERO, settings));
            }
            (permit.round, permit.is_probe) = (self.probes.begin(), true);
        } else {
            self.pace.admitted(left);
        }
        if let State::Closed = self.state {
            permit.ticket = self.window.begin(is_first_attempt, settings, now);
        }
        self.in_flight += 1;
        Ok(permit)
    }

    /// Says whether the circuit is to close. After a doubtful opening, there is no waiting for a success that is
    /// slower than the failures were. If calls are usually quick, the probe may be hanging, and another is sent.
    fn advance_probes(&mut self, settings: &Settings, now: Moment) -> bool {
        let patience = self.patience(settings);
        patience.is_some_and(|it| self.pace.may_take(it) && self.probes.have_lasted(it, now))
            || self.probes.advance(patience, settings, now)
    }

    fn patience(&self, settings: &Settings) -> Option<Duration> {
        self.doubt.map(Doubt::patience).filter(|it| *it < settings.open_for)
    }

    /// If calls are refused, the time at which that ends unless a probe ends first.
    fn refuses_until(&self, settings: &Settings, now: Moment) -> Option<Deadline> {
        self.refusal_ends(settings, now).filter(|until| until.moment() > now)
    }

    /// The same, even if that time has passed.
    fn refusal_ends(&self, settings: &Settings, now: Moment) -> Option<Deadline> {
        match self.state {
            State::Open { since, .. } => {
                let lasted = self.doubt.map_or(Duration::MAX, |it| it.lasted(since));
                Some(Deadline::on(since).plus(lasted.min(settings.open_for)))
            }
            State::HalfOpen => self.probes.full_until(self.patience(settings), settings),
            State::Forced(CircuitState::ForcedOpen) => Some(Deadline::on(now).plus(Duration::MAX)),
            State::Closed | State::Forced(_) => None,
        }
    }

    /// The same for a service that is not ready meanwhile.
    pub(super) fn is_unready_until(&self, settings: &Settings, now: Moment) -> Option<Deadline> {
        let is_clearing =
            matches!(self.state, State::Open { clears_until, .. } if clears_until > Some(now));
        self.refuses_until(settings, now).filter(|_| !is_clearing)
    }

    /// The refusal that a call would get now.
    pub(super) fn check(&self, settings: &Settings, now: Moment) -> Result<(), Error> {
        let wait = match (self.refuses_until(settings, now), self.state) {
            (None, _) => return Ok(()),
            (Some(until), State::Open { .. }) => until.remaining_at(now),
            (Some(_), State::Forced(_)) => settings.open_for,
            (Some(_), _) => Duration::ZERO,
        };
        Err(self.refusal(wait, settings))
    }

    fn refusal(&self, wait: Duration, settings: &Settings) -> Error {
        let mut error = Error::raised(ErrorKind::CircuitOpen, self.site.name())
            .with_retry_after(wait)
            .with_note(self.reason.clone());
        if let Some(cause) = &self.cause {
            error = error.with_cause(cause.clone());
        }
        // A balancer that chose this endpoint may now choose another.
        if settings.unready_when_open { error.unprocessed() } else { error }
    }

    /// A call's response has begun well.
    pub(super) fn answered(&mut self, permit: &mut Permit, now: Moment) {
        match self.state {
            _ if permit.epoch != self.epoch => {}
            State::Closed => self.window.answered(&mut permit.ticket),
            State::Forced(_) => {}
            _ => permit.streamed_in = Some(self.probes.answered(permit.round, now)),
        }
    }

    pub(super) fn record(
        &mut self,
        permit: Permit,
        Finding { health, cause, is_timeout }: Finding,
        settings: &Settings,
        now: Moment,
    ) {
        self.in_flight -= 1;
        if permit.epoch != self.epoch {
            return;
        }
        let took = now.since(permit.at);
        match (health, permit.left) {
            (Health::Good, _) => self.pace.succeeded(took),
            (Health::Bad, _) => self.cause = cause,
            (Health::Unknown, Some(had)) if permit.is_probe && took >= had / 2 => {
                self.pace.ran_out(had)
            }
            (Health::Unknown, _) => {}
        }
        match self.state {
            State::Closed => self.call_ended(permit, health, is_timeout, settings, now),
            State::Forced(_) => {}
            _ => self.probe_ended(permit, health, settings, now),
        }
        self.doubt.take_if(|_| health == Health::Good && !self.state.is_outage());
    }

    fn call_ended(
        &mut self,
        Permit { ticket, at, .. }: Permit,
        health: Health,
        is_timeout: bool,
        settings: &Settings,
        now: Moment,
    ) {
        if health == Health::Bad && (is_timeout || !self.pace.may_take(now.since(at) / 2)) {
            self.window.failed_slowly(ticket);
        }
        if let Some(Trip { reason, doubtful_since }) =
            self.window.end((ticket, at), health, settings, now)
        {
            let began = |since| self.doubt.map_or(since, |it| it.joined(since, settings.open_for));
            self.doubt = doubtful_since.map(|it| Doubt::new(began(it), at, now));
            self.open(reason, State::Open { since: now, clears_until: None }, now);
        }
    }

    fn probe_ended(
        &mut self,
        Permit { round, streamed_in, at, left, .. }: Permit,
        health: Health,
        settings: &Settings,
        now: Moment,
    ) {
        let closes = self.probes.end((round, streamed_in), health, settings, now);
        if health != Health::Bad {
            self.news.get_or_insert_default();
            self.pace.probe_due(now);
            if closes {
                self.enter(State::Closed);
            }
        } else if self.probes.is_recent(round) {
            // A probe that hung tells of the time when it began, and must not put off the next by as long again.
            let since = now.min(at.plus(settings.open_for / 2));
            let clears_until = self.pace.is_stale(left).then(|| now.plus(CLEARING));
            self.doubt = self.doubt.map(|it| Doubt::new(it.since, at, now));
            self.open("a probe failed".to_owned(), State::Open { since, clears_until }, now);
        }
    }

    /// Whether forgetting this circuit would lose nothing that still matters.
    pub(super) fn is_idle(&self, settings: &Settings, now: Moment) -> bool {
        self.in_flight == 0
            && now.since(self.last_used) >= settings.window
            && self.refuses_until(settings, now).is_none()
            && !self.is_forced()
    }
}

/// The states.
impl Circuit {
    pub(super) fn state(&self) -> CircuitState {
        match self.state {
            State::Closed => CircuitState::Closed,
            State::Open { .. } => CircuitState::Open,
            State::HalfOpen => CircuitState::HalfOpen,
            State::Forced(state) => state,
        }
    }

    pub(super) fn is_forced(&self) -> bool {
        matches!(self.state, State::Forced(_))
    }

    pub(super) fn force(&mut self, state: CircuitState) {
        if self.state() != state {
            (self.reason, self.cause) = ("it was forced open".to_owned(), None);
            self.enter(State::Forced(state));
        }
    }

    pub(super) fn release(&mut self) {
        if self.is_forced() {
            self.enter(State::Closed);
        }
    }

    fn open(&mut self, reason: String, state: State, now: Moment) {
        self.reason = reason;
        self.probes.restart(now);
        self.pace.opened();
        self.enter(state);
    }

    fn enter(&mut self, state: State) {
        self.site.adjust(self.gauge(), -1.0);
        self.epoch += u64::from(!(self.state.is_outage() && state.is_outage()));
        self.state = state;
        self.window.clear();
        self.site.adjust(self.gauge(), 1.0);
        let entered =
            (self.state(), matches!(state, State::Open { .. }).then(|| self.reason.clone()));
        let news = self.news.get_or_insert_default();
        news.states.push(entered);
        (news.layer, news.cause) = (self.site.name(), self.cause.clone());
        news.destination = match &self.destination {
            Destination::One(host, Some(port)) => Some(format!("{host:.200}:{port}")),
            Destination::One(host, None) => Some(format!("{host:.200}")),
            Destination::Unused | Destination::Unknown => None,
        };
    }

    fn gauge(&self) -> Metric {
        match self.state() {
            CircuitState::Closed | CircuitState::ForcedClosed => Metric::CircuitsClosed,
            CircuitState::Open | CircuitState::ForcedOpen => Metric::CircuitsOpen,
            CircuitState::HalfOpen => Metric::CircuitsHalfOpen,
        }
    }
}

impl Drop for Circuit {
    fn drop(&mut self) {
        self.site.adjust(self.gauge(), -1.0);
    }
}
