//! One user's time with a connection: what is sent around the statements, and what is left open.

use std::sync::{
    Arc, Mutex, PoisonError,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use deadpool_postgres::Object;
use futures_util::FutureExt;
use tokio_postgres::{CancelToken, Client, SimpleQueryStream};
use tower_deadline::{Deadline, outbound::OutboundCall};

use crate::{
    DeadlinePool, Error,
    cleanup::{Cleanup, Plan},
    kind::Kind,
    link::{Link, Route, text},
    settings::Limit,
};

type DriverResult<T> = Result<T, tokio_postgres::Error>;

/// Where a call of the driver's stands.
#[derive(Clone, Copy)]
pub(crate) enum Position {
    /// It commits by itself, unless the user's own SQL has begun a transaction.
    Alone(Kind),
    /// It is part of a [`Transaction`](crate::Transaction), which has this limit.
    Within(Option<Limit>),
    /// It only prepares a statement.
    Preparing,
}

pub(crate) struct Session {
    pool: DeadlinePool,
    link: Arc<Link>,
    token: CancelToken,
    /// A transaction may be open that no guard of the driver's will roll back.
    is_by_hand: AtomicBool,
    /// Behind a pooler, held for as long as a wrapper is open, so that no other statement joins it. The
    /// flag says that the check has been turned on for the session.
    turn: tokio::sync::Mutex<bool>,
    /// Set by the first statement that is cut short.
    cleanup: Mutex<Option<Cleanup>>,
}

impl Session {
    pub(crate) fn new(pool: DeadlinePool, connection: &Object) -> Self {
        Self {
            link: pool.shared.links.of(connection),
            pool,
            token: connection.cancel_token(),
            is_by_hand: AtomicBool::new(false),
            turn: tokio::sync::Mutex::new(false),
            cleanup: Mutex::new(None),
        }
    }

    /// The kind of the statement with this text, or of a prepared one.
    pub(crate) fn kind(&self, sql: Option<&str>) -> Kind {
        let kind = sql.map_or_else(|| self.link.prepared(), Kind::of);
        self.is_by_hand.fetch_or(kind == Kind::Control, Relaxed);
        kind
    }

    pub(crate) fn preparing(&self, sql: &str) -> Position {
        self.link.note_prepared(Kind::of(sql));
        Position::Preparing
    }

    /// Starts a call under the current deadline. If it is cut short, for any reason, the cleanup starts.
    pub(crate) fn start(&self) -> Result<Running<'_>, Error> {
        let mut call = self.pool.outbound.begin()?;
        if self.cleanup.lock().unwrap_or_else(PoisonError::into_inner).is_some() {
            return Err(Error::Interrupted);
        }
        call.propagate()?;
        let deadline = Deadline::current();
        Ok(Running { session: self, call, deadline, is_waiting: false, behind: None })
    }

    /// Runs `statement` under the deadline, in such a way that it can be stopped.
    pub(crate) async fn run<T>(
        &self,
        client: &Client,
        position: Position,
        statement: impl Future<Output = DriverResult<T>>,
    ) -> Result<T, Error> {
        let mut running = self.start()?;
        let route = running.route(client).await?;
        match position {
            Position::Alone(kind) if route.needs_settings() => {
                // Boxed, to keep the futures of direct connections small.
                return Box::pin(self.run_pooled(running, client, kind, statement)).await;
            }
            Position::Alone(_) | Position::Preparing => {}
            Position::Within(limit) => {
                running.behind = Some(Behind::Empty(client));
                if let Some(sql) = limit.and_then(|it| it.extension(running.deadline)) {
                    // It fails in a transaction that has failed, where the statement may be the rollback.
                    running.step(client.batch_execute(&sql).map(Ok)).await?.ok();
                }
            }
        }
        running.step(statement).await
    }

    /// Behind a pooler, a query or write runs in a *wrapper*: a transaction of its own. That keeps the
    /// settings and the statement on one server process, and nothing commits after the deadline.
    async fn run_pooled<'a, T>(
        &self,
        mut running: Running<'a>,
        client: &'a Client,
        kind: Kind,
        statement: impl Future<Output = DriverResult<T>>,
    ) -> Result<T, Error> {
        let mut is_checked = running.call.run(self.turn.lock()).await?;
        if !matches!(kind, Kind::Query | Kind::Write) || self.is_by_hand.load(Relaxed) {
            if !*is_checked {
                running.step(client.batch_execute(&self.pool.shared.check.sql("SESSION"))).await?;
                *is_checked = true;
            }
            drop(is_checked);
            return running.step(statement).await;
        }
        // Declared after the turn, so that its drop rolls back before the next statement begins.
        let mut running = running;
        running.call.check()?;
        running.behind = Some(Behind::Rollback(client));
        running.send_settings(client, "BEGIN;").await?;
        let result = running.step(statement).await;
        running.call.check()?;
        // From here on, a cut closes the connection.
        (running.behind, running.is_waiting) = (None, true);
        let end = if result.is_ok() { "COMMIT" } else { "ROLLBACK" };
        let ended = running.step(client.batch_execute(end)).await;
        result.and_then(|value| ended.map(|()| value))
    }

    pub(crate) fn roll_back_at_end(&self) {
        self.is_by_hand.store(true, Relaxed);
    }

    /// Returns `connection` to the pool, by way of the cleanup if it needs one.
    pub(crate) fn release(&mut self, connection: Object) {
        let cleanup = self.cleanup.get_mut().unwrap_or_else(PoisonError::into_inner).take();
        let by_hand = || self.is_by_hand.load(Relaxed).then(|| self.clean_up(Plan::RollBack));
        if let Some(cleanup) = cleanup.or_else(by_hand) {
            cleanup.take_over(connection);
        }
    }

    fn clean_up(&self, plan: Plan) -> Cleanup {
        Cleanup::start(plan, self.pool.shared.check.time_to_stop())
    }
}

/// A request to send behind a step that is cut short at a pooler. Its answer shows that the step has ended.
///
/// That is safe only inside a transaction. Outside one, it would hide the close from a PgBouncer that is
/// holding the step back. And if the close came between the two answers, PgBouncer 1.18 would take the
/// server connection for idle, and give the second answer to another client.
#[derive(Clone, Copy)]
enum Behind<'a> {
    /// An empty query, in the user's transaction.
    Empty(&'a Client),
    /// The end of a wrapper, which is due even if no step is under way.
    Rollback(&'a Client),
}

impl Behind<'_> {
    fn send(self) -> Option<SimpleQueryStream> {
        let request = match self {
            Self::Empty(client) => client.simple_query_raw(""),
            Self::Rollback(client) => client.simple_query_raw("ROLLBACK"),
        };
        // The driver queues a request at its first poll.
        request.now_or_never()?.ok()
    }
}

/// One call of the user's, which may take several steps.
pub(crate) struct Running<'a> {
    session: &'a Session,
    call: OutboundCall,
    deadline: Option<Deadline>,
    /// The server may be working on a step.
    is_waiting: bool,
    behind: Option<Behind<'a>>,
}

impl Running<'_> {
    pub(crate) async fn step<T>(
        &mut self,
        work: impl Future<Output = DriverResult<T>>,
    ) -> Result<T, Error> {
        self.call.check()?;
        self.is_waiting = true;
        let result = self.call.run(work).await?;
        self.is_waiting = false;
        // A failure after the deadline is the expiry, since the server's limit may have caused it.
        result.map_err(|error| self.call.check().map_or_else(Error::from, |()| error.into()))
    }

    pub(crate) async fn route(&mut self, client: &Client) -> Result<Route, Error> {
        let Session { pool, link, .. } = self.session;
        if let Some(route) = link.route.get() {
            return Ok(*route);
        }
        let find = || Route::find(client, &pool.shared.check, pool.relies_on_server);
        // These queries are short and change no data, so the connection is kept if they are cut short.
        Ok(*Box::pin(self.call.run(link.route.get_or_try_init(find))).await??)
    }

    /// Sends `prefix` with the check and the limit for the rest of a transaction.
    pub(crate) async fn send_settings(
        &mut self,
        client: &Client,
        prefix: &str,
    ) -> Result<Option<Limit>, Error> {
        let mut limit = self.deadline.map(Limit::until);
        let check = self.session.pool.shared.check.sql("LOCAL");
        let sql = [prefix, &check, &limit.map(|it| it.sql()).unwrap_or_default()].concat();
        let shown = self.step(text(client, &sql)).await?;
        if let Some(sql) = limit.as_mut().and_then(|it| it.correction(&shown)) {
            self.step(client.batch_execute(&sql)).await?;
        }
        Ok(limit)
    }
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        if !self.is_waiting {
            if let Some(rollback @ Behind::Rollback(_)) = self.behind {
                rollback.send();
            }
            return;
        }
        let Session { pool, link, token, cleanup, .. } = self.session;
        // No cancel goes to a pooler. The driver closes a cancel's connection at once, upon which
        // PgBouncer drops the request, and its version 1.18 can exit.
        let plan = match link.route.get() {
            Some(&Route { is_direct: true, has_check, .. }) => {
                Plan::Cancel { cancel: pool.shared.cancel.clone(), token: token.clone(), has_check }
            }
            _ => self
                .behind
                .and_then(Behind::send)
                .map_or(Plan::Close, |it| Plan::Wait(Box::pin(it))),
        };
        let start = || self.session.clean_up(plan);
        cleanup.lock().unwrap_or_else(PoisonError::into_inner).get_or_insert_with(start);
    }
}
