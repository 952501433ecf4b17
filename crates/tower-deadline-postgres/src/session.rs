//! One user's time with a connection. Statements are sent exactly as the driver sends them, and this only
//! notes what they leave unfinished.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError, atomic::Ordering::Relaxed};

use deadpool_postgres::Object;
use tokio_postgres::CancelToken;
use tower_deadline::outbound::OutboundCall;

use crate::{
    DeadlinePool, Error,
    cleanup::{AFTER_DROP, AFTER_EXPIRY, Cleanup, Plan},
    kind::Kind,
    link::Link,
};

/// Where a call of the driver's stands.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Position {
    Alone,
    /// It is part of a [`Transaction`](crate::Transaction).
    Within,
}

pub(crate) struct Session {
    pub(crate) pool: DeadlinePool,
    pub(crate) link: Arc<Link>,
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
    /// There has been a transaction, whose drop sends a rollback that nobody waits for.
    has_rollback: bool,
    /// The latest call is unanswered, and is in a transaction or has no request ahead of it. Only then is
    /// it safe to close a connection to a pooler. If a close comes between two pipelined answers,
    /// PgBouncer 1.18 takes the server connection for idle, and gives the second to another client.
    can_close: bool,
    /// It starts at an expiry on a direct connection, and otherwise at the release.
    cleanup: Option<Cleanup>,
}

impl Session {
    pub(crate) fn new(pool: DeadlinePool, connection: &Object, link: Arc<Link>) -> Self {
        Self { pool, link, token: connection.cancel_token(), state: Mutex::default() }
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
        state.can_close = false;
        Ok(result?)
    }

    /// Notes a call that may prepare a statement outside the cache, or send several requests at once.
    pub(crate) fn loosen(&self) {
        self.link.is_loose.store(true, Relaxed);
    }

    fn start(&self, position: Position) -> Result<OutboundCall, Error> {
        let mut call = self.pool.outbound.begin()?;
        if self.state().is_expired {
            return Err(Error::Interrupted);
        }
        call.propagate()?;
        let mut state = self.state();
        state.has_rollback |= position == Position::Within;
        state.can_close = position == Position::Within
            || state.unanswered == 0 && !state.has_rollback && !self.link.is_loose.load(Relaxed);
        state.unanswered += 1;
        Ok(call)
    }

    fn expire(&self) {
        let mut state = self.state();
        state.is_expired = true;
        if self.link.is_direct && state.cleanup.is_none() {
            state.cleanup = Some(Cleanup::start(self.plan(&state)));
        }
    }

    fn plan(&self, state: &State) -> Plan {
        let Link { is_direct, has_check, .. } = *self.link;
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
                // At once, so that nothing more is sent.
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
