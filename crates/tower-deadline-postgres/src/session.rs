//! One user's time with a connection, and what its calls leave unfinished.
//!
//! A connection to a pooler may be closed only in a transaction, or with a single request unanswered. If a
//! close comes between two pipelined answers, PgBouncer 1.18 takes the server connection for idle, and
//! gives the second answer to another client.

use std::{
    mem,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use deadpool_postgres::Object;
use futures_util::{
    FutureExt,
    future::{OptionFuture, join3},
};
use tokio_postgres::{CancelToken, Client, error::SqlState};
use tower_deadline::Deadline;

use crate::{
    DeadlinePool, Error,
    check::limit_sql,
    cleanup::{AFTER_DROP, AFTER_EXPIRY, Cleanup, Plan},
    kind::Kind,
    link::{Link, turn_on},
};

pub(crate) type Answer<T> = Result<T, tokio_postgres::Error>;

/// Where a request stands.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Position {
    Alone,
    /// It is part of a [`Transaction`](crate::Transaction), whose drop sends a rollback that nobody waits for.
    Within,
    /// It ends the outermost transaction.
    Last,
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
    /// The driver's client has been lent to `run`, whose work may have left a statement running.
    was_lent: bool,
    /// The works of `run` that have started and not returned. One that was cut short may hold a session's lock.
    open_runs: usize,
    /// A call has expired or been dropped, so the server may be working on it.
    is_abandoned: bool,
    is_expired: bool,
    /// The calls that are under way.
    calls: usize,
    /// The requests so far.
    requests: u64,
    /// A new request may have another ahead of it.
    is_behind: bool,
    /// The latest request is unanswered, and a close is safe.
    can_close: bool,
    /// The open transaction has been given a limit.
    is_limited: bool,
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

    /// Finds the kind of a statement that is run or prepared. One that is prepared already has no text.
    pub(crate) fn note(&self, sql: Option<&str>) -> Kind {
        let kind = sql.map_or_else(|| self.link.prepared_kind(), Kind::of);
        self.state().is_by_hand |= kind.may_begin;
        kind
    }

    /// Notes that a transaction has begun.
    pub(crate) fn enter(&self) {
        let mut state = self.state();
        (state.is_behind, state.is_limited) = (true, false);
    }

    /// Whether a limit may have failed the open transaction with nobody there to see it.
    pub(crate) fn may_have_failed_unseen(&self) -> bool {
        let state = self.state();
        state.is_limited && state.is_abandoned
    }

    /// Notes that the work of `run` gets the driver's client, with which it may begin a transaction.
    pub(crate) fn lend_client(&self) {
        let mut state = self.state();
        (state.is_by_hand, state.was_lent) = (true, true);
    }

    /// Awaits the work of `run`.
    pub(crate) async fn watch_run<T>(&self, work: impl Future<Output = T>) -> T {
        self.state().open_runs += 1;
        let output = work.await;
        self.state().open_runs -= 1;
        output
    }

    /// Runs one of the user's calls until the deadline. If this is dropped, the client stays usable, as the
    /// driver's does.
    pub(crate) async fn call<T>(&self, work: impl Future<Output = Answer<T>>) -> Result<T, Error> {
        let mut call = self.pool.outbound.begin()?;
        if self.state().is_expired {
            return Err(Error::Interrupted);
        }
        call.propagate()?;
        self.state().calls += 1;
        let mut waiting = Waiting { session: self, is_answered: false };
        let result = call.run(work).await.inspect_err(|_| self.expire())?;
        waiting.is_answered = true;
        // The server's limit may have come before this task's timer.
        if result.as_ref().is_err_and(|it| it.code() == Some(&SqlState::QUERY_CANCELED)) {
            call.check().inspect_err(|_| self.expire())?;
        }
        Ok(result?)
    }

    /// Awaits one request of a call. Answers come in order, so after a success nothing is left ahead. On an
    /// error, the driver returns before the end of the answer.
    pub(crate) async fn request<T>(
        &self,
        position: Position,
        work: impl Future<Output = Answer<T>>,
    ) -> Answer<T> {
        self.track(position, work, |_| false).await
    }

    /// Awaits a `prepare`. The driver returns before the end of its answer, and one from the cache sends
    /// nothing, so it leaves the pipeline as it was.
    pub(crate) async fn prepare<T>(
        &self,
        position: Position,
        work: impl Future<Output = Answer<T>>,
        was_cached: impl FnOnce() -> bool,
    ) -> Answer<T> {
        self.track(position, work, |was_behind| was_behind || !was_cached()).await
    }

    async fn track<T>(
        &self,
        position: Position,
        work: impl Future<Output = Answer<T>>,
        stays_behind: impl FnOnce(bool) -> bool,
    ) -> Answer<T> {
        let (number, is_only_call, was_behind) = {
            let mut state = self.state();
            let is_behind = mem::replace(&mut state.is_behind, true);
            state.can_close = !self.link.is_loose() && (position != Position::Alone || !is_behind);
            state.requests += 1;
            (state.requests, state.calls == 1, is_behind)
        };
        let result = work.await;
        let mut state = self.state();
        if state.requests == number {
            state.can_close = false;
            state.is_behind = !is_only_call
                || result.is_err()
                || position == Position::Within
                || stays_behind(was_behind);
        }
        result
    }

    /// Waits until nothing is ahead of the next request, if that makes it safe to close.
    pub(crate) async fn barrier(&self, driver: &Client, position: Position) -> Answer<()> {
        let Link { is_direct, has_check, .. } = *self.link;
        if is_direct || !has_check || self.link.is_loose() || position != Position::Alone {
            return Ok(());
        }
        self.request(position, driver.check_connection()).await
    }

    /// Turns the check on again, after a statement that may have reset it. That statement has succeeded, so a
    /// failure here is not reported as its own.
    pub(crate) async fn restore_check(&self, driver: &Client, position: Position) {
        if self.link.has_check {
            let _ = self.request(position, turn_on(driver, &self.pool.shared.check)).await;
        }
    }

    /// Has the server limit `work`, where neither a cancel nor a close can stop it. Outside a transaction,
    /// `work` has to send its one request at its first poll.
    pub(crate) async fn limit<T>(
        &self,
        driver: &Client,
        position: Position,
        is_query: bool,
        work: impl Future<Output = Answer<T>>,
    ) -> Answer<T> {
        if self.link.is_direct || self.link.has_check {
            return work.await;
        }
        // All three requests are sent at once, so the commit never waits for the caller. The lock keeps
        // another thread's statement from getting in between.
        let (early, all) = {
            let mut state = self.state();
            let (before, after) = self.surround(&mut state, position, is_query);
            let send = |sql: Option<String>| {
                OptionFuture::from(sql.map(|sql| async move { driver.batch_execute(&sql).await }))
            };
            let is_own_transaction = after.is_some();
            let mut all = Box::pin(join3(send(before), work, send(after)));
            (is_own_transaction.then(|| all.as_mut().now_or_never()).flatten(), all)
        };
        // If the limit could not be set, the transaction has failed, and `work` says so.
        let (_, result, commit) = match early {
            Some(results) => results,
            None => all.await,
        };
        result.and_then(|output| commit.transpose().map(|_| output))
    }

    /// The SQL that goes before and after a statement to limit it.
    fn surround(
        &self,
        state: &mut State,
        position: Position,
        is_query: bool,
    ) -> (Option<String>, Option<String>) {
        let deadline = Deadline::current();
        let needs_limit = is_query && deadline.is_some();
        if position != Position::Alone {
            // Setting a limit takes the transaction's snapshot, so the first waits for a query, which
            // would take it anyway. `SET TRANSACTION` and `LOCK` need to come before that.
            state.is_limited |= needs_limit;
            return (state.is_limited.then(|| limit_sql(deadline)), None);
        }
        let can_begin = self.pool.shared.check.allows_transactions.get() == Some(&true)
            && !state.is_by_hand
            && state.calls == 1;
        (needs_limit && can_begin)
            .then(|| (format!("BEGIN; {}", limit_sql(deadline)), "COMMIT".into()))
            .unzip()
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
        let state = mem::take(&mut *self.state());
        let plan = match state.is_abandoned {
            true => Some(self.plan(&state)),
            false if state.was_lent => Some(Plan::Wait),
            false => state.is_by_hand.then_some(Plan::RollBack),
        };
        // After `run`, a connection to a pooler may have stray requests, so it is not safe to close.
        let is_reusable = state.open_runs == 0 || !self.link.is_direct;
        match (state.cleanup, plan) {
            (Some(cleanup), _) => cleanup.take_over(connection, is_reusable),
            (None, Some(Plan::Close)) => {
                // At once, so that nothing more is sent.
                drop(Object::take(connection));
                Cleanup::start(Plan::Close);
            }
            (None, Some(plan)) => Cleanup::start(plan).take_over(connection, is_reusable),
            (None, None) => {}
        }
    }
}

/// Notes the end of a call.
struct Waiting<'a> {
    session: &'a Session,
    is_answered: bool,
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        let mut state = self.session.state();
        state.calls -= 1;
        state.is_abandoned |= !self.is_answered;
    }
}
