//! One request's use of a slot, from which the queue learns.

use std::{sync::Arc, time::Duration};

use http::{HeaderMap, StatusCode};

use super::{
    adaptive::{Outcome, Sample},
    flows::SHARED,
    gate::{Arrival, Claim, Gate},
    line::Class,
    place::Slot,
};
use crate::{
    context::observer::{self, Ending, Observer},
    deadline::{clock::Moment, kind::ErrorKind, sources::BoxError},
    policy::classify::Health,
    util::sync::Mutex,
    wire::protocol::{self, code},
};

/// It is recorded when dropped: with the request's future, or later by a receiver or a sender that
/// has been asked to observe the response.
pub(super) struct Usage {
    gate: Arc<Gate>,
    arrival: Arrival,
    started: Moment,
    claim: Claim,
    progress: Mutex<Progress>,
}

struct Progress {
    /// A receiver is going to answer the request, and no sender has taken it.
    is_server: bool,
    /// With none, the request was dropped.
    outcome: Option<Outcome>,
    /// When the slot was given back, if that was before the outcome was known.
    ended: Option<Moment>,
    /// With `hold_for_body`.
    slot: Option<Slot>,
}

impl Usage {
    pub(super) fn start(slot: &Slot, arrival: Arrival, is_server: bool, now: Moment) -> Arc<Self> {
        let (gate, claim) = (slot.gate.clone(), slot.claim);
        let progress = Mutex::new(Progress { is_server, outcome: None, ended: None, slot: None });
        Arc::new(Self { gate, arrival, started: now, claim, progress })
    }

    /// Keeps `slot` until the response body has ended.
    pub(super) fn hold(&self, slot: Slot) {
        self.progress.lock().slot = Some(slot);
    }

    pub(super) fn offer(self: Arc<Self>) {
        if self.progress.lock().is_server {
            observer::offer(&self.gate, Some(self.clone()));
        }
    }

    /// The inner future has resolved, with this error if any. A sender has already shown the response.
    pub(super) fn resolved(&self, error: Option<&BoxError>) {
        let (now, mut progress) = (Moment::now(), self.progress.lock());
        // An answer that comes with the deadline is how a handler says that it was cut short.
        let is_late = self.arrival.deadline.is_some_and(|deadline| deadline.moment() <= now);
        progress.outcome = Some(match error {
            Some(error) => progress.outcome_of_error(error),
            None if is_late => Outcome::CutShort,
            None => progress.outcome.unwrap_or(Outcome::Succeeded),
        });
        progress.ended = progress.slot.is_none().then_some(now);
    }
}

impl Progress {
    fn outcome_of_error(&self, error: &BoxError) -> Outcome {
        match ErrorKind::of(&**error) {
            Some(ErrorKind::DeadlineExceeded | ErrorKind::Timeout) => Outcome::CutShort,
            Some(ErrorKind::Overloaded) => Outcome::Refused,
            Some(_) => Outcome::Failed,
            None => protocol::grpc_status_in(&**error)
                .map_or(Outcome::Failed, |it| self.outcome_of_code(it)),
        }
    }

    /// On a server, 429 and its gRPC twin are about one caller's quota, and not about load.
    fn outcome_of_code(&self, code: u8) -> Outcome {
        match code {
            code::UNAVAILABLE => Outcome::Refused,
            code::RESOURCE_EXHAUSTED if !self.is_server => Outcome::Refused,
            _ if Health::of_grpc(code) == Health::Good => Outcome::Succeeded,
            _ => Outcome::Failed,
        }
    }
}

impl Observer for Usage {
    fn sent(&self) {
        self.progress.lock().is_server = false;
    }

    fn head(&self, status: StatusCode, headers: &HeaderMap) -> bool {
        let mut progress = self.progress.lock();
        let outcome = match (protocol::grpc_status(headers), status.as_u16()) {
            (Some(code), _) => progress.outcome_of_code(code),
            (None, 503) => Outcome::Refused,
            (None, 429) => progress.outcome_of_code(code::RESOURCE_EXHAUSTED),
            _ if Health::of_http(status, headers) == Health::Good => Outcome::Succeeded,
            _ => Outcome::Failed,
        };
        // A receiver shows the head after `resolved`, which knows better that it came too late.
        if progress.outcome != Some(Outcome::CutShort) {
            progress.outcome = Some(outcome);
        }
        progress.slot.is_some()
    }

    fn ended(&self, ending: Ending<'_>) {
        let mut progress = self.progress.lock();
        let outcome = match ending {
            Ending::Complete(trailers) => {
                trailers.and_then(protocol::grpc_status).map(|it| progress.outcome_of_code(it))
            }
            Ending::Stalled(error) | Ending::Failed(error) => {
                Some(progress.outcome_of_error(error))
            }
        };
        progress.outcome = outcome.or(progress.outcome);
    }
}

impl Drop for Usage {
    fn drop(&mut self) {
        let (now, progress) = (Moment::now(), self.progress.get_mut());
        let took = progress.ended.unwrap_or(now).since(self.started);
        let outcome = progress.outcome.unwrap_or(Outcome::CutShort);
        let (Arrival { at, deadline, priority, .. }, Claim { key, seat }) =
            (self.arrival, self.claim);
        let left_at = |moment| deadline.map(|deadline| deadline.remaining_at(moment));
        self.gate.update(|state, effects| {
            let flow = seat.map_or(SHARED, |seat| seat.flow.into());
            // The slot has been given back, so the flow may be gone, or another be in its place.
            let Some(own) =
                state.flows.all.get_mut(flow).filter(|it| flow == SHARED || it.created <= at)
            else {
                return;
            };
            // A request from before the flow's limit ran in a crowd that is gone.
            let is_typical = Some(self.started) >= own.limiter.limited_since;
            match (outcome, left_at(at)) {
                _ if !is_typical => {}
                (Outcome::Succeeded, allowed) => {
                    own.estimates.succeeded(took, allowed, left_at(self.started), now);
                }
                (Outcome::CutShort, Some(allowed)) if left_at(now) == Some(Duration::ZERO) => {
                    own.estimates.missed(allowed, now);
                }
                _ => own.estimates.failed(),
            }
            match outcome {
                Outcome::Succeeded => state.latency.record(took, left_at(self.started)),
                _ => state.latency.cancelled(),
            }
            // With no deadlines, this is all that shows a line too long for its callers.
            if outcome == Outcome::CutShort && self.started.since(at) > took {
                state.line.count_loss(flow);
            }
            if seat.is_some_and(|seat| seat.is_timed) {
                let allowed = left_at(at).map_or(f64::INFINITY, |it| it.as_secs_f64());
                let sample = Sample {
                    outcome,
                    started: self.started,
                    waited: self.started.since(at).as_secs_f64(),
                    seconds: took.as_secs_f64(),
                    allowed,
                };
                state.record(
                    Class { flow, priority, key },
                    &sample,
                    &self.gate.slots,
                    now,
                    effects,
                );
            }
        });
    }
}
