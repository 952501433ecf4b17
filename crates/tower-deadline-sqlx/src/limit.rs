//! Running a query in a transaction of its own, which is the only place where a limit cannot reach a
//! pooler's other clients. This is for servers that refuse the check.
//!
//! A task does it, so that the commit never waits for the caller, who may be busy or gone.

use std::{io, sync::Arc};

use async_stream::try_stream;
use futures_util::{TryStreamExt, stream::BoxStream};
use sqlx::{
    AssertSqlSafe, Connection as _, Executor, PgConnection, Postgres, Row,
    pool::PoolConnection,
    postgres::{PgDatabaseError, PgRow},
};
use tokio::sync::{OwnedMutexGuard, OwnedSemaphorePermit, Semaphore, mpsc};
use tower_deadline::Deadline;

use crate::{check::limit_sql, session::Step, statement::Statement};

/// The bytes of rows that are read ahead of the caller. It is about the most that sockets buffer, so a
/// statement that would end unread in plain sqlx ends here too.
const READ_AHEAD: usize = 8 << 20;

pub(crate) fn run(
    mut driver: OwnedMutexGuard<PoolConnection<Postgres>>,
    statement: Statement,
    deadline: Deadline,
) -> BoxStream<'static, sqlx::Result<Step>> {
    let (sender, mut steps) = mpsc::unbounded_channel();
    let task = tower_deadline::spawn(async move {
        let mut run = Run { driver: &mut driver, deadline, sender, has_answered: false };
        match run.attempt(statement.clone()).await {
            // sqlx retries this itself, but only outside a transaction.
            Err(error) if !run.has_answered && is_stale(&error) => run.attempt(statement).await,
            result => result,
        }
    });
    Box::pin(try_stream! {
        while let Some((step, _)) = steps.recv().await {
            yield step;
        }
        task.await.map_err(io::Error::other)??;
    })
}

struct Run<'a> {
    driver: &'a mut PgConnection,
    deadline: Deadline,
    /// Each step holds its share of [`READ_AHEAD`] until it is read or dropped.
    sender: mpsc::UnboundedSender<(Step, OwnedSemaphorePermit)>,
    has_answered: bool,
}

impl Run<'_> {
    async fn attempt(&mut self, statement: Statement) -> sqlx::Result<()> {
        let mut transaction = self.driver.begin().await?;
        let read = async {
            transaction.execute(AssertSqlSafe(limit_sql(Some(self.deadline)))).await?;
            // The `BEGIN` may have waited inside a pooler.
            if self.deadline.is_expired() {
                return Err(io::Error::from(io::ErrorKind::TimedOut).into());
            }
            let room = Arc::new(Semaphore::new(READ_AHEAD));
            let mut steps = transaction.fetch_many(statement);
            while let Some(step) = steps.try_next().await? {
                self.has_answered = true;
                let bytes = step.as_ref().right().map_or(0, size).min(READ_AHEAD) as u32;
                let share = room.clone().acquire_many_owned(bytes).await.expect("never closed");
                // With no reader the rest is discarded, and still commits.
                let _ = self.sender.send((step, share));
            }
            Ok(())
        };
        if let Err(error) = read.await {
            let _ = transaction.rollback().await;
            return Err(error);
        }
        transaction.commit().await
    }
}

/// About as many bytes as the server sent for `row`.
fn size(row: &PgRow) -> usize {
    let length = |index| Some(row.try_get_raw(index).ok()?.as_bytes().ok()?.len());
    8 + (0..row.len()).map(|index| 4 + length(index).unwrap_or(0)).sum::<usize>()
}

/// Whether the server no longer accepts a cached statement, and so has not run it.
fn is_stale(error: &sqlx::Error) -> bool {
    let error = error.as_database_error().and_then(|it| it.try_downcast_ref::<PgDatabaseError>());
    matches!(
        error.map(|it| (it.code(), it.routine())),
        Some(("0A000", Some("RevalidateCachedQuery")) | ("26000", _))
    )
}
