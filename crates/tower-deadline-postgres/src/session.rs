//! One user's time with a connection. Statements are sent exactly as the driver sends them, and this only
//! notes what they leave unfinished.

use std::sync::{Mutex, MutexGuard, PoisonError};

use deadpool_postgres::Object;
use tokio_postgres::{CancelToken, Statement};
use tower_deadline::outbound::OutboundCall;

use crate::{
    DeadlinePool, Error,
    cleanup::{AFTER_DROP, AFTER_EXPIRY, Cleanup, Plan},
    kind::Kind,
    link::Route,
};

/// How a call of the driver's uses the connection.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Position {
    /// Once it returns, all that it sent has been answered.
    Whole,
    /// The driver may later send a request for it unasked, to close a statement or to roll back.
    Trailing,
    /// It may send any number of requests at once.
    Opaque,
    /// It is part of a [`Transaction`](crate::Transaction).
    Within,
}

pub(crate) struct Session {
    pub(crate) pool: DeadlinePool,
    pub(crate) route: Route,
    token: CancelToken,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// A transaction may be open that no guard of the driver's will roll back.
    is_by_hand: bool,
    /// A call has expired or been dropped, so the server may be working on it.
    is_abandoned: bool,
    is_expired: bool,
    /// The calls that are under way or were abandoned.
    unanswered: usize,
    /// A call that is not [`Position::Whole`] has ended, so a request of the driver's may be unanswered.
    has_trailer: bool,
    /// That of the latest call. If it were dropped with the call, its close would be sent behind it.
    statement: Option<Statement>,
    /// The latest call is unanswered, and is in a transaction or has no request ahead of it. Only then is
    /// it safe to close a connection to a pooler. If a close comes between two pipelined answers,
    /// PgBouncer 1.18 takes the server connection for idle, and gives the second to another client.
    can_close: bool,
    /// It starts at an expiry on a direct connection, and otherwise at the release.
    cleanup: Option<Cleanup>,
}

impl Session {
    pub(crate) fn new(pool: DeadlinePool, connection: &Object, route: Route) -> Self {
        Self { pool, route, token: connection.cancel_token(), state: Mutex::default() }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Looks at the text of a statement that is run or prepared.
    pub(crate) fn note(&self, sql: &str) {
        if Kind::of(sql).may_begin {
            self.roll_back_at_end();
        }
    }

    pub(crate) fn roll_back_at_end(&self) {
        self.state().is_by_hand = true;
    }

    /// Runs `work` until the deadline. If this is dropped, the client stays usable, as the driver's does.
    pub(crate) async fn run<T>(
        &self,
        position: Position,
        work: impl Future<Output = Result<T, tokio_postgres::Error>>,
    ) -> Result<T, Error> {
        let mut call = self.start(position)?;
        let mut waiting = Waiting(Some(self));
        let result = call.run(work).await.inspect_err(|_| self.expire())?;
        waiting.0 = None;
        let mut state = self.state();
        state.unanswered -= 1;
        state.has_trailer |= position != Position::Whole;
        (state.can_close, state.statement) = (false, None);
        Ok(result?)
    }

    /// Notes that a call has prepared its text, and is about to run it. The answer shows that all earlier
    /// requests have been answered.
    pub(crate) fn note_prepared(&self, statement: &Statement) {
        let mut state = self.state();
        state.can_close |= state.unanswered == 1;
        state.statement = Some(statement.clone());
    }

    fn start(&self, position: Position) -> Result<OutboundCall, Error> {
        let mut call = self.pool.outbound.begin()?;
        if self.state().is_expired {
            return Err(Error::Interrupted);
        }
        call.propagate()?;
        let mut state = self.state();
        state.can_close = match position {
            Position::Whole | Position::Trailing => state.unanswered == 0 && !state.has_trailer,
            Position::Opaque => false,
            Position::Within => true,
        };
        state.unanswered += 1;
        Ok(call)
    }

    fn expire(&self) {
        let mut state = self.state();
        state.is_expired = true;
        if self.route.is_direct && state.cleanup.is_none() {
            state.cleanup = Some(Cleanup::start(self.plan(&state)));
        }
    }

    fn plan(&self, state: &State) -> Plan {
        let Route { is_direct, has_check } = self.route;
        // No cancel goes to a pooler. The driver closes a cancel's connection at once, upon which
        // PgBouncer drops the request, and its version 1.18 can exit.
        if is_direct {
            let grace = if state.is_expired { AFTER_EXPIRY } else { AFTER_DROP };
            let (cancel, token) = (self.pool.shared.cancel.clone(), self.token.clone());
            Plan::Cancel { grace, cancel, token, has_check }
        } else if has_check && state.can_close {
            Plan::Close
        } else {
            Plan::Wait
        }
    }

    /// Returns `connection` to the pool, by way of the cleanup if it needs one.
    pub(crate) fn release(&self, connection: Object) {
        let state = std::mem::take(&mut *self.state());
        let plan = match state.is_abandoned {
            true => Some(self.plan(&state)),
            false => state.is_by_hand.then_some(Plan::RollBack),
        };
        match (state.cleanup, plan) {
            (Some(cleanup), _) => cleanup.take_over(connection),
            (None, Some(Plan::Close)) => {
                // At once, and before `state.statement` is dropped, so that nothing more is sent.
                drop(Object::take(connection));
                Cleanup::start(Plan::Close);
            }
            (None, Some(plan)) => Cleanup::start(plan).take_over(connection),
            (None, None) => {}
        }
    }
}

/// Notes a call that ends without its answer.
struct Waiting<'a>(Option<&'a Session>);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        if let Some(session) = self.0 {
            session.state().is_abandoned = true;
        }
    }
}
