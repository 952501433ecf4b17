use std::{
    convert::Infallible,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use futures_util::{FutureExt, future::Either};
use http::{HeaderMap, Method, Request, Response, Version};
use http_body::Body;
use sync_wrapper::SyncFuture;
use tower_service::Service;

use super::{
    envoy::{self, Progress},
    future::{Exchange, ResponseFuture, Work},
    layer::ReceiverDeadlineLayer,
    rival::Rival,
    route::Resolved,
};
use crate::{
    context::{
        limit::{Arriving, Limit, Rule},
        record::Received,
        scope::Scope,
    },
    deadline::{
        Deadline,
        clock::Moment,
        earliest,
        error::Error,
        priority::Priority,
        request::{HasDeadline, RunsToEnd, store},
        sources::BoxError,
    },
    kit::{call::Call, detach::Detached, entry::Entry, guard::Mode, guarded::Guarded},
    telemetry::{
        metric::Metric,
        report::{Report, millis},
        site::Site,
    },
    wire::{
        body::DeadlineBody,
        dialect::{self, Dialect, MalformedHeader, Shortest},
        priority,
        protocol::Protocol,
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
            envoy: None,
            timeout_body: !settings.rule.head_only,
            is_head: request.method() == Method::HEAD,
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
        let (mut caller, mut envoy, mut malformed) =
            (Shortest::default(), Shortest::default(), None);
        dialect::read(request.headers(), &self.layer.dialects, |time, dialect| {
            match (time, dialect) {
                (Ok(time), Dialect::Envoy) => envoy.offer(time, dialect),
                (Ok(time), _) => caller.offer(time, dialect),
                (Err(header), _) => _ = malformed.get_or_insert(header),
            }
        });
        let (caller, envoy) = (caller.0, envoy.0);
        if let Some(header) = malformed {
            site.count(Metric::Malformed);
            tracing::warn!(parent: &exchange.span, layer = site.name(), "{header}");
            if self.layer.strict {
                return Err(header);
            }
        }
        let Some((time, dialect)) = caller.into_iter().chain(envoy).min_by_key(|(time, _)| *time)
        else {
            return Ok(());
        };
        site.count(Metric::Received);
        site.observe(Metric::TimeLeft, || time.as_secs_f64());
        exchange.span.record("deadline_received_ms", millis(time));
        let caller = caller.map(|(time, _)| Deadline::on(since).plus(time));
        exchange.caller = Limit::inherited(site, caller, since);
        exchange.envoy = envoy.map(|(time, _)| time);
        exchange.responder.dialect = dialect.clone();
        if exchange.responder.protocol == Protocol::Grpc && request.version() == Version::HTTP_2 {
            exchange.rival = Some(Rival::new());
        }
        Ok(())
    }

    fn obeys_headers(&self, settings: &Resolved) -> bool {
        settings.inherit && self.layer.switch.as_ref().is_none_or(Switch::is_on)
    }

    /// The route's priority, or the caller's if that is lower or is trusted. The header is left saying no
    /// more than that, since a proxy would pass it on.
    fn priority(&self, headers: &mut HeaderMap, settings: &Resolved) -> Option<Priority> {
        if !priority::is_present(headers) {
            return settings.priority;
        }
        let Some(asked) = priority::read(headers) else {
            // The next hop may read more into an unknown word.
            if !settings.trust_priority {
                headers.remove(&priority::HEADER);
            }
            return settings.priority;
        };
        let is_allowed = settings.trust_priority || asked <= settings.priority.unwrap_or_default();
        let granted = Some(asked).filter(|_| is_allowed && self.obeys_headers(settings));
        priority::write(headers, granted);
        granted.or(settings.priority)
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
        let envoy = exchange.envoy.map(|time| (time, envoy::progress(&request)));
        let mut arriving = Arriving::default();
        if settings.inherit {
            arriving =
                Arriving::new(Deadline::current(), request.deadline(), exchange.caller.deadline);
        }
        if let Some((time, Progress::Ended)) = envoy {
            arriving.deadline = earliest(arriving.deadline, Some(Deadline::on(since).plus(time)));
        }
        let limit = settings.rule.apply(site, arriving, since)?;
        let priority = self.priority(request.headers_mut(), settings);
        let scope = if settings.inherit { Scope::nested } else { Scope::isolated };
        let mut admitted =
            self.layer.entry.accept(&mut request, |carried| scope(limit, priority.or(carried)))?;
        admitted.guard.scope.invite_observers(Received::new(settings.route, request.uri()));
        if settings.rule.min_timeout.is_none() || settings.run_to_end {
            admitted = admitted.polled_even_if_late();
        }
        store(request.extensions_mut(), limit.deadline);
        if settings.run_to_end {
            request.extensions_mut().insert(RunsToEnd);
        }
        let _span = exchange.span.enter();
        let work = admitted.guard.scope.enter(|| match envoy {
            Some((time, Progress::Short)) => {
                let (service, entry) = (self.inner.clone(), self.layer.entry.clone());
                let call = call_after_upload(service, request, entry, time, settings.run_to_end);
                match settings.run_to_end {
                    true => self.layer.detach(site, settings, || call).map(Either::Left),
                    false => Ok(Either::Right(SyncFuture::new(call.boxed()))),
                }
                .map(Either::Right)
            }
            _ => {
                let call = || Call::start_as(true, &mut self.inner, request, site);
                match settings.run_to_end {
                    true => {
                        Ok(Either::Right(Either::Left(self.layer.detach(site, settings, call)?)))
                    }
                    false => Ok(Either::Left(call())),
                }
            }
        })?;
        Ok(Guarded::new(work, admitted.guard))
    }
}

impl ReceiverDeadlineLayer {
    /// Starts a handler that runs to its end, in the current context.
    fn detach<F, T>(
        &self,
        site: Site,
        settings: &Resolved,
        start: impl FnOnce() -> F,
    ) -> Result<Detached<T>, Error>
    where
        F: Future<Output = Result<T, BoxError>> + Send + 'static,
        T: Send + 'static,
    {
        let scope = if settings.rule.erases() { Scope::erased() } else { Scope::inherited() };
        self.detacher.spawn(site, scope, start)
    }
}

/// Reads the request's body, and then calls `service` with the `time` that Envoy allows from there.
async fn call_after_upload<S, B: 'static>(
    service: S,
    mut request: Request<B>,
    entry: Entry,
    time: Duration,
    runs_to_end: bool,
) -> Result<S::Response, BoxError>
where
    S: Service<Request<B>, Error: Into<BoxError>>,
{
    envoy::read_ahead(request.body_mut()).await;
    let rule = Rule { head_only: true, ..Rule::capped(time) };
    let mut admitted = entry.admit_at(entry.site, rule, &mut request, None)?;
    if runs_to_end {
        admitted.guard.mode = Mode::Lenient;
    }
    let call = admitted.call_as(true, service, request);
    admitted.run(|| call).await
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
        if !self.obeys_headers(&settings) {
            dialect::strip(request.headers_mut(), &self.layer.dialects);
        } else if let Err(header) = self.read(&request, &mut exchange) {
            return ResponseFuture::new(Guarded::refused(header), exchange);
        }
        let work = self.start(request, &settings, &exchange).unwrap_or_else(|error| {
            exchange.report.failed(&error, &exchange.span);
            Guarded::refused(error)
        });
        ResponseFuture::new(work, exchange)
    }
}
