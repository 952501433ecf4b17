//! What becomes of a handler's response, or of the error in its place.

use std::{mem, ops::ControlFlow, sync::Arc, time::Duration};

use http::{Response, StatusCode, header::RETRY_AFTER};
use http_body::Body;

use super::{observe::Observed, rival::Rival};
use crate::{
    context::{current, ledger::Expiry, limit::Limit, scope::Scope},
    deadline::{Deadline, clock::Moment, error::Error, kind::ErrorKind, sources::BoxError},
    kit::{guard::Guard, report::Report},
    util::rarely,
    wire::{
        answer::{self, Failure},
        body::{
            DeadlineBody,
            reaper::Reaper,
            watch::{Source, Watch},
        },
        protocol::{self, Protocol, code},
        rendered::Rendered,
        responder::{Failed, Responder},
    },
};

/// A handler that answers this soon after an expiry has done nothing else in between.
const AT_ONCE: Duration = Duration::from_millis(10);

/// What the receiver remembers of a request while the handler has it.
#[derive(Default)]
pub(super) struct Exchange {
    pub(super) responder: Responder,
    /// The deadline in the request's headers, which also covers the response body.
    pub(super) caller: Option<Deadline>,
    pub(super) timeout_body: bool,
    /// Envoy has set a limit, which does not cover the body.
    pub(super) has_envoy: bool,
    pub(super) is_head: bool,
    pub(super) rival: Option<Box<Rival>>,
    pub(super) report: Report,
    pub(super) observed: Option<Arc<Observed>>,
}

impl Exchange {
    #[inline(always)]
    pub(super) fn conclude<R: Body>(
        &mut self,
        mut response: Response<R>,
        guard: &mut Guard,
        reaper: &Reaper<Response<R>>,
    ) -> Response<DeadlineBody<R>> {
        let (limit, mut observers) = (guard.limit, guard.scope.take_observers());
        if let Some(observed) = self.observed.take() {
            return rarely(|| {
                observers.push(observed);
                let mut watch = self.watch(Limit::inherited(limit.site, None, limit.since), guard);
                watch.add(observers.shown(&response), None);
                DeadlineBody::watch(response, watch, Protocol::Http, reaper)
            });
        }
        let observers = observers.shown(&response);
        let rendered = response.extensions_mut().remove::<Rendered>();
        let mut is_told = false;
        if rendered.is_some() || self.is_server_error(&response) {
            match self.failure_in(&mut response, rendered, &guard.scope, &limit) {
                ControlFlow::Break(failed) => return self.fail(failed, guard),
                ControlFlow::Continue(tells_of_expiry) => is_told = tells_of_expiry,
            }
        }
        if !is_told && limit.arrived.is_some_and(Deadline::is_expired) {
            self.record_late(&response);
            let late = Limit::inherited(limit.site, limit.arrived, limit.since).expired();
            return self.fail(Failed::New(late.into()), guard);
        }
        let limit = match self.timeout_body {
            // The deadline has passed, and the body is what says so.
            _ if is_told => Limit::inherited(limit.site, None, limit.since),
            true if self.has_envoy => Limit {
                deadline: guard.scope.body_deadline(),
                arrived: self.caller,
                is_own: guard.scope.body_deadline() != self.caller,
                ..limit
            },
            true => limit,
            false => Limit::inherited(limit.site, self.caller, limit.since),
        };
        let mut watch = self.watch(limit, guard);
        watch.owe(&response, self.is_head);
        watch.add(observers, None);
        DeadlineBody::watch(response, watch, self.responder.style.protocol, reaper)
    }

    /// The request's context and report go on in its response body, under `limit`.
    #[inline(always)]
    fn watch(&mut self, limit: Limit, guard: &mut Guard) -> Watch {
        let (scope, report) = (mem::take(&mut guard.scope), mem::take(&mut self.report));
        Watch::new(limit, scope, report, Source::Handler)
    }

    #[inline]
    fn is_server_error<R>(&self, response: &Response<R>) -> bool {
        response.status().is_server_error()
            || (self.responder.style.protocol.is_grpc()
                && protocol::grpc_status(response.headers()).is_some_and(code::is_server_error))
    }

    /// For a response that is a server error or was `rendered` from an error: breaks with the error to answer
    /// in its place. Otherwise says whether it is the application's own answer to an expiry.
    #[cold]
    fn failure_in<R: Body>(
        &mut self,
        response: &mut Response<R>,
        rendered: Option<Rendered>,
        scope: &Scope,
        limit: &Limit,
    ) -> ControlFlow<Failed, bool> {
        // A body of unknown size may only have been wrapped. In doubt it stays, if the caller can read it.
        let is_plain = self.responder.style.protocol == Protocol::Http;
        let size = Some(response.body().size_hint()).filter(|it| is_plain || it.exact().is_some());
        let is_intact = |it: &Rendered| it.is_intact(response, size);
        let (is_own, rendered) =
            (rendered.is_some(), rendered.filter(is_intact).map(|it| it.error));
        if let Some(error) = rendered.clone().filter(|it| ErrorKind::of(&***it).is_some()) {
            return ControlFlow::Break(Failed::replacing(response, error));
        }
        let (noted, is_server_error) =
            (scope.ledger().and_then(|it| it.expiry()), self.is_server_error(response));
        // A tonic handler's error is a response by now.
        #[cfg(feature = "tonic")]
        let noted = noted.or_else(|| {
            let error = Error::find(response.extensions().get::<tonic::Status>()?)?.clone();
            error.kind().is_about_time().then(|| Expiry {
                error,
                at: Moment::now(),
                is_answered: false,
            })
        });
        let own = limit.deadline.filter(|it| it.is_expired()).map(|_| limit.expired());
        let (status, code) = (response.status(), protocol::grpc_status(response.headers()));
        let says_timeout =
            status == StatusCode::GATEWAY_TIMEOUT || code == Some(code::DEADLINE_EXCEEDED);
        let is_failure = is_server_error || (is_own && status.is_client_error());
        let is_told =
            |it: &Expiry| rendered.is_none() && is_failure && (it.is_answered || says_timeout);
        if let Some(Expiry { error, .. }) = noted.as_ref().filter(|it| is_told(it)) {
            let error = limit.reblame(error).unwrap_or_else(|| error.clone());
            self.report.ended(&error, limit);
            let is_callers = error.kind().blames_deadline() && is_callers(&error, limit);
            answer::set_marker(response, self.responder.style, is_callers);
            return ControlFlow::Continue(true);
        }
        // The handler's own error type has hidden the cause. Any status but the catch-all says something of its
        // own, unless it follows straight on the end of the request's time.
        let is_catch_all = status == StatusCode::INTERNAL_SERVER_ERROR
            || matches!(code, Some(code::UNKNOWN | code::INTERNAL));
        let follows = |it: &Expiry| {
            Moment::now().since(it.at) < AT_ONCE && !response.headers().contains_key(RETRY_AFTER)
        };
        let noted =
            noted.filter(|it| is_catch_all || (it.error.kind().blames_deadline() && follows(it)));
        let hidden = own.or(noted.map(|it| it.error)).filter(|_| is_server_error);
        match hidden.map(|it| Arc::new(it.into())).or(rendered) {
            Some(error) => ControlFlow::Break(Failed::replacing(response, error)),
            None => ControlFlow::Continue(false),
        }
    }

    /// The answer to a request that never reached the handler.
    #[cold]
    pub(super) fn refuse<R>(&self, error: BoxError) -> Response<DeadlineBody<R>> {
        let responder = &self.responder;
        match error.downcast_ref() {
            Some(header) => responder.refuse(Failure::malformed(header, responder.style.protocol)),
            None => responder.answer(Failed::New(error), true, current::is_in_request()),
        }
    }

    #[cold]
    pub(super) fn fail<R>(
        &mut self,
        mut failed: Failed,
        guard: &mut Guard,
    ) -> Response<DeadlineBody<R>> {
        let limit = guard.limit;
        drop(guard.scope.take_observers());
        guard.scope.finish();
        if let Some(own) = limit.reblame(&**failed.error()) {
            failed.replace(own.into());
        }
        let mut report = mem::take(&mut self.report);
        report.ended(&**failed.error(), &limit);
        let blames_caller = Error::find(failed.error()).is_some_and(|it| is_callers(it, &limit));
        report.in_span(|| self.responder.answer(failed, blames_caller, current::is_in_request()))
    }

    #[cold]
    fn record_late(&self, response: &Response<impl Body>) {
        let late_response_status = response.status().as_u16();
        let late_response_size = response.body().size_hint().exact();
        self.report.record("late_response_status", || late_response_status);
        self.report.record("late_response_size", || late_response_size);
        tracing::debug!(
            parent: &self.report.span(),
            late_response_status,
            late_response_size,
            "replaced a response that was ready only after the deadline"
        );
    }
}

/// Whether `error` is about the deadline that the request arrived with. One that names no deadline, made by
/// a handler, is taken at its word.
fn is_callers(error: &Error, limit: &Limit) -> bool {
    error.concerns(limit.arrived.unwrap_or_else(|| Deadline::on(limit.since).plus(Duration::MAX)))
}
