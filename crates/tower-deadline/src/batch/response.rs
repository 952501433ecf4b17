//! The answer to a batch, and how it is shared out.

use std::{error::Error as StdError, fmt, io, iter, sync::Arc};

use tokio::sync::oneshot;

use super::member::Caller;
use crate::deadline::{error::Error, sources::BoxError};

/// Where one member's result goes.
pub(super) type Reply<R> = oneshot::Sender<Result<R, BoxError>>;

/// What a service of batches answers: a result for each item, in order, or one for all.
///
/// If the number of results is wrong, no member can be sure of its own, and each gets an error.
pub struct BatchResponse<R>(Answers<R>);

opaque_debug!(BatchResponse<R>);

enum Answers<R> {
    Each(Vec<Result<R, BoxError>>),
    All(R, fn(&R) -> R),
}

impl<R> BatchResponse<R> {
    /// A response for each item.
    pub fn each(responses: impl IntoIterator<Item = R>) -> Self {
        Self(Answers::Each(responses.into_iter().map(Ok).collect()))
    }

    /// A response or an error for each item.
    pub fn results<E: Into<BoxError>>(results: impl IntoIterator<Item = Result<R, E>>) -> Self {
        let results = results.into_iter().map(|result| result.map_err(Into::into));
        Self(Answers::Each(results.collect()))
    }

    /// One response, of which each member gets a clone.
    pub fn all(response: R) -> Self
    where
        R: Clone,
    {
        Self(Answers::All(response, R::clone))
    }
}

pub(super) fn deliver<R>(outcome: Result<BatchResponse<R>, BoxError>, callers: Vec<Caller<R>>) {
    let members = callers.len();
    let results = match outcome.map(|response| response.0) {
        Ok(Answers::Each(results)) if results.len() == members => results,
        Ok(Answers::Each(results)) => {
            let message =
                format!("a batch of {members} was answered with {} results", results.len());
            return deliver(Err(message.into()), callers);
        }
        Ok(Answers::All(response, clone)) => (0..members).map(|_| Ok(clone(&response))).collect(),
        Err(error) if members == 1 => vec![Err(error)],
        Err(error) => {
            let error = Arc::from(error);
            iter::repeat_with(|| Err(copy(&error))).take(members).collect()
        }
    };
    for (Caller { reply, _held, .. }, result) in iter::zip(callers, results) {
        // Its caller may send the next request at once.
        drop(_held);
        // A member that has left has no use for its result.
        let _ = reply.send(result);
    }
}

/// A member's copy of the batch's error: of the same type where one can be made, and otherwise
/// one that has it as its source.
fn copy(error: &Arc<dyn StdError + Send + Sync>) -> BoxError {
    #[cfg(feature = "tonic")]
    if let Some(status) = error.downcast_ref::<tonic::Status>() {
        return status.clone().into();
    }
    if let Some(io) = error.downcast_ref::<io::Error>() {
        return io::Error::new(io.kind(), Shared(error.clone())).into();
    }
    match error.downcast_ref::<Error>() {
        Some(own) => own.clone().into(),
        None => Shared(error.clone()).into(),
    }
}

#[derive(Debug)]
struct Shared(Arc<dyn StdError + Send + Sync>);

impl fmt::Display for Shared {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl StdError for Shared {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        Some(&*self.0)
    }
}
