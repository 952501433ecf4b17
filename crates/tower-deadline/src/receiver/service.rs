use std::{
    convert::Infallible,
    sync::Arc,
    task::{Context, Poll},
};

use futures_util::future::Either;
use http::{Request, Response, Version};
use http_body::Body;
use tower_service::Service;

use super::{
    future::{Exchange, ResponseFuture, Work},
    layer::ReceiverDeadlineLayer,
    rival::Rival,
    route::Resolved,
};
use crate::{
    context::{current::CallNotes, limit::Limit, scope::Scope},
    deadline::{
        Deadline,
        clock::Moment,
        earliest,
        error::{BoxError, Error},
        request::{HasDeadline, RunsToEnd},
    },
    kit::{call::Call, guarded::Guarded},
    telemetry::{
        metric::Metric,
        report::{Report, millis},
    },
    wire::{
        body::DeadlineBody,
        dialect::{self, MalformedHeader},
        protocol::Protocol,
        request::store,
        responder::Responder,
        switch::Switch,
    },
};

/// The service that [`ReceiverDeadlineLayer`] makes.
#[derive(Clone, Debug)]
pub struct ReceiverDeadline<S> {
    pub(super) inner: S,
    pub(super) layer: Arc<ReceiverDeadlineLayer>,
}

impl<S> ReceiverDeadline<S> {
    inner_accessors!();

    fn open_exchange<B>(&self, request: &Request<B>, settings: &Resolved) -> Exchange {
        let layer = &*self.layer;
        let mut responder = Responder::new(request, layer.render.as_ref());
        responder.expired_status = settings.expired_status;
        let mut site = layer.entry.site;
        if responder.protocol.is_grpc() {
            site = site.target(request.uri().path());
        }
        Exchange {
            responder,
            caller: Limit::inherited(site, None, Moment::now()),
            timeout_body: settings.timeout_body,
            rival: None,
            report: Report::new(site, layer.on_timeout.as_ref(), || request.call_info()),
            span: layer_span!(
                "deadline_receiver",
                site,
                deadline_received_ms,
                cancelled_by_deadline,
                late_response_status,
                late_response_size
            ),
        }
    }

    /// Takes the caller's deadline from the headers into `exchange`.
    fn read<B>(
        &self,
        request: &Request<B>,
        exchange: &mut Exchange,
    ) -> Result<(), MalformedHeader> {
        let Limit { site, since, .. } = exchange.caller;
        let mut malformed = None;
        let shortest = dialect::shortest(request.headers(), &self.layer.dialects, |header| {
            malformed.get_or_insert(header);
        });
        if let Some(header) = malformed {
            site.count(Metric::Malformed);
            tracing::warn!(parent: &exchange.span, layer = site.name(), "{header}");
            if self.layer.strict {
                return Err(header);
            }
        }
        let Some((time, dialect)) = shortest else {
            return Ok(());
        };
        site.count(Metric::Received);
        site.observe(Metric::TimeLeft, || time.as_secs_f64());
        exchange.span.record("deadline_received_ms", millis(time));
        exchange.caller = Limit::inherited(site, Some(Deadline::on(since).plus(time)), since);
        exchange.responder.dialect = dialect.clone();
        if exchange.responder.protocol == Protocol::Grpc && request.version() == Version::HTTP_2 {
            exchange.rival = Some(Rival::new());
        }
        Ok(())
    }

    fn start<B>(
        &mut self,
        mut request: Request<B>,
        settings: &Resolved,
        exchange: &Exchange,
    ) -> Result<Guarded<Work<S, B>>, Error>
    where
        S: Service<Request<B>, Error: Into<BoxError>, Response: Send, Future: Send>,
        S: Clone + Send + 'static,
        B: Send + 'static,
    {
        let Limit { site, since, .. } = exchange.caller;
        let carried = earliest(request.deadline(), Deadline::current());
        let arrived = earliest(exchange.caller.deadline, carried).filter(|_| settings.inherit);
        let limit = settings.rule.apply(site, arrived, since)?;
        let scope = if settings.inherit { Scope::nested(limit) } else { Scope::isolated(limit) };
        let mut admitted = self.layer.entry.accept(scope)?;
        if settings.rule.min_timeout.is_none() || settings.run_to_end {
            admitted = admitted.polled_even_if_late();
        }
        store(request.extensions_mut(), limit.deadline);
        if settings.run_to_end {
            request.extensions_mut().insert(RunsToEnd);
        }
        let _span = exchange.span.enter();
        let call = || CallNotes::server().show(|| Call::start(&mut self.inner, request, site));
        if !settings.run_to_end {
            return Ok(admitted.run(|| Either::Left(call())));
        }
        let scope = if settings.rule.erases() { Scope::erased } else { Scope::inherited };
        let detached = self.layer.detacher.spawn(site, admitted.guard.scope.enter(scope), call)?;
        Ok(admitted.run(|| Either::Right(detached)))
    }
}

impl<S, B, R> Service<Request<B>> for ReceiverDeadline<S>
where
    S: Service<Request<B>, Response = Response<R>, Error: Into<BoxError>, Future: Send>,
    S: Clone + Send + 'static,
    B: Send + 'static,
    R: Body + Send,
{
    type Response = Response<DeadlineBody<R>>;
    type Error = Infallible;
    type Future = ResponseFuture<S, B>;

    /// Always ready. The wait for the inner service comes later, under the request's deadline.
    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, mut request: Request<B>) -> Self::Future {
        let settings = self.layer.settings_for(request.uri().path());
        let mut exchange = self.open_exchange(&request, &settings);
        if !settings.inherit || !self.layer.switch.as_ref().is_none_or(Switch::is_on) {
            dialect::strip(request.headers_mut(), &self.layer.dialects);
        } else if let Err(header) = self.read(&request, &mut exchange) {
            return ResponseFuture::malformed(header, exchange);
        }
        ResponseFuture::new(self.start(request, &settings, &exchange), exchange)
    }
}
