//! What each connection leads to, which its first checkout finds out.

use std::{
    collections::HashMap,
    sync::{
        Arc, Mutex, MutexGuard, PoisonError, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use deadpool_postgres::{Object, ObjectId, StatementCache};
use futures_util::future::join;
use tokio_postgres::{Client, Error, SimpleQueryMessage, Statement};

use crate::{check::Check, key, kind::Kind};

/// The most prepared statements that are kept for one connection. With half as many it is replaced, so
/// each checkout has room for the other half.
const KEPT: usize = 256;

/// What is known about one connection, across its checkouts.
pub(crate) struct Link {
    /// The cancel key is that of the server process. A pooler that shares processes between clients has
    /// to give out keys of its own, so this process serves this connection alone.
    pub(crate) is_direct: bool,
    /// The server can end a statement whose socket has closed.
    pub(crate) has_check: bool,
    /// A prepared statement may exist outside the cache and `kept`. The driver sends its close when the last of its
    /// rows is dropped, which can be at any time, also during a later checkout or behind a transaction's end.
    is_loose: AtomicBool,
    /// Behind a pooler, the statements from `prepare`, so that their closes are never sent.
    kept: Mutex<Vec<Statement>>,
    /// Something other than a query has been prepared. A prepared statement does not give its text out.
    has_others: AtomicBool,
    /// Something that may begin a transaction has been prepared. Its user can keep it for a later checkout.
    has_begin: AtomicBool,
}

impl Link {
    pub(crate) fn is_loose(&self) -> bool {
        self.is_loose.load(Relaxed)
    }

    pub(crate) fn loosen(&self) {
        self.is_loose.store(true, Relaxed);
    }

    pub(crate) fn keep(&self, statement: &Statement) {
        if !self.is_direct && self.has_check && !self.is_loose() {
            let mut kept = self.kept();
            if kept.len() < KEPT { kept.push(statement.clone()) } else { self.loosen() }
        }
    }

    pub(crate) fn note_prepared(&self, kind: Kind) {
        self.has_others.fetch_or(!kind.is_query, Relaxed);
        self.has_begin.fetch_or(kind.may_begin, Relaxed);
    }

    /// The kind of a prepared statement, which may be any of those that this connection has prepared.
    pub(crate) fn prepared_kind(&self) -> Kind {
        Kind {
            is_query: !self.has_others.load(Relaxed) && !self.is_loose(),
            may_begin: self.has_begin.load(Relaxed),
            ..Kind::default()
        }
    }

    fn kept(&self) -> MutexGuard<'_, Vec<Statement>> {
        self.kept.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A connection that has been checked out here.
struct Entry {
    /// `None` until a checkout has lasted long enough to find it out.
    link: Option<Arc<Link>>,
    /// Those made here, and those before the latest set-up. Any others were made on the inner pool since.
    checkouts: usize,
    /// It is dropped with its connection.
    cache: Weak<StatementCache>,
}

/// The links of a pool's connections.
#[derive(Default)]
pub(crate) struct Links(Mutex<HashMap<ObjectId, Entry>>);

impl Links {
    fn entry<T>(&self, connection: &Object, with: impl FnOnce(&mut Entry) -> T) -> T {
        let mut entries = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(entry) = entries.get_mut(&Object::id(connection)) {
            return with(entry);
        }
        entries.retain(|_, entry| entry.cache.strong_count() > 0);
        let cache = Arc::downgrade(&connection.statement_cache);
        let entry = Entry { link: None, checkouts: 0, cache };
        with(entries.entry(Object::id(connection)).or_insert(entry))
    }

    /// Counts a checkout, even one whose caller has left.
    pub(crate) fn count(&self, connection: &Object) {
        self.entry(connection, |it| it.checkouts += 1);
    }

    /// Finds the link, and turns the check on: at the first checkout, after one on the inner pool, and at each
    /// behind a pooler. That round trip also waits for any request that the last user left unanswered, which
    /// would otherwise be stopped in place of the next user's. `None` if the connection has to be replaced.
    ///
    /// These queries are short and change no data, so the connection is kept if they are dropped.
    pub(crate) async fn set_up(
        &self,
        connection: &Object,
        check: &Check,
    ) -> Result<Option<Arc<Link>>, Error> {
        let (known, checkouts) = self.entry(connection, |it| (it.link.clone(), it.checkouts));
        let all_checkouts = Object::metrics(connection).recycle_count + 1;
        let has_other_users = checkouts < all_checkouts;
        if let Some(link) = known {
            link.is_loose.fetch_or(has_other_users, Relaxed);
            if has_other_users || !link.is_direct {
                turn_on(connection, check).await?;
            }
            if has_other_users {
                if !link.has_check {
                    // Nothing has been sent, and so nothing waited for.
                    connection.check_connection().await?;
                }
                self.entry(connection, |it| it.checkouts = all_checkouts);
            }
            let has_room = link.kept().len() < KEPT / 2;
            return Ok(has_room.then_some(link));
        }
        let link = Arc::new(Link {
            is_direct: is_direct(connection).await?,
            has_check: turn_on(connection, check).await?,
            is_loose: AtomicBool::new(has_other_users),
            kept: Mutex::default(),
            has_others: AtomicBool::new(false),
            has_begin: AtomicBool::new(false),
        });
        if !link.is_direct && !link.has_check && !survives_trial(connection, check).await? {
            return Ok(None);
        }
        self.entry(connection, |it| (it.link, it.checkouts) = (Some(link.clone()), all_checkouts));
        Ok(Some(link))
    }
}

async fn is_direct(client: &Client) -> Result<bool, Error> {
    let in_key = key::process_id(&client.cancel_token()).await;
    let messages = client.simple_query("SELECT pg_backend_pid()").await?;
    let on_server = messages.iter().find_map(|message| match message {
        SimpleQueryMessage::Row(row) => row.get(0)?.parse().ok(),
        _ => None,
    });
    Ok(in_key.is_some() && in_key == on_server)
}

/// `false` if the server lacks the check.
pub(crate) async fn turn_on(client: &Client, check: &Check) -> Result<bool, Error> {
    let Some(sql) = check.sql("SESSION") else { return Ok(false) };
    match client.batch_execute(&sql).await {
        Err(error) if error.code().is_some_and(|it| check.note_failure(it.code())) => Ok(false),
        result => result.map(|()| true),
    }
}

/// Finds out, once for the pool, whether transactions are allowed. `false` if that has cost the connection.
async fn survives_trial(client: &Client, check: &Check) -> Result<bool, Error> {
    if check.allows_transactions.get().is_some() {
        return Ok(true);
    }
    let is_allowed =
        match join(client.batch_execute("BEGIN"), client.batch_execute("ROLLBACK")).await {
            (Err(error), _) | (_, Err(error)) if error.code().is_some() => false,
            (begin, rollback) => begin.and(rollback).map(|()| true)?,
        };
    let _ = check.allows_transactions.set(is_allowed);
    Ok(is_allowed)
}
