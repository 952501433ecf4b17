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
    exchange::Exchange,
    future::{Indirect, ResponseFuture},
    layer::ReceiverDeadlineLayer,
    rival::Rival,
    route::Resolved,
};
use crate::{
    context::{
        limit::{Arriving, Rule},
        record::Received,
        scope::Scope,
    },
    deadline::{
        Deadline,
        clock::Moment,
        earliest,
        priority::Priority,
        request::{HasDeadline, store},
        sources::BoxError,
    },
    kit::{
        call::Call,
        detach::Detached,
        entry::Entry,
        guard::{Guard, Mode},
        notes::{Notes, Served},
        report::Report,
    },
    telemetry::{
        log::ExpiryLog,
        metric::Metric,
        site::{InFlight, Site},
    },
    util::fill,
    wire::{
        body::DeadlineBody,
        dialect::{self, MalformedHeader},
        priority,
        protocol::Protocol,
        responder::Responder,
        survey::Survey,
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
}

impl ReceiverDeadlineLayer {
    #[inline(always)]
    fn open_exchange<B>(
        &self,
        exchange: &mut Exchange,
        request: &Request<B>,
        survey: &Survey<'_>,
        settings: &Resolved,
    ) -> Site {
        fill(&mut exchange.responder, Responder::new(request, survey, self.custom.as_ref()));
        exchange.responder.style.expired_status = settings.expired_status;
        let (protocol, mut site) = (exchange.responder.style.protocol, self.entry.site);
        if protocol.is_grpc() {
            site = site.target(request.uri().path());
        } else if self.label_routes {
            let matched = request.target().matched.map(|it| it.1);
            let route = matched.or_else(|| Some(&self.routes[settings.route?].0.text));
            site = route.map_or(site, |route| site.route(route));
        }
        let span = layer_span!(
            "deadline_receiver",
            site,
            deadline_received_ms,
            cancelled_by_deadline,
            late_response_status,
            late_response_size
        );
        let has_rival = protocol == Protocol::Grpc
            && request.version() == Version::HTTP_2
            && survey.shortest().is_some();
        let told = (self.on_timeout.as_ref(), ExpiryLog::is_on().then_some(&self.log));
        exchange.timeout_body = !settings.rule.head_only;
        exchange.has_envoy = survey.envoy.is_some();
        exchange.is_head = request.method() == Method::HEAD;
        exchange.rival = has_rival.then(|| Box::new(Rival::new()));
        fill(&mut exchange.report, Report::new(site, told, || request.call_info(), span));
        exchange.report.in_flight = InFlight::at(site);
        site
    }

    /// Reads the request's headers into an empty `exchange` and `guard`, and lets it in or refuses it. It gives
    /// Envoy's time, if that starts once a short body has been read.
    #[inline(always)]
    fn receive<B: 'static>(
        &self,
        (exchange, guard): (&mut Exchange, &mut Guard),
        request: &mut Request<B>,
        settings: &Resolved,
    ) -> Result<Option<Duration>, BoxError> {
        let is_on = self.switch.as_ref().is_none_or(Switch::is_on);
        let obeys = settings.inherit && is_on;
        let mut survey = Survey::of(request.headers(), if obeys { &self.dialects } else { &[] });
        let (site, now) = (self.open_exchange(exchange, request, &survey, settings), Moment::now());
        let refusal =
            survey.malformed.take().and_then(|it| self.malformed(*it, site, &exchange.report));
        let is_malformed = refusal.is_some();
        if let Some(header) = refusal.filter(|_| !self.observe_only) {
            return Err(header);
        }
        if let Some((time, _)) = survey.shortest() {
            site.count(Metric::Received);
            site.observe(Metric::TimeLeft, || time as f64 / 1e9);
            exchange.report.record("deadline_received_ms", || time / 1_000_000);
        }
        exchange.caller = survey.caller.map(|(time, _)| Deadline::on(now.plus_nanos(time)));
        let envoy = survey.envoy.map(|(time, _)| (time, envoy::progress(request)));
        let has_priority = survey.has_priority;
        let mut arriving = match settings.inherit {
            true => Arriving::new(Deadline::current(), request.deadline(), exchange.caller),
            false => Arriving::default(),
        };
        // Envoy's time is for the head alone. It stands for the caller's, unless the caller has said that it
        // allows more. Then it counts as this layer's own limit, so that the call may be tried again.
        let envoys =
            envoy.filter(|it| it.1 == Progress::Ended).map(|it| Deadline::on(now.plus_nanos(it.0)));
        if exchange.caller.is_none() {
            arriving.deadline = earliest(arriving.deadline, envoys);
        }
        let limit = settings.rule.apply(site, arriving, now).map(|(mut limit, body)| {
            limit.deadline = earliest(limit.deadline, envoys);
            limit.is_own = limit.deadline != limit.arrived;
            (limit, body)
        });
        let mut received = Received::new(
            settings.route,
            request.uri().authority().map(|it| (it.host(), it.port_u16())),
        );
        received.is_switched_off = !is_on;
        if self.observe_only {
            let limit = limit.ok().filter(|_| !is_malformed);
            *guard = Guard::empty(site);
            self.observe((exchange, guard), request, limit, received)?;
            return Ok(None);
        }
        let priority = match has_priority {
            true => grant_priority(request.headers_mut(), settings, obeys),
            false => settings.priority,
        };
        if !obeys {
            dialect::strip(request.headers_mut(), &self.dialects);
        }
        let admitted = match limit {
            Ok(limit) => {
                store(request.extensions_mut(), limit.0.deadline);
                request.extensions_mut().insert(Served);
                self.entry.accept(
                    guard,
                    request,
                    limit,
                    !settings.inherit,
                    priority,
                    Some(received),
                )
            }
            Err(error) => Err(error),
        };
        exchange.report.account_for(admitted.is_ok().then_some(&guard.scope));
        admitted.inspect_err(|error| exchange.report.failed(error))?;
        if settings.rule.min_timeout.is_none() || settings.run_to_end {
            guard.mode = Mode::UnpolledUnchecked;
        }
        Ok(envoy.filter(|it| it.1 == Progress::Short).map(|it| Duration::from_nanos(it.0)))
    }

    /// Reports `header`, and gives the refusal if it earns one.
    #[cold]
    fn malformed(&self, header: MalformedHeader, site: Site, report: &Report) -> Option<BoxError> {
        site.count(Metric::Malformed);
        tracing::warn!(parent: &report.span(), layer = site.name(), "{header}");
        self.strict.then(|| header.into())
    }

    /// Starts a handler that runs to its end, or that waits for the request's body, or both.
    #[cold]
    fn start_indirectly<S, B>(
        &self,
        service: &mut S,
        mut request: Request<B>,
        (site, after_upload): (Site, Option<Duration>),
        settings: &Resolved,
    ) -> Result<Indirect<S::Response>, BoxError>
    where
        S: Service<Request<B>, Error: Into<BoxError>, Response: Send, Future: Send>,
        S: Clone + Send + 'static,
        B: Send + 'static,
    {
        let runs_to_end = settings.run_to_end;
        if runs_to_end {
            Notes::write(&mut request, |notes| notes.runs_to_end = true);
        }
        match after_upload {
            Some(time) => {
                let call = call_after_upload(
                    service.clone(),
                    request,
                    self.entry.clone(),
                    time,
                    runs_to_end,
                );
                match runs_to_end {
                    true => self.detach(site, settings, || call).map(Either::Left),
                    false => Ok(Either::Right(SyncFuture::new(call.boxed()))),
                }
            }
            None => self
                .detach(site, settings, || {
                    Call::start_as(true, service, request, site, |call| call)
                })
                .map(Either::Left),
        }
    }

    /// Starts a handler that runs to its end, in the current context.
    fn detach<F, T>(
        &self,
        site: Site,
        settings: &Resolved,
        start: impl FnOnce() -> F,
    ) -> Result<Detached<T>, BoxError>
    where
        F: Future<Output = Result<T, BoxError>> + Send + 'static,
        T: Send + 'static,
    {
        let scope = if settings.rule.erases() { Scope::erased() } else { Scope::inherited() };
        Ok(self.detacher.spawn(site, scope, start)?)
    }
}

/// The route's priority, or the caller's if that is lower or is trusted. The header is left saying no
/// more than that, since a proxy would pass it on.
fn grant_priority(headers: &mut HeaderMap, settings: &Resolved, obeys: bool) -> Option<Priority> {
    let Some(asked) = priority::read(headers) else {
        // The next hop may read more into an unknown word.
        if !settings.trust_priority {
            headers.remove(&priority::HEADER);
        }
        return settings.priority;
    };
    let is_allowed = settings.trust_priority || asked <= settings.priority.unwrap_or_default();
    let granted = Some(asked).filter(|_| is_allowed && obeys);
    priority::write(headers, granted);
    granted.or(settings.priority)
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
    let call = Call::later(true, service, request, entry.site, admitted.deadline());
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
        let Self { inner, layer } = self;
        let settings = layer.settings_for(|| request.uri().path());
        let mut future = ResponseFuture::empty(layer.entry.site);
        let exchange = &mut future.exchange;
        future.work.start(
            #[inline(always)]
            |guard, work| {
                let after_upload = layer.receive((exchange, guard), &mut request, settings)?;
                let site = guard.limit.site;
                let (_span, _scope) = (exchange.report.enter(), guard.scope.entered());
                if after_upload.is_none() && (!settings.run_to_end || layer.observe_only) {
                    let keep = |call| fill(work, Some(Either::Left(call)));
                    Call::start_as(true, inner, request, site, keep);
                    return Ok(());
                }
                let keep = |indirect| *work = Some(Either::Right(indirect));
                layer.start_indirectly(inner, request, (site, after_upload), settings).map(keep)
            },
        );
        future
    }
}
