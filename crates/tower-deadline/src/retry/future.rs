use std::{
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use pin_project_lite::pin_project;
use tower_service::Service;

use super::{
    plan::{Plan, Then},
    rule::NewHeaders,
};
use crate::{
    context::{ledger::Spending, limit::Rule, timer::Timer},
    deadline::{
        Deadline, account::Activity, clock::Moment, request::HasDeadline, sources::BoxError,
    },
    kit::{call::Call, guarded::Guarded, notes::Notes},
    policy::{
        classify::Classify,
        repeat::{AttemptOf, Original, OriginalOf, Repeat},
    },
    wire::transport::ReplayError,
};

pin_project! {
    /// The future of [`Retry`](super::Retry).
    pub struct ResponseFuture<S, C, Req>
    where
        C: Repeat<Req>,
        S: Service<AttemptOf<C, Req>>,
    {
        #[pin]
        pub(super) inner: Guarded<Attempts<S, C, Req>>,
    }
}

opaque_debug!(ResponseFuture<S, C, Req> where C: Repeat<Req>, S: Service<AttemptOf<C, Req>>);

impl<S, C, Req> Future for ResponseFuture<S, C, Req>
where
    C: Repeat<Req> + Classify<Req, S::Response>,
    S: Service<AttemptOf<C, Req>, Error: Into<BoxError>> + Clone,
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
        S: Service<AttemptOf<C, Req>>,
    {
        #[pin]
        pub(super) step: Step<Call<S, AttemptOf<C, Req>>>,
        pub(super) service: S,
        pub(super) plan: Plan<C, OriginalOf<C, Req>>,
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
        Waiting { until: Deadline, is_resend: bool, timer: Timer, _spending: Option<Spending> },
        Fetching { headers: NewHeaders },
        Later { call: Pin<Box<Guarded<F>>> },
    }
}

impl<S, C, Req> Future for Attempts<S, C, Req>
where
    C: Repeat<Req> + Classify<Req, S::Response>,
    S: Service<AttemptOf<C, Req>, Error: Into<BoxError>> + Clone,
{
    type Output = Result<S::Response, BoxError>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        loop {
            let mut then = Then::Send;
            let result = match this.step.as_mut().project() {
                StepProj::First { call } => Some(ready!(call.poll(cx))),
                StepProj::Later { call } => Some(ready!(call.as_mut().poll(cx))),
                StepProj::Waiting { until, is_resend, timer, .. } => {
                    ready!(timer.poll(*until, cx));
                    then = if *is_resend { Then::Resend } else { then };
                    None
                }
                StepProj::Fetching { headers } => {
                    let new = ready!(Pin::new(headers).poll(cx))?;
                    if let Some(headers) =
                        this.plan.original.as_mut().and_then(|it| it.headers_mut())
                    {
                        headers.extend(new);
                    }
                    None
                }
            };
            if let Some(result) = result {
                then = match this.plan.after::<Req, _>(&result) {
                    Some(then) => then,
                    None => return Poll::Ready(this.plan.nature.conclude(result)),
                };
            }
            this.step.set(match then {
                Then::Send | Then::Resend => {
                    let is_resend = matches!(then, Then::Resend);
                    Step::Later { call: Box::pin(send_again(this.plan, this.service, is_resend)) }
                }
                Then::Wait(until, is_resend) => {
                    let _spending = Spending::begin(
                        this.plan.layer.entry.site.name(),
                        Activity::BackingOff,
                        Moment::now(),
                    );
                    Step::Waiting { until, is_resend, timer: Timer::default(), _spending }
                }
                Then::Fetch(headers) => Step::Fetching { headers },
            });
        }
    }
}

#[cold]
fn send_again<S, C, O>(
    plan: &mut Plan<C, O>,
    service: &mut S,
    is_resend: bool,
) -> Guarded<Call<S, O::Attempt>>
where
    S: Service<O::Attempt, Error: Into<BoxError>> + Clone,
    O: Original<Attempt: HasDeadline>,
{
    plan.sent = Moment::now();
    let (layer, previous) = (&plan.layer, plan.progress.attempts - 1);
    let Some(mut request) = plan.original.as_ref().and_then(|it| it.attempt(previous)) else {
        return Guarded::refused(ReplayError);
    };
    let cap = if previous == 0 { Duration::ZERO } else { layer.backoff.later_attempt_timeout };
    Notes::write(&mut request, |notes| notes.repeat(is_resend, previous));
    // A stream's limits are for a timeout to set. With none, this cap covers the body all the same.
    let rule = Rule { head_only: true, ..Rule::capped(cap) };
    match layer.entry.admit_at(layer.entry.site, rule, &mut request, None) {
        Ok(admitted) => {
            let limit = admitted.limit();
            Notes::read(&mut request, |notes| {
                notes
                    .streaming
                    .iter_mut()
                    .filter(|it| it.outlasts(limit.arrived))
                    .for_each(|it| it.head = limit.deadline);
            });
            admitted.run(|| Call::start(service, request, layer.entry.site))
        }
        Err(error) => Guarded::refused(error),
    }
}
