use std::{
    fmt,
    pin::Pin,
    task::{Context, Poll},
};

use futures_util::{
    FutureExt, Stream, StreamExt,
    stream::{self, BoxStream},
};
use serde::de::DeserializeOwned;

use crate::{Error, operation::Call};

/// The results of a `find` or an `aggregate`, as a stream that obeys that operation's deadline.
pub struct Cursor<T>(BoxStream<'static, Result<T, Error>>);

impl<T: DeserializeOwned + Send + Sync + 'static> Cursor<T> {
    pub(crate) fn new(call: Call, cursor: mongodb::Cursor<T>) -> Self {
        let results = stream::unfold(Some((call, cursor)), |state| async {
            let (mut call, cursor) = state?;
            match next(&mut call, cursor).await {
                Ok((result, cursor)) => {
                    Some((result?.map_err(|it| call.blame(it)), Some((call, cursor))))
                }
                Err(error) => Some((Err(error.into()), None)),
            }
        });
        Self(results.fuse().boxed())
    }
}

type Next<T> = (Option<mongodb::error::Result<T>>, mongodb::Cursor<T>);

async fn next<T>(
    call: &mut Call,
    mut cursor: mongodb::Cursor<T>,
) -> Result<Next<T>, tower_deadline::Error>
where
    T: DeserializeOwned + Send + Sync + 'static,
{
    call.outbound.check()?;
    // A result that is buffered needs no task. A request for more lives on inside the cursor.
    match cursor.next().now_or_never() {
        Some(result) => Ok((result, cursor)),
        None => call.outbound.run_detached(async move { (cursor.next().await, cursor) }).await,
    }
}

impl<T> Stream for Cursor<T> {
    type Item = Result<T, Error>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.poll_next_unpin(cx)
    }
}

impl<T> fmt::Debug for Cursor<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cursor").finish_non_exhaustive()
    }
}
