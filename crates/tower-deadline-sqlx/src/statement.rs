//! Running one of the user's statements.

use async_stream::try_stream;
use futures_util::{FutureExt, stream::BoxStream};
use sqlx::{
    Execute, Postgres, SqlStr,
    error::BoxDynError,
    postgres::{PgArguments, PgStatement},
};
use tower_deadline::Deadline;

use crate::{Connection, connection::blame, kind::Kind, session::Step};

/// Any query, taken apart so that its text can be read and its rows can outlive their reader.
#[derive(Clone)]
pub(crate) struct Statement {
    sql: SqlStr,
    prepared: Option<PgStatement>,
    arguments: Option<PgArguments>,
    persistent: bool,
}

impl Statement {
    pub(crate) fn of<'q>(mut query: impl Execute<'q, Postgres>) -> sqlx::Result<Self> {
        let (prepared, persistent) = (query.statement().cloned(), query.persistent());
        let arguments = query.take_arguments().map_err(sqlx::Error::Encode)?;
        Ok(Self { sql: query.sql(), prepared, arguments, persistent })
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
        Ok(self.arguments.take())
    }

    fn persistent(&self) -> bool {
        self.persistent
    }
}

pub(crate) fn run(
    connection: &mut Connection,
    statement: sqlx::Result<Statement>,
) -> BoxStream<'_, sqlx::Result<Step>> {
    Box::pin(try_stream! {
        let (mut call, statement) = (connection.start_statement()?, statement?);
        let (kind, deadline) = (Kind::of(statement.sql.as_str()), Deadline::current());
        connection.step(&mut call, |it| Box::pin(it.before(kind, deadline))).await?;
        let mut next =
            connection.step(&mut call, |it| Box::pin(it.start(statement, kind, deadline))).await?;
        while let Some(step) = next {
            if step.is_right() {
                connection.finish(call.check())?;
            }
            yield step;
            // A row that has arrived needs no timer.
            next = match connection.session()?.next().now_or_never() {
                Some(next) => connection.finish(blame(&mut call, next))??,
                None => connection.step(&mut call, |it| Box::pin(it.next())).await?,
            };
        }
    })
}
