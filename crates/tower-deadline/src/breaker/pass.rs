//! One call's passage through a circuit.

use std::{
    mem,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use http::{HeaderMap, StatusCode};

use super::{
    circuit::{Finding, Permit},
    circuits::{Circuits, Key},
    settings::Settings,
};
use crate::{
    context::{
        limit::Limit,
        observer::{Ending, Observer},
    },
    deadline::{
        Deadline,
        clock::Moment,
        error::Error,
        kind::ErrorKind,
        sources::{BoxError, describe},
    },
    kit::notes::Upload,
    policy::classify::Health,
    util::sync::Mutex,
    wire::{
        protocol::{self, Protocol},
        transport::Transport,
    },
};

/// A call that a circuit has let through. However the call ends, its result is recorded once.
///
/// The breaker's future holds it until the response head, and a sender below, if there is one, until
/// the end of the body.
pub(super) struct Pass {
    circuits: Arc<Circuits>,
    settings: Arc<Settings>,
    key: Key,
    permit: Permit,
    sight: Sight,
    state: Mutex<State>,
}

/// What a breaker can see of the way to the server.
pub(super) struct Sight {
    pub(super) upload: UploadSight,
    /// A sender has passed on some request of this service, so it would tell of this one.
    pub(super) has_sender: Arc<AtomicBool>,
    /// The request is a free resend of one that could not be delivered.
    pub(super) is_resent: bool,
    /// The client's own limit on the whole call, if that is the deadline.
    pub(super) total: Option<Limit>,
}

/// What is known of the request's body.
pub(super) enum UploadSight {
    /// There is none that could be slow.
    Whole,
    Watched(Upload),
    /// It may be a stream, and no layer is watching it.
    Unseen,
}

#[derive(Default)]
struct State {
    head: Option<Finding>,
    body: Option<Finding>,
    sent: Option<Moment>,
    /// The permit as it is once the response has begun well.
    answered: Option<Permit>,
    /// The head was gRPC's and had no status, so the trailers must have one.
    owes_status: bool,
    is_recorded: bool,
}

impl Pass {
    pub(super) fn new(
        circuits: Arc<Circuits>,
        settings: Arc<Settings>,
        (key, permit): (Key, Permit),
        sight: Sight,
    ) -> Arc<Self> {
        Arc::new(Self { circuits, settings, key, permit, sight, state: Mutex::default() })
    }

    /// Takes the verdict on the response head, or on the error in its place.
    pub(super) fn answered(
        &self,
        health: Health,
        result: Result<Option<(StatusCode, &HeaderMap)>, &BoxError>,
    ) {
        let finding = match (health, result) {
            (Health::Bad, Err(error)) => self.judge(error),
            (Health::Bad, Ok(Some((status, headers)))) => Finding::failure(
                grpc_failure(headers).unwrap_or_else(|| format!("HTTP status {}", status.as_u16())),
            ),
            (_, Err(error)) if self.has_used_up_the_call(error) => Finding {
                is_timeout: true,
                ..Finding::failure("no answer within `total_timeout`".to_owned())
            },
            _ => Finding::of(health),
        };
        // Only a call whose body is being watched goes on from here.
        let mut answered = None;
        if health == Health::Good && self.is_streaming() {
            let permit = answered.insert(self.permit);
            self.circuits.update(self.key, &self.settings, |it| it.answered(permit, Moment::now()));
        }
        self.note(|state| (state.head, state.answered) = (Some(finding), answered));
    }

    fn is_streaming(&self) -> bool {
        let state = self.state.lock();
        state.sent.is_some() && state.body.is_none()
    }

    /// A failure, unless the caller and not the server may have caused `error`.
    fn judge(&self, error: &BoxError) -> Finding {
        // A failure that arrives with the caller's deadline is most likely its echo.
        let is_echo =
            Error::find(error).is_none() && Deadline::current().is_some_and(Deadline::is_expired);
        let is_timeout = ErrorKind::of(&**error) == Some(ErrorKind::Timeout);
        let is_undelivered =
            || matches!(Transport::of(&**error), Some(Transport::Unprocessed { .. }));
        let is_excused = is_echo
            || (is_timeout && (self.may_be_held_up() || self.was_kept_waiting()))
            || (self.sight.is_resent && !self.permit.is_probe && is_undelivered());
        if is_excused {
            return Finding::of(Health::Unknown);
        }
        Finding { is_timeout, ..Finding::failure(describe(&**error)) }
    }

    /// Whether `error` ends the whole call's limit, nine tenths of which this attempt spent at the server.
    fn has_used_up_the_call(&self, error: &BoxError) -> bool {
        let (Some(total), Some(sent)) = (self.sight.total, self.state.lock().sent) else {
            return false;
        };
        total.find_in(&**error).is_some_and(|it| !it.is_unpolled())
            && Moment::now().since(sent) / 9 >= sent.since(total.since)
            && !self.may_be_held_up()
    }

    /// Whether the request spent most of its time in this process, as in a queue or a rate limit.
    fn was_kept_waiting(&self) -> bool {
        match self.state.lock().sent {
            Some(sent) => sent.since(self.permit.at) > Moment::now().since(sent),
            None => self.sight.has_sender.load(Relaxed),
        }
    }

    /// Whether a slow upload kept the server waiting, or nobody can tell.
    fn may_be_held_up(&self) -> bool {
        matches!(self.sight.upload, UploadSight::Unseen) || self.is_held_up()
    }

    fn is_held_up(&self) -> bool {
        matches!(&self.sight.upload, UploadSight::Watched(upload) if upload.held_up(self.permit.at))
    }

    /// Records the call as soon as its outcome is certain.
    fn note(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.state.lock();
        change(&mut state);
        let is_certain = state
            .head
            .as_ref()
            .is_some_and(|head| head.health != Health::Good || state.body.is_some());
        if is_certain {
            self.record(&mut state);
        }
    }

    fn record(&self, state: &mut State) {
        if mem::replace(&mut state.is_recorded, true) {
            return;
        }
        let finding = match (state.head.take(), state.body.take()) {
            (Some(head), Some(body)) if head.health == Health::Good => body,
            (head, _) => head.unwrap_or(Finding::of(Health::Unknown)),
        };
        let now = Moment::now();
        self.circuits.update(self.key, &self.settings, |it| {
            it.record(state.answered.unwrap_or(self.permit), finding, &self.settings, now)
        });
    }
}

fn grpc_failure(headers: &HeaderMap) -> Option<String> {
    protocol::grpc_status(headers).map(|code| format!("gRPC status {code}"))
}

impl Observer for Pass {
    fn sent(&self) {
        self.state.lock().sent.get_or_insert_with(Moment::now);
        if !self.sight.has_sender.load(Relaxed) {
            self.sight.has_sender.store(true, Relaxed);
        }
    }

    fn head(&self, _: StatusCode, headers: &HeaderMap) -> bool {
        let mut state = self.state.lock();
        state.body = None;
        state.owes_status =
            Protocol::of(headers) == Protocol::Grpc && protocol::grpc_status(headers).is_none();
        true
    }

    fn ended(&self, ending: Ending<'_>) {
        let lacks_status = matches!(ending, Ending::Complete(trailers)
            if self.state.lock().owes_status && trailers.and_then(protocol::grpc_status).is_none());
        let health = if lacks_status { Health::Bad } else { Health::of_ending(ending) };
        let finding = match (health, ending) {
            (_, Ending::Stalled(_)) if self.is_held_up() || self.was_kept_waiting() => {
                Finding::of(Health::Unknown)
            }
            // So old a stream says nothing of new calls, and the many like it that go on are not counted either.
            (Health::Bad, Ending::Failed(_) | Ending::Complete(_))
                if Moment::now().since(self.permit.at) >= self.settings.window =>
            {
                Finding::of(Health::Unknown)
            }
            _ if lacks_status => {
                Finding::failure("a gRPC response ended with no status".to_owned())
            }
            (Health::Bad, Ending::Stalled(error) | Ending::Failed(error)) => {
                Finding::failure(describe(&**error))
            }
            (health, Ending::Complete(Some(trailers))) if health == Health::Bad => {
                Finding { cause: grpc_failure(trailers), ..Finding::of(health) }
            }
            (health, _) => Finding::of(health),
        };
        self.note(|state| state.body = Some(finding));
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        self.record(&mut self.state.lock());
    }
}
