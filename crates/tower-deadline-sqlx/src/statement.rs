//! Running one of the user's statements, from the settings before it to its last row.

use async_stream::try_stream;
use futures_util::{FutureExt, StreamExt, stream::BoxStream};
use sqlx::{
    Either, Execute, Executor, Postgres, SqlStr,
    error::BoxDynError,
    postgres::{PgArguments, PgDatabaseError, PgQueryResult, PgRow, PgStatement},
};

use crate::{
    Connection,
    connection::{PRESENT, unless_late},
    expired,
    kind::Kind,
    session::Open,
};

/// A row, or the end of a statement.
pub(crate) type Step = Either<PgQueryResult, PgRow>;

/// How many rows that have arrived are read before the first is handed out. A short result is thus
/// finished and committed even if its reader stops early.
const READ_AHEAD: usize = 256;

/// Any query, taken apart so that its text can be read and it can be sent again.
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
        let (mut call, deadline) = connection.start_statement()?;
        let mut statement = statement?;
        let (kind, mut batch) = (Kind::of(statement.sql.as_str()), Vec::new());
        let mut may_repeat = true;
        let result = loop {
            let mut running = connection.running()?;
            let session = running.session.as_mut().expect(PRESENT);
            if let Err(error) = call.run(session.before(kind, deadline)).await.map_err(expired)? {
                running.is_waiting = false;
                break Err(error);
            }
            let is_wrapped = session.open == Open::Wrapper;
            let mut spare = (is_wrapped && may_repeat).then(|| statement.clone());
            // The rows of a write are shown only once it has been committed.
            let holds_back = is_wrapped && kind == Kind::Write;

            let mut steps = session.driver.fetch_many(statement);
            let result = loop {
                let end = call.run(read(&mut steps, &mut batch)).await.map_err(expired)?;
                if let Some(result) = end {
                    break result;
                }
                (session.is_unread, spare) = (true, None);
                if !holds_back {
                    for step in batch.drain(..) {
                        call.check().map_err(expired)?;
                        running.is_waiting = false;
                        yield step;
                        running.is_waiting = true;
                    }
                }
            };
            drop(steps);

            session.is_unread = false;
            let result = match is_wrapped {
                true => call.run(session.after(result)).await.map_err(expired)?,
                false => result,
            };
            running.is_waiting = false;
            match (&result, spare) {
                (Err(error), Some(spare)) if batch.is_empty() && is_stale(error) => {
                    (statement, may_repeat) = (spare, false);
                }
                _ => break result,
            }
        };

        // A failure waits in the session, in case the reader stops before it.
        let unseen = &mut connection.session.as_mut().expect("nothing was cut short").unseen;
        *unseen = unless_late(&mut call, result).err();
        for step in batch {
            // A write that has ended in time is not reported as expired.
            if kind != Kind::Write && step.is_right() {
                call.check().map_err(expired)?;
            }
            yield step;
        }
        unseen.take().map_or(Ok(()), Err)?;
    })
}

/// Waits for a step, and adds it to `batch` with those that have arrived behind it. Returns the
/// statement's result if it has ended.
async fn read(
    steps: &mut BoxStream<'_, sqlx::Result<Step>>,
    batch: &mut Vec<Step>,
) -> Option<sqlx::Result<()>> {
    let mut next = steps.next().await;
    let full = batch.len() + READ_AHEAD;
    loop {
        match next {
            Some(Ok(step)) => batch.push(step),
            Some(Err(error)) => return Some(Err(error)),
            None => return Some(Ok(())),
        }
        if batch.len() == full {
            return None;
        }
        next = steps.next().now_or_never()?;
    }
}

/// Whether the server refused a prepared statement as outdated or unknown, and so did not run it. sqlx
/// then forgets the statement, but prepares and sends it again only outside a transaction.
fn is_stale(error: &sqlx::Error) -> bool {
    let error = error.as_database_error().and_then(|it| it.try_downcast_ref::<PgDatabaseError>());
    error.is_some_and(|it| {
        matches!((it.code(), it.routine()), ("0A000", Some("RevalidateCachedQuery")) | ("26000", _))
    })
}
