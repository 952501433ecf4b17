use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use pin_project_lite::pin_project;
use tower_service::Service;

use super::plan::Plan;
use crate::{
    context::{ledger, timer::Timer},
    deadline::{Deadline, sources::BoxError},
    kit::{call::Call, guarded::Guarded},
    policy::{
        classify::Classify,
        repeat::{AttemptOf, OriginalOf, Repeat},
    },
    wire::transport::ReplayError,
};

pin_project! {
    /// The future of [`Hedge`](super::Hedge).
    pub struct ResponseFuture<S, C, Req>
    where
        C: Repeat<Req>,
        S: Service<AttemptOf<C, Req>>,
    {
        #[pin]
        pub(super) inner: Guarded<Race<S, C, Req>>,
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

/// The attempts after the first that are running, each with its number.
type Hedges<F> = Vec<(u32, Pin<Box<F>>)>;

pin_project! {
    /// The attempts of one request.
    pub(super) struct Race<S, C, Req>
    where
        C: Repeat<Req>,
        S: Service<AttemptOf<C, Req>>,
    {
        #[pin]
        first: Option<Call<S, AttemptOf<C, Req>>>,
        hedges: Hedges<Call<S, AttemptOf<C, Req>>>,
        timer: Timer,
        plan: Option<Plan<S, C, OriginalOf<C, Req>>>,
    }
}

impl<S: Service<AttemptOf<C, Req>>, C: Repeat<Req>, Req> Race<S, C, Req> {
    pub(super) fn new(
        first: Call<S, AttemptOf<C, Req>>,
        plan: Option<Plan<S, C, OriginalOf<C, Req>>>,
    ) -> Self {
        Self { first: Some(first), hedges: Vec::new(), timer: Timer::default(), plan }
    }
}

impl<S, C, Req> Future for Race<S, C, Req>
where
    C: Repeat<Req> + Classify<Req, S::Response>,
    S: Service<AttemptOf<C, Req>, Error: Into<BoxError>> + Clone,
{
    type Output = Result<S::Response, BoxError>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        let Some(plan) = this.plan else {
            return this.first.as_pin_mut().expect("the only attempt").poll(cx);
        };
        loop {
            let finished = poll_attempts(this.first.as_mut(), this.hedges, cx);
            let is_running =
                this.first.is_some() || !this.hedges.is_empty() || plan.awaits_resend();
            if let Poll::Ready((result, attempt)) = finished {
                let (again, health) = plan.layer.classifier.judge(plan.nature, &result);
                if result.is_ok() {
                    plan.layer.line.answered();
                }
                if plan
                    .resend(again, attempt)
                    .is_err_and(|again| plan.is_settled_by(attempt, again, health, is_running))
                {
                    return Poll::Ready(plan.nature.conclude(result));
                }
                result.err().into_iter().for_each(|error| ledger::forget(&*error));
                continue;
            }
            let Some(next) = plan.next() else {
                return Poll::Pending;
            };
            if !next.is_expired() {
                ready!(this.timer.poll(next, cx));
            }
            match plan.fire() {
                Some(request) => {
                    let call = Call::start(&mut plan.service, request, plan.limit.site);
                    this.hedges.push((plan.sent - 1, Box::pin(call)));
                }
                // The guard ends a request whose time is up.
                None if Deadline::current().is_some_and(Deadline::is_expired) => {
                    return Poll::Pending;
                }
                None if this.first.is_some() || !this.hedges.is_empty() || plan.awaits_resend() => {
                }
                None => return Poll::Ready(Err(ReplayError.into())),
            }
        }
    }
}

/// Takes out an attempt that has finished, and gives its result and its number.
fn poll_attempts<F: Future>(
    mut first: Pin<&mut Option<F>>,
    hedges: &mut Hedges<F>,
    cx: &mut Context<'_>,
) -> Poll<(F::Output, u32)> {
    if let Some(Poll::Ready(result)) = first.as_mut().as_pin_mut().map(|call| call.poll(cx)) {
        first.set(None);
        return Poll::Ready((result, 0));
    }
    for index in 0..hedges.len() {
        if let Poll::Ready(result) = hedges[index].1.as_mut().poll(cx) {
            return Poll::Ready((result, hedges.remove(index).0));
        }
    }
    Poll::Pending
}
