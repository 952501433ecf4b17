use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use pin_project_lite::pin_project;
use tower_service::Service;

use super::layer::HedgeLayer;
use crate::{
    context::{limit::Limit, timer::Timer},
    deadline::{Deadline, clock::Moment, error::BoxError},
    kit::{call::Call, guarded::Guarded},
    policy::{
        classify::{Again, Classify, Health, Nature},
        repeat::{Attempt, Original, OriginalOf, Repeat, recording::ReplayError},
    },
    telemetry::metric::Metric,
};

pin_project! {
    /// The future of [`Hedge`](super::Hedge).
    pub struct ResponseFuture<S, C, Req>
    where
        C: Repeat<Req>,
        S: Service<Attempt<C, Req>>,
    {
        #[pin]
        inner: Guarded<Race<S, C, Req>>,
    }
}

opaque_debug!(ResponseFuture<S, C, Req> where C: Repeat<Req>, S: Service<Attempt<C, Req>>);

impl<S: Service<Attempt<C, Req>>, C: Repeat<Req>, Req> ResponseFuture<S, C, Req> {
    pub(super) fn new(inner: Guarded<Race<S, C, Req>>) -> Self {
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

/// Whether and when one request gets another attempt.
pub(super) struct Plan<S, C, O> {
    layer: Arc<HedgeLayer<C>>,
    service: S,
    original: O,
    nature: Nature,
    limit: Limit,
    delay: Option<Duration>,
    attempts: u32,
    next: Option<Deadline>,
    /// The end of the longest pushback so far. `None` once an attempt has failed for good.
    not_before: Option<Deadline>,
    /// The next attempt has passed its checks already, since a failure was given up for it.
    promised: bool,
    succeeded: bool,
}

impl<S, C, O: Original> Plan<S, C, O> {
    pub(super) fn new(
        layer: Arc<HedgeLayer<C>>,
        service: S,
        original: O,
        nature: Nature,
        limit: &Limit,
    ) -> Self {
        let delay = layer.current_delay();
        Self {
            layer,
            service,
            original,
            nature,
            limit: *limit,
            delay,
            attempts: 1,
            next: delay.map(|delay| Deadline::on(limit.since).plus(delay)),
            not_before: Some(Deadline::on(limit.since)),
            promised: false,
            succeeded: false,
        }
    }

    /// Checks that an attempt can start at `start`, and pays for it.
    fn allows(&self, start: Moment) -> bool {
        let has_time = |deadline: Deadline| {
            deadline.moment() > start && deadline.remaining_at(start) >= self.layer.min_attempt_time
        };
        self.attempts < self.layer.max_attempts
            && Deadline::current().is_none_or(has_time)
            && self.original.is_intact()
            && self.layer.budget.as_ref().is_none_or(|it| it.withdraw(Moment::now()))
    }

    /// The request for the attempt that is due, if it is allowed.
    fn fire(&mut self) -> Option<O::Attempt> {
        let now = Moment::now();
        self.next = None;
        if !std::mem::take(&mut self.promised) && !self.allows(now) {
            return None;
        }
        let request = self.original.attempt(self.attempts)?;
        self.attempts += 1;
        if self.attempts < self.layer.max_attempts {
            self.next = self.delay.map(|delay| Deadline::on(now).plus(delay));
        }
        self.limit.site.count(Metric::HedgeSent);
        Some(request)
    }

    fn won(&self, winner: u32) {
        (0..self.attempts)
            .filter(|it| *it != winner)
            .for_each(|loser| self.original.dismiss(loser));
        if winner > 0 {
            self.limit.site.count(Metric::HedgeWon);
        }
    }

    /// Reacts to a failed attempt, and says whether there is still something to wait for.
    fn failed(&mut self, again: Again, others_running: bool) -> bool {
        self.not_before = match again {
            Again::AtLeast(wait) | Again::Exactly(wait) => {
                self.not_before.map(|at| at.max(Deadline::after(wait)))
            }
            Again::Never | Again::Forbidden => None,
        };
        self.next = self.not_before;
        let Some(start) = self.next else {
            return others_running;
        };
        if others_running {
            return true;
        }
        // A request with no deadline must not be parked for as long as a server likes.
        self.promised = start.remaining() <= MAX_PUSHBACK
            && self.allows(start.moment())
            && self.original.recall();
        self.promised
    }
}

/// The attempts after the first that are running, each with its number.
type Hedges<F> = Vec<(u32, Pin<Box<F>>)>;

const MAX_PUSHBACK: Duration = Duration::from_secs(60);

/// The sample runs from the first attempt's start. The winner's own time would leave out exactly
/// the slow calls, and the percentile would creep down.
impl<S, C, O> Drop for Plan<S, C, O> {
    fn drop(&mut self) {
        let Limit { since, deadline, .. } = self.limit;
        match self.layer.latency() {
            Some(latency) if self.succeeded => {
                let (took, had) =
                    (Moment::now().since(since), deadline.map(|it| it.remaining_at(since)));
                latency.lock().record(took, had);
            }
            Some(latency) => latency.lock().cancelled(),
            None => {}
        }
    }
}

pin_project! {
    /// The attempts of one request.
    pub(super) struct Race<S, C, Req>
    where
        C: Repeat<Req>,
        S: Service<Attempt<C, Req>>,
    {
        #[pin]
        first: Option<Call<S, Attempt<C, Req>>>,
        hedges: Hedges<Call<S, Attempt<C, Req>>>,
        timer: Timer,
        plan: Option<Plan<S, C, OriginalOf<C, Req>>>,
    }
}

impl<S: Service<Attempt<C, Req>>, C: Repeat<Req>, Req> Race<S, C, Req> {
    pub(super) fn new(
        first: Call<S, Attempt<C, Req>>,
        plan: Option<Plan<S, C, OriginalOf<C, Req>>>,
    ) -> Self {
        Self { first: Some(first), hedges: Vec::new(), timer: Timer::default(), plan }
    }
}

impl<S, C, Req> Future for Race<S, C, Req>
where
    C: Repeat<Req> + Classify<Req, S::Response>,
    S: Service<Attempt<C, Req>, Error: Into<BoxError>> + Clone,
{
    type Output = Result<S::Response, BoxError>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        let Some(plan) = this.plan else {
            return this.first.as_pin_mut().expect("the only attempt").poll(cx);
        };
        loop {
            let finished = poll_attempts(this.first.as_mut(), this.hedges, cx);
            let is_running = this.first.is_some() || !this.hedges.is_empty();
            if let Poll::Ready((result, attempt)) = finished {
                let (again, health) = plan.layer.classifier.judge(plan.nature, &result);
                plan.succeeded = health == Health::Good && again == Again::Never;
                if plan.succeeded {
                    plan.won(attempt);
                }
                if plan.succeeded || !plan.failed(again, is_running) {
                    return Poll::Ready(result);
                }
                plan.original.dismiss(attempt);
                continue;
            }
            let Some(next) = plan.next else {
                return Poll::Pending;
            };
            if !next.is_expired() {
                ready!(this.timer.poll(next, cx));
            }
            match plan.fire() {
                Some(request) => {
                    let call = Call::start(&mut plan.service, request, plan.limit.site);
                    this.hedges.push((plan.attempts - 1, Box::pin(call)));
                }
                None if is_running => return Poll::Pending,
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
