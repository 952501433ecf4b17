use std::{
    sync::{Arc, Mutex},
    task::{Context, Poll},
    time::Duration,
};

use futures_util::future::BoxFuture;
use tokio::time::{Instant, sleep_until};
use tower::{BoxError, Layer, Service};
use tower_deadline::{
    ErrorKind, HasDeadline,
    kit::{Entry, Guarded},
};

/// Starts one request in each `interval`. The state is here, since a layer is applied many times.
#[derive(Clone, Debug)]
pub struct PaceLayer {
    entry: Entry,
    interval: Duration,
    next: Arc<Mutex<Option<Instant>>>,
}

impl PaceLayer {
    pub fn new(interval: Duration) -> Self {
        Self { entry: Entry::new("pace"), interval, next: Arc::default() }
    }
}

impl<S> Layer<S> for PaceLayer {
    type Service = Pace<S>;

    fn layer(&self, inner: S) -> Pace<S> {
        Pace { inner, layer: self.clone() }
    }
}

#[derive(Clone, Debug)]
pub struct Pace<S> {
    inner: S,
    layer: PaceLayer,
}

impl<S, Req> Service<Req> for Pace<S>
where
    S: Service<Req, Error: Into<BoxError>, Future: Send> + Clone + Send + 'static,
    Req: HasDeadline + Send + 'static,
{
    type Response = S::Response;
    type Error = BoxError;
    type Future = Guarded<BoxFuture<'static, Result<S::Response, BoxError>>>;

    /// Always ready. The request waits in its future, where its deadline is known.
    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, mut request: Req) -> Self::Future {
        let admitted = match self.layer.entry.admit(&mut request) {
            Ok(admitted) => admitted,
            Err(error) => return Guarded::refused(error),
        };
        let (mut next, now) = (self.layer.next.lock().unwrap(), Instant::now());
        let turn = next.map_or(now, |next| next.max(now));
        if admitted.deadline().is_some_and(|deadline| deadline.instant() <= turn) {
            return Guarded::refused(admitted.error(ErrorKind::InsufficientTime));
        } else if turn > now + 1000 * self.layer.interval {
            return Guarded::refused(admitted.error(ErrorKind::Overloaded));
        }
        *next = Some(turn + self.layer.interval);
        drop(next);
        let call = admitted.call(self.inner.clone(), request);
        admitted.run(|| {
            Box::pin(async move {
                sleep_until(turn).await;
                call.await
            }) as _
        })
    }
}
