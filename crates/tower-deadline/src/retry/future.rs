use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use pin_project_lite::pin_project;
use tower_service::Service;

use super::{backoff::Progress, layer::RetryLayer};
use crate::{
    context::timer::Timer,
    deadline::{
        Deadline,
        clock::Moment,
        error::{BoxError, Error, ErrorKind},
        request::HasDeadline,
    },
    kit::{call::Call, guarded::Guarded},
    policy::{
        classify::{Again, Classify, Nature},
        repeat::{Attempt, Original, OriginalOf, Repeat, recording::ReplayError},
    },
    telemetry::metric::Metric,
};

pin_project! {
    /// The future of [`Retry`](super::Retry).
    pub struct ResponseFuture<S, C, Req>
    where
        C: Repeat<Req>,
        S: Service<Attempt<C, Req>>,
    {
        #[pin]
        inner: Guarded<Attempts<S, C, Req>>,
    }
}

opaque_debug!(ResponseFuture<S, C, Req> where C: Repeat<Req>, S: Service<Attempt<C, Req>>);

impl<S: Service<Attempt<C, Req>>, C: Repeat<Req>, Req> ResponseFuture<S, C, Req> {
    #[inline]
    pub(super) fn new(inner: Guarded<Attempts<S, C, Req>>) -> Self {
        Self { inner }
    }
}

impl<S, C, Req> Future for ResponseFuture<S, C, Req>
where
    C: Repeat<Req> + Classify<Req, S::Response>,
    S: Service<Attempt<C, Req>, Error: Into<BoxError>> + Clone,
{
    type Output = Result<S::Response, BoxError>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.project().inner.poll(cx)
    }
}

pin_project! {
    pub(super) struct Attempts<S, C, Req>
    where
        C: Repeat<Req>,
        S: Service<Attempt<C, Req>>,
    {
        #[pin]
        pub(super) step: Step<Call<S, Attempt<C, Req>>>,
        pub(super) service: S,
        pub(super) original: Option<OriginalOf<C, Req>>,
        pub(super) nature: Nature,
        pub(super) progress: Progress,
        pub(super) layer: Arc<RetryLayer<C>>,
    }
}

pin_project! {
    // What only a failure leads to is boxed, to keep every other request's future small.
    #[project = StepProj]
    pub(super) enum Step<F> {
        First {
            #[pin]
            call: F,
        },
        Waiting { until: Deadline, timer: Timer },
        Later { call: Pin<Box<Guarded<F>>> },
    }
}

impl<S, C, Req> Future for Attempts<S, C, Req>
where
    C: Repeat<Req> + Classify<Req, S::Response>,
    S: Service<Attempt<C, Req>, Error: Into<BoxError>> + Clone,
{
    type Output = Result<S::Response, BoxError>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        let layer = &**this.layer;
        loop {
            let result = match this.step.as_mut().project() {
                StepProj::First { call } => ready!(call.poll(cx)),
                StepProj::Later { call } => ready!(call.as_mut().poll(cx)),
                StepProj::Waiting { until, timer } => {
                    ready!(timer.poll(*until, cx));
                    let original = this.original.as_ref();
                    let request = original.and_then(|it| it.attempt(this.progress.attempts));
                    let call = later_attempt(layer, this.service, request.ok_or(ReplayError)?);
                    this.progress.attempts += 1;
                    this.step.set(Step::Later { call });
                    continue;
                }
            };
            let (again, _) = layer.classifier.judge(*this.nature, &result);
            if again == Again::Never || layer.backoff.max_attempts == 1 {
                return Poll::Ready(result);
            }
            match schedule(layer, this.progress, again, this.original.as_ref()) {
                Ok(start) => {
                    layer.entry.site.count(reason(&result));
                    this.step.set(Step::Waiting { until: start, timer: Timer::default() });
                }
                Err(reason) => {
                    layer.entry.site.count(reason);
                    return Poll::Ready(result);
                }
            }
        }
    }
}

/// Settles on the start of the next attempt and pays for it, or says why there is none.
#[cold]
fn schedule<C>(
    layer: &RetryLayer<C>,
    progress: &mut Progress,
    again: Again,
    original: Option<&impl Original>,
) -> Result<Deadline, Metric> {
    let (now, draw) = (Moment::now(), fastrand::f64() * 2.0 - 1.0);
    let start = layer.backoff.next(progress, again, Deadline::current(), now, draw)?;
    let original = original.filter(|it| it.is_intact()).ok_or(Metric::GiveUpBody)?;
    if !layer.budget.as_ref().is_none_or(|budget| budget.withdraw(now)) {
        return Err(Metric::GiveUpBudget);
    }
    // Last, since it ends the upload of the attempt whose answer would otherwise be returned.
    original.recall().then_some(start).ok_or(Metric::GiveUpBody)
}

#[cold]
fn later_attempt<S, C, Req>(
    layer: &RetryLayer<C>,
    service: &mut S,
    mut request: Req,
) -> Pin<Box<Guarded<Call<S, Req>>>>
where
    S: Service<Req, Error: Into<BoxError>> + Clone,
    Req: HasDeadline,
{
    Box::pin(match layer.entry.admit_within(&mut request, layer.backoff.later_attempt_timeout) {
        Ok(admitted) => admitted.run(|| Call::start(service, request, layer.entry.site)),
        Err(error) => Guarded::refused(error),
    })
}

fn reason<T>(result: &Result<T, BoxError>) -> Metric {
    match result.as_ref().map_err(|error| Error::find(error).map(Error::kind)) {
        Ok(_) => Metric::RetryResponse,
        Err(Some(ErrorKind::Timeout)) => Metric::RetryTimeout,
        Err(_) => Metric::RetryError,
    }
}
