//! What each connection leads to, which its first statement finds out.

use std::{
    collections::HashMap,
    sync::{
        Arc, Mutex, PoisonError, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use deadpool_postgres::{Object, ObjectId, StatementCache};
use tokio::sync::OnceCell;
use tokio_postgres::{Client, Error, SimpleQueryMessage};

use crate::{key, kind::Kind, settings::Check};

/// What is known about one connection, across its checkouts.
#[derive(Default)]
pub(crate) struct Link {
    pub(crate) route: OnceCell<Route>,
    /// The kinds of statement that have been prepared here.
    has_control: AtomicBool,
    has_other: AtomicBool,
}

impl Link {
    pub(crate) fn note_prepared(&self, kind: Kind) {
        self.has_control.fetch_or(kind == Kind::Control, Relaxed);
        self.has_other.fetch_or(kind == Kind::Other, Relaxed);
    }

    /// A prepared statement does not show its text, so it counts as the most demanding kind here.
    pub(crate) fn prepared(&self) -> Kind {
        if self.has_control.load(Relaxed) {
            Kind::Control
        } else if self.has_other.load(Relaxed) {
            Kind::Other
        } else {
            Kind::Query
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Route {
    /// The cancel key is that of the server process. A pooler that shares processes between clients has
    /// to give out keys of its own, so this process serves this connection alone.
    pub(crate) is_direct: bool,
    /// The server can end a statement whose socket has closed.
    pub(crate) has_check: bool,
    /// The user relies on the server's own check, and it is on.
    pub(crate) is_preset: bool,
}

impl Route {
    /// Whether each transaction has to bring its own check and limit.
    pub(crate) fn needs_settings(self) -> bool {
        !self.is_direct && !self.is_preset
    }

    /// On a direct connection this also turns the check on, for good.
    pub(crate) async fn find(
        client: &Client,
        check: &Check,
        relies_on_server: bool,
    ) -> Result<Self, Error> {
        if relies_on_server && check.is_preset().is_none() {
            check.note_preset(&text(client, Check::ASK_PRESET).await?);
        }
        let is_preset = relies_on_server && check.is_preset() == Some(true);
        let in_key = key::process_id(&client.cancel_token()).await;
        let on_server = text(client, "SELECT pg_backend_pid()").await?.parse().ok();
        let is_direct = in_key.is_some() && in_key == on_server;
        let sql = check.sql(if is_direct { "SESSION" } else { "LOCAL" });
        // Two statements in one string are a transaction, which `SET LOCAL` needs.
        let has_check = is_preset
            || !sql.is_empty()
                && match client.batch_execute(&(sql + "SELECT")).await {
                    Err(error) if error.code().is_some_and(|it| check.note_failure(it.code())) => {
                        false
                    }
                    result => result.map(|()| true)?,
                };
        Ok(Self { is_direct, has_check, is_preset })
    }
}

/// Runs SQL of this crate's own, and returns the text of its row if it has one.
pub(crate) async fn text(client: &Client, sql: &str) -> Result<String, Error> {
    let messages = client.simple_query(sql).await?;
    let text = messages.iter().find_map(|message| match message {
        SimpleQueryMessage::Row(row) => row.get(0),
        _ => None,
    });
    Ok(text.unwrap_or_default().to_owned())
}

/// The links of a pool's connections.
#[derive(Default)]
pub(crate) struct Links(Mutex<HashMap<ObjectId, Entry>>);

struct Entry {
    link: Arc<Link>,
    /// It is dropped with its connection.
    cache: Weak<StatementCache>,
}

impl Links {
    pub(crate) fn of(&self, connection: &Object) -> Arc<Link> {
        let mut entries = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(entry) = entries.get(&Object::id(connection)) {
            return entry.link.clone();
        }
        entries.retain(|_, entry| entry.cache.strong_count() > 0);
        let (link, cache) = (Arc::<Link>::default(), Arc::downgrade(&connection.statement_cache));
        entries.insert(Object::id(connection), Entry { link: link.clone(), cache });
        link
    }
}
