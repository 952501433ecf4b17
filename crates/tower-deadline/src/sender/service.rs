use std::{
    borrow::Cow,
    mem, slice,
    sync::{Arc, Weak},
    task::{Context, Poll},
};

use futures_util::future::Either;
use http::{HeaderMap, Request, Response, Uri};
use http_body::Body;
use tower_service::Service;

use super::{
    future::{Exchange, ResponseFuture},
    keep::{Keeper, KeptCall},
    layer::SenderDeadlineLayer,
};
use crate::{
    context::{
        ledger::Ledger,
        limit::{Limit, Rule},
    },
    deadline::{
        Deadline,
        account::Activity,
        clock::Moment,
        earliest,
        error::Error,
        request::{self, HasDeadline},
        sources::BoxError,
    },
    kit::{
        guard::Guard, guarded::Guarded, notes::Notes, readiness::Readiness, report::Report,
        stack::Above,
    },
    telemetry::site::Site,
    util::fill,
    wire::{body::DeadlineBody, dialect, priority, protocol::Protocol, switch::Switch},
};

/// The service that [`SenderDeadlineLayer`] makes.
#[derive(Clone, Debug)]
pub struct SenderDeadline<S> {
    pub(super) inner: S,
    pub(super) layer: Arc<SenderDeadlineLayer>,
    pub(super) readiness: Readiness,
}

/// What the sender needs of a request.
pub(crate) trait Outgoing: HasDeadline {
    fn headers(&mut self) -> &mut HeaderMap;
    fn uri(&self) -> Cow<'_, Uri>;
}

impl<B> Outgoing for Request<B> {
    fn headers(&mut self) -> &mut HeaderMap {
        self.headers_mut()
    }

    fn uri(&self) -> Cow<'_, Uri> {
        Cow::Borrowed(self.uri())
    }
}

impl<S> SenderDeadline<S> {
    inner_accessors!();

    pub(crate) fn poll_inner<R>(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>>
    where
        S: Service<R, Error: Into<BoxError>>,
    {
        self.readiness.poll(self.inner.poll_ready(cx), cx)
    }

    pub(crate) fn send<R: Outgoing, F>(
        &mut self,
        mut request: R,
        call: impl FnOnce(&mut S, R) -> F,
    ) -> ResponseFuture<F> {
        let layer = &*self.layer;
        let protocol = Protocol::of(request.headers());
        let uri = request.uri();
        let target = if protocol.is_grpc() { Some(uri.path()) } else { request::destination(&uri) };
        let site = target.map_or(layer.entry.site, |target| layer.entry.site.target(target));
        let exchange = Exchange {
            report: Report::outgoing(site, layer.on_timeout.as_ref(), || request.call_info()),
            told: None,
            has_timeout: Above::current().has_timeout,
            calls_back_for_body_only: layer.calls_back_for_body_only,
            keeper: None,
            is_grpc: protocol.is_grpc(),
            streaming: None,
            observers: Vec::new(),
        };

        let mut future = ResponseFuture { call: Guarded::empty(site), exchange };
        let exchange = &mut future.exchange;
        future.call.start(|guard, work| {
            let own = slice::from_ref(&layer.dialect);
            let stated = dialect::outgoing_limit(request.headers(), own);
            let admitted = layer.entry.admit_to(guard, Rule::INHERIT, &mut request, stated);
            let admitted = admitted.and_then(|()| self.readiness.check(site));
            admitted.inspect_err(|error| exchange.failed(Some(error)))?;
            // The check and the header use one reading of the clock, so no time can pass between them.
            let Limit { deadline, since: now, .. } = guard.limit;
            exchange.keeper = Keeper::new(&self.layer, deadline);
            exchange.take_notes(&mut request, site, now);
            exchange.write_headers(layer, request.headers(), protocol, guard, site);
            let (_span, _scope) = (exchange.report.enter(), guard.scope.entered());
            let call = call(&mut self.inner, request);
            match exchange.keeper.clone() {
                Some(keeper) => *work = Some(Either::Right(KeptCall::new(call, keeper))),
                None => fill(work, Some(Either::Left(call))),
            }
            Ok::<_, Error>(())
        });
        future
    }
}

impl<S, B, R> Service<Request<B>> for SenderDeadline<S>
where
    S: Service<Request<B>, Response = Response<R>, Error: Into<BoxError>, Future: Send + 'static>,
    R: Body + Send + 'static,
{
    type Response = Response<DeadlineBody<R>>;
    type Error = BoxError;
    type Future = ResponseFuture<S::Future>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.poll_inner(cx)
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        self.send(request, S::call)
    }
}

/// The steps of [`SenderDeadline::send`].
impl Exchange {
    /// Takes what the layers above have noted on `request`, and tells them that it is sent.
    #[inline]
    fn take_notes(&mut self, request: &mut impl Outgoing, site: Site, now: Moment) {
        let (mut ledger, mut name, mut attempt) = (Ledger::current(), site.name(), 1);
        Notes::read(request, |notes| {
            (self.observers, self.streaming) =
                (mem::take(&mut notes.observers), notes.streaming.take().map(Box::new));
            ledger = ledger.take().or_else(|| notes.ledger.open());
            name = notes
                .timeout_name
                .filter(|it| name == "sender" && *it != "timeout")
                .unwrap_or(name);
            attempt += notes.earlier_attempts;
        });
        self.report.keep(ledger.map(|it| it.spend((name, Activity::Calling), attempt, now)));
        self.observers.iter().filter_map(Weak::upgrade).for_each(|observer| observer.sent());
    }

    /// Tells the server the priority and the time that is left, or keeps both from it.
    #[inline]
    fn write_headers(
        &mut self,
        layer: &SenderDeadlineLayer,
        headers: &mut HeaderMap,
        protocol: Protocol,
        guard: &Guard,
        site: Site,
    ) {
        let Limit { mut deadline, since: now, .. } = guard.limit;
        let propagates = layer.propagate && layer.switch.as_ref().is_none_or(Switch::is_on);
        if let priority @ Some(_) = guard.scope.priority() {
            priority::write(headers, priority.filter(|_| propagates));
        }
        // A server would cut the stream at the time that it is told.
        if let Some(streaming) = self.streaming.as_mut().filter(|it| it.head == deadline) {
            streaming.body = earliest(streaming.body, guard.scope.body_deadline());
            deadline = streaming.body;
        }
        let Some(deadline) = deadline else { return };
        let own = slice::from_ref(&layer.dialect);
        if !propagates {
            return dialect::strip(headers, own);
        }
        let (dialect, left) = (protocol.dialect(&layer.dialect), deadline.remaining_at(now));
        dialect::rewrite(headers, own, left);
        // A map that is full is sent as it is. The deadline is enforced all the same.
        if headers.try_insert(dialect.outgoing_header(), dialect.encode(left)).is_ok() {
            let told = dialect.rounded(left);
            self.report.propagated(site, told);
            self.told = Some(Deadline::on(now).plus(told));
        }
    }
}
