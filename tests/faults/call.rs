//! A call as its caller holds it, and the checks on how it ends.

use std::{sync::Arc, time::Duration};

use futures_util::{FutureExt, future::BoxFuture};
use http::{Request, Response};
use tokio::time::{Instant, timeout};
use tower::{BoxError, Service, ServiceExt};
use tower_deadline::Deadline;

use crate::{AGES, ms, stack::Stack};

/// What the watchers know of a request, which no layer changes.
#[derive(Clone)]
pub struct Sent {
    /// The deadline that the call is made under.
    pub deadline: Option<Deadline>,
    /// The deadlines of the other requests that will poll it.
    pub sharers: Vec<Deadline>,
}

impl Sent {
    pub fn of(request: &Request<String>) -> &Self {
        request.extensions().get().unwrap()
    }

    pub fn request(self, id: u64) -> Request<String> {
        let mut request = Request::new(id.to_string());
        let priority = ["low", "normal", "high", "critical"][(id % 4) as usize];
        request.headers_mut().insert("x-request-priority", priority.parse().unwrap());
        request.headers_mut().insert("x-tenant", (id % 5).into());
        request.extensions_mut().insert(self);
        request
    }
}

pub struct Call {
    pub future: BoxFuture<'static, ()>,
    /// When it has to end.
    pub deadline: Option<Deadline>,
    stack: Arc<Stack>,
}

impl Call {
    /// Waits for readiness and makes the call, but does not poll it.
    pub async fn make(stack: Arc<Stack>, request: Request<String>) -> Result<Self, BoxError> {
        let mut service = stack.service.clone().ready_oneshot().await?;
        Ok(Self::new(stack, request, |request| service.call(request)))
    }

    /// A call that is made when it is first polled.
    pub fn lazy(stack: Arc<Stack>, request: Request<String>) -> Self {
        let service = stack.service.clone();
        Self::new(stack, request, |request| service.oneshot(request))
    }

    fn new<F>(
        stack: Arc<Stack>,
        request: Request<String>,
        call: impl FnOnce(Request<String>) -> F,
    ) -> Self
    where
        F: Future<Output = Result<Response<String>, BoxError>> + Send + 'static,
    {
        let (id, deadline) = (request.body().clone(), Sent::of(&request).deadline);
        let faults = stack.faults.clone();
        let future = call(request).map(move |result| {
            let answer = result.map(Response::into_body).unwrap_or_default();
            faults.check(answer.is_empty() || answer == id, "a result reached the wrong caller");
        });
        Self { future: future.boxed(), deadline, stack }
    }

    /// The same call, with its future inside another.
    pub fn wrap<F>(self, wrap: impl FnOnce(BoxFuture<'static, ()>) -> F) -> Self
    where
        F: Future<Output = ()> + Send + 'static,
    {
        Self { future: wrap(self.future).boxed(), ..self }
    }

    /// Polls it for at most `patience`, and gives it back if it has not ended. It has to end at its
    /// deadline, or at once if that has passed. `fault` says that it did not.
    pub async fn wait(mut self, patience: Duration, fault: &'static str) -> Option<Self> {
        let bound = self.deadline.filter(|_| self.stack.keeps_time);
        let bound = bound.map(|it| it.instant().max(Instant::now()) + ms(1));
        let has_ended = timeout(patience, &mut self.future).await.is_ok();
        self.stack.faults.check(bound.is_none_or(|bound| Instant::now() <= bound), fault);
        (!has_ended).then_some(self)
    }

    /// Like [`wait`](Self::wait), for a caller that never gives up.
    pub async fn finish(self, fault: &'static str) {
        self.wait(AGES, fault).await;
    }
}
