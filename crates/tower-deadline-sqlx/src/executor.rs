//! sqlx's `Executor`, for a pool and for a connection.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use async_stream::try_stream;
use futures_util::{FutureExt, StreamExt, future::BoxFuture, stream::BoxStream};
use sqlx::{
    Describe, Either, Execute, Executor, Postgres, SqlStr,
    postgres::{PgQueryResult, PgRow, PgStatement, PgTypeInfo},
};

use crate::{Connection, DeadlinePool, connection::Running, expired, statement::Statement};

type Step = Either<PgQueryResult, PgRow>;

impl<'c> Executor<'c> for &'c mut Connection {
    type Database = Postgres;

    fn fetch_many<'e, 'q: 'e, E>(self, query: E) -> BoxStream<'e, sqlx::Result<Step>>
    where
        'c: 'e,
        E: 'q + Execute<'q, Postgres>,
    {
        let statement = Statement::of(query);
        Box::pin(try_stream! {
            let mut call = self.call()?;
            let is_wrapped = self.before(&mut call, &statement).await?;
            // What holds if the reader stops between two rows.
            self.is_unread = true;
            self.owed.push_str(if is_wrapped { "COMMIT;" } else { "" });
            let (is_waiting, mut failure) = (AtomicBool::new(false), None);
            // The rows of a write are shown only once it has been committed.
            let mut held_back = (is_wrapped && statement.may_write()).then(Vec::new);
            {
                let running = Running(self, &is_waiting);
                let mut steps = running.0.driver()?.fetch_many(statement);
                while failure.is_none() {
                    is_waiting.store(true, Relaxed);
                    let step = match steps.next().now_or_never() {
                        Some(Some(Ok(Either::Right(row)))) => call.check().map(|()| Some(Ok(Either::Right(row)))),
                        Some(step) => Ok(step),
                        None => call.run(steps.next()).await,
                    };
                    is_waiting.store(step.is_err(), Relaxed);
                    match step {
                        Ok(Some(Ok(step))) => match &mut held_back {
                            Some(steps) => steps.push(step),
                            None => yield step,
                        },
                        Ok(Some(Err(error))) => failure = Some(error),
                        Ok(None) => break,
                        Err(error) => failure = Some(expired(error)),
                    }
                }
            }
            self.is_unread = false;
            let ended = if is_wrapped { self.after(&mut call).await } else { Ok(()) };
            failure.map_or(ended, Err)?;
            for step in held_back.into_iter().flatten() {
                yield step;
            }
        })
    }

    fn fetch_optional<'e, 'q: 'e, E>(self, query: E) -> BoxFuture<'e, sqlx::Result<Option<PgRow>>>
    where
        'c: 'e,
        E: 'q + Execute<'q, Postgres>,
    {
        let statement = Statement::of(query);
        Box::pin(async move {
            let mut call = self.call()?;
            let is_wrapped = self.before(&mut call, &statement).await?;
            let row = self.run(&mut call, |driver| driver.fetch_optional(statement)).await;
            let ended = if is_wrapped { self.after(&mut call).await } else { Ok(()) };
            row.and_then(|row| ended.map(|()| row))
        })
    }

    fn prepare_with<'e>(
        self,
        sql: SqlStr,
        parameters: &'e [PgTypeInfo],
    ) -> BoxFuture<'e, sqlx::Result<PgStatement>>
    where
        'c: 'e,
    {
        let parameters = parameters.to_vec();
        Box::pin(async move {
            self.run(&mut self.call()?, |driver| {
                Box::pin(async move { driver.prepare_with(sql, &parameters).await })
            })
            .await
        })
    }

    fn describe<'e>(self, sql: SqlStr) -> BoxFuture<'e, sqlx::Result<Describe<Postgres>>>
    where
        'c: 'e,
    {
        Box::pin(async move { self.run(&mut self.call()?, |driver| driver.describe(sql)).await })
    }
}

impl<'p> Executor<'p> for &DeadlinePool {
    type Database = Postgres;

    fn fetch_many<'e, 'q: 'e, E>(self, query: E) -> BoxStream<'e, sqlx::Result<Step>>
    where
        E: 'q + Execute<'q, Postgres>,
    {
        let pool = self.clone();
        Box::pin(try_stream! {
            let mut connection = pool.acquire().await?;
            for await step in connection.fetch_many(query) {
                yield step?;
            }
        })
    }

    fn fetch_optional<'e, 'q: 'e, E>(self, query: E) -> BoxFuture<'e, sqlx::Result<Option<PgRow>>>
    where
        E: 'q + Execute<'q, Postgres>,
    {
        let pool = self.clone();
        Box::pin(async move { pool.acquire().await?.fetch_optional(query).await })
    }

    fn prepare_with<'e>(
        self,
        sql: SqlStr,
        parameters: &'e [PgTypeInfo],
    ) -> BoxFuture<'e, sqlx::Result<PgStatement>>
    where
        'p: 'e,
    {
        let pool = self.clone();
        Box::pin(async move { pool.acquire().await?.prepare_with(sql, parameters).await })
    }

    fn describe<'e>(self, sql: SqlStr) -> BoxFuture<'e, sqlx::Result<Describe<Postgres>>>
    where
        'p: 'e,
    {
        let pool = self.clone();
        Box::pin(async move { pool.acquire().await?.describe(sql).await })
    }
}
