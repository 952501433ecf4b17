//! A user's statement, and the limit that the server is given for it.

use std::time::Duration;

use sqlx::{
    Execute, Postgres, SqlStr,
    error::BoxDynError,
    postgres::{PgArguments, PgStatement},
};
use tower_deadline::outbound::OutboundCall;

use crate::{Connection, connection::Stop, expired};

/// Any query, taken apart so that its text can be read.
pub(crate) struct Statement {
    sql: SqlStr,
    prepared: Option<PgStatement>,
    arguments: Result<Option<PgArguments>, BoxDynError>,
    persistent: bool,
}

impl Statement {
    pub(crate) fn of<'q>(mut query: impl Execute<'q, Postgres>) -> Self {
        let (prepared, persistent) = (query.statement().cloned(), query.persistent());
        Self { arguments: query.take_arguments(), sql: query.sql(), prepared, persistent }
    }

    /// Whether it is one query or write, which begins no transaction and can run inside one.
    fn is_plain(&self) -> bool {
        self.is_one_of(&[
            "select", "insert", "update", "delete", "merge", "with", "values", "table",
        ])
    }

    pub(crate) fn may_write(&self) -> bool {
        !self.is_one_of(&["select", "values", "table"])
    }

    fn is_one_of(&self, kinds: &[&str]) -> bool {
        let mut sql = self.sql.as_str().trim().trim_end_matches(';');
        while let Some(rest) = [("--", "\n"), ("/*", "*/")]
            .into_iter()
            .find_map(|(open, close)| sql.strip_prefix(open)?.split_once(close))
        {
            sql = rest.1.trim_start();
        }
        let word = sql.split(|it: char| !it.is_ascii_alphabetic()).next().unwrap_or_default();
        kinds.iter().any(|kind| word.eq_ignore_ascii_case(kind)) && !sql.contains(';')
    }
}

impl Execute<'_, Postgres> for Statement {
    fn sql(self) -> SqlStr {
        self.sql
    }

    fn statement(&self) -> Option<&PgStatement> {
        self.prepared.as_ref()
    }

    fn take_arguments(&mut self) -> Result<Option<PgArguments>, BoxDynError> {
        std::mem::replace(&mut self.arguments, Ok(None))
    }

    fn persistent(&self) -> bool {
        self.persistent
    }
}

impl Connection {
    /// The SQL that begins a transaction, with the time `left` as its limit if the server needs that.
    pub(crate) fn begin_sql(&self, left: Option<Duration>) -> String {
        match (self.stop, left) {
            (Stop::Limit { own_limit }, Some(left)) if own_limit.is_none_or(|own| left < own) => {
                // One more, so that the deadline has passed here when the server gives up.
                format!(
                    "BEGIN; SET LOCAL statement_timeout = {}",
                    (left.as_millis() + 1).min(i32::MAX as u128)
                )
            }
            _ => "BEGIN".to_owned(),
        }
    }

    /// Gets ready for `statement`. Says whether that began a transaction, which is to end after it.
    pub(crate) async fn before(
        &mut self,
        call: &mut OutboundCall,
        statement: &Statement,
    ) -> sqlx::Result<bool> {
        let left = call.propagate().map_err(expired)?;
        self.is_by_hand |= self.depth == 0 && !statement.is_plain();
        let is_wrapped = matches!(self.stop, Stop::Limit { .. })
            && left.is_some()
            && self.depth == 0
            && !self.is_by_hand;
        if is_wrapped {
            self.command(call, self.begin_sql(left)).await?;
            self.owed = "ROLLBACK;".to_owned();
            call.check().map_err(expired)?;
            self.owed.clear();
        } else if !self.owed.is_empty() {
            self.run(call, |_| Box::pin(async { Ok(()) })).await?;
        }
        Ok(is_wrapped)
    }

    /// Ends the transaction of [`before`](Self::before). After a failure, `COMMIT` rolls back.
    pub(crate) async fn after(&mut self, call: &mut OutboundCall) -> sqlx::Result<()> {
        self.owed = "ROLLBACK;".to_owned();
        call.check().map_err(expired)?;
        self.owed.clear();
        self.command(call, "COMMIT".to_owned()).await
    }
}
