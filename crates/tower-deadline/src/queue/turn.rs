//! A request's wait for a slot, and then its use of it.

use std::{
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll, ready},
};

use pin_project_lite::pin_project;
use tower_service::Service;

use super::{
    gate::{Arrival, Gate},
    place::{Admission, Slot},
    usage::Usage,
};
use crate::{
    context::{current, observer},
    deadline::{clock::Moment, error::Error, request::HasDeadline, sources::BoxError},
    kit::{
        call::Call,
        notes::{Notes, Served},
    },
    telemetry::metric::Metric,
};

pin_project! {
    // The fields are dropped in order: the call ends, is recorded, and then its slot is passed on.
    pub(super) struct Turn<S, Req>
    where
        S: Service<Req>,
    {
        #[pin]
        call: Call<S, Req>,
        hold: Hold,
        pending: Option<Box<Pending<Req>>>,
    }
}

/// What a request has once it runs. With `hold_for_body`, its usage has the slot.
#[derive(Default)]
pub(super) struct Hold {
    usage: Option<Arc<Usage>>,
    _slot: Option<Slot>,
}

/// How one request is to use its slot.
#[derive(Clone, Copy)]
pub(super) struct Terms {
    pub(super) arrival: Arrival,
    pub(super) is_server: bool,
    pub(super) hold_for_body: bool,
}

impl Hold {
    /// Begins the use of `slot`, just before `request` is passed on.
    #[inline]
    pub(super) fn begin(
        slot: Slot,
        terms: &Terms,
        request: &mut impl HasDeadline,
        now: Moment,
    ) -> Self {
        let Terms { arrival, hold_for_body, .. } = *terms;
        arrival.site.observe(Metric::QueueWait, || now.since(arrival.at).as_secs_f64());
        let Gate { sampler, slots, .. } = &*slot.gate;
        let picks = || sampler.picks(slots.in_use() == 1 && slots.limit() > 1, now);
        let is_timed = slot.claim.seat.map_or_else(picks, |it| it.is_timed);
        match hold_for_body || is_timed {
            true => Self::observed(slot, terms, request, now),
            false => Self { usage: None, _slot: Some(slot) },
        }
    }

    #[inline(never)]
    fn observed(slot: Slot, terms: &Terms, request: &mut impl HasDeadline, now: Moment) -> Self {
        // A server's own queue leaves alone the senders to which its handler may forward the request.
        let is_servers = terms.is_server && current::received().is_some();
        let is_served =
            is_servers || request.with_extensions(|it| it.get::<Served>().is_some()) == Some(true);
        let usage = Usage::start(&slot, terms.arrival, is_served, now);
        if !is_servers {
            let observer = Arc::downgrade(&usage);
            Notes::write(request, |notes| notes.observers.push(observer));
        }
        let mut slot = Some(slot);
        slot.take_if(|_| terms.hold_for_body).into_iter().for_each(|slot| usage.hold(slot));
        Self { usage: Some(usage), _slot: slot }
    }
}

/// A request that has not been passed on yet.
struct Pending<Req> {
    admission: Option<Admission>,
    terms: Terms,
    /// [`Hold::begin`], whose bound on the request is not one of the public future's.
    begin: fn(Slot, &Terms, &mut Req, Moment) -> Hold,
}

impl<S: Service<Req, Error: Into<BoxError>>, Req> Turn<S, Req> {
    #[inline]
    pub(super) fn running(hold: Hold, call: Call<S, Req>) -> Self {
        Self { call, hold, pending: None }
    }

    /// After a response: has a receiver show it to the queue, unless a sender is doing so.
    #[inline]
    pub(super) fn offer(self: Pin<&mut Self>) {
        self.project().hold.usage.take().into_iter().for_each(Usage::offer);
    }

    /// While it waits: has the receiver give back a slot that this may be waiting for.
    #[inline]
    pub(super) fn withdraw(self: Pin<&mut Self>) {
        if let Some(Pending { admission: Some(Admission::Wait(place)), terms, .. }) =
            self.pending.as_deref()
            && terms.hold_for_body
        {
            place.gate.iter().for_each(|gate| observer::offer(gate, None));
        }
    }

    /// Calls nothing until it is polled.
    #[inline(never)]
    pub(super) fn later(admission: Admission, terms: Terms, service: S, request: Req) -> Self
    where
        Req: HasDeadline,
    {
        let call = Call::later(terms.is_server, service, request, terms.arrival.site, None);
        let pending = Pending { admission: Some(admission), terms, begin: Hold::begin };
        Self { call, hold: Hold::default(), pending: Some(Box::new(pending)) }
    }

    /// Ready once the request has a slot and the inner service has been called.
    pub(super) fn poll_started(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(), BoxError>> {
        let mut this = self.project();
        if let Some(pending) = this.pending {
            let slot = ready!(pending.poll_slot(cx))?;
            let yields = slot.yields;
            let request = this.call.as_mut().request().expect("it is called after this");
            *this.hold = (pending.begin)(slot, &pending.terms, request, Moment::now());
            *this.pending = None;
            // The wait to be polled again counts as use of the slot, which is how the limiter sees a busy
            // thread. See `lag`.
            if yields {
                let _ = pin!(tokio::task::yield_now()).poll(cx);
                return Poll::Pending;
            }
        }
        this.call.poll_made(cx)
    }
}

impl<Req> Pending<Req> {
    fn poll_slot(&mut self, cx: &mut Context<'_>) -> Poll<Result<Slot, Error>> {
        if let Some(Admission::Wait(place)) = &mut self.admission {
            self.admission = Some(Admission::Run(ready!(place.poll_slot(cx))?));
        }
        let Some(Admission::Run(slot)) = self.admission.take() else {
            panic!("polled after completion");
        };
        Poll::Ready(Ok(slot))
    }
}

impl<S: Service<Req, Error: Into<BoxError>>, Req> Future for Turn<S, Req> {
    type Output = Result<S::Response, BoxError>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let started = match self.pending {
            Some(_) => ready!(self.as_mut().poll_started(cx)),
            None => Ok(()),
        };
        let this = self.project();
        let output = match started {
            Ok(()) => this.call.poll(cx),
            Err(error) => Poll::Ready(Err(error)),
        };
        if let (Poll::Ready(result), Some(usage)) = (&output, &this.hold.usage) {
            usage.resolved(result.as_ref().err());
        }
        output
    }
}
