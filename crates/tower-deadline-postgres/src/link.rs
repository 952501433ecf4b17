//! What each connection leads to, which its first checkout finds out.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError, Weak},
};

use deadpool_postgres::{Object, ObjectId, StatementCache};
use tokio_postgres::{Client, Error, SimpleQueryMessage};

use crate::{check::Check, key};

#[derive(Clone, Copy)]
pub(crate) struct Route {
    /// The cancel key is that of the server process. A pooler that shares processes between clients has
    /// to give out keys of its own, so this process serves this connection alone.
    pub(crate) is_direct: bool,
    /// The server can end a statement whose socket has closed.
    pub(crate) has_check: bool,
}

/// The routes of a pool's connections. Each statement cache is dropped with its connection.
#[derive(Default)]
pub(crate) struct Links(Mutex<Entries>);

type Entries = HashMap<ObjectId, (Route, Weak<StatementCache>)>;

impl Links {
    /// Finds the route, and turns the check on: once for a direct connection, and at each checkout behind
    /// a pooler. That round trip also waits for any request that the last user left unanswered.
    ///
    /// These queries are short and change no data, so the connection is kept if they are dropped.
    pub(crate) async fn set_up(&self, connection: &Object, check: &Check) -> Result<Route, Error> {
        let known = self.entries().get(&Object::id(connection)).map(|it| it.0);
        let is_direct = match known {
            Some(route) if route.is_direct => return Ok(route),
            Some(_) => false,
            None => is_direct(connection).await?,
        };
        let route = Route { is_direct, has_check: turn_on(connection, check).await? };
        if known.is_none() {
            let mut entries = self.entries();
            entries.retain(|_, (_, cache)| cache.strong_count() > 0);
            let cache = Arc::downgrade(&connection.statement_cache);
            entries.insert(Object::id(connection), (route, cache));
        }
        Ok(route)
    }

    fn entries(&self) -> MutexGuard<'_, Entries> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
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
async fn turn_on(client: &Client, check: &Check) -> Result<bool, Error> {
    let Some(sql) = check.sql("SESSION") else { return Ok(false) };
    match client.batch_execute(&sql).await {
        Err(error) if error.code().is_some_and(|it| check.note_failure(it.code())) => Ok(false),
        result => result.map(|()| true),
    }
}
