//! tonic's request, status and body, and the name by which its server routes.

use std::{sync::Arc, time::Duration};

use http::{Extensions, Method, Uri};
use tonic::{
    Code, GrpcMethod, Request, Status, body::Body, metadata::MetadataMap, server::NamedService,
};

use crate::{
    CallInfo, CallTimeout, Deadline, Error, HasDeadline,
    breaker::CircuitBreaker,
    classify::Inspect,
    error_response::ErrorResponse,
    hedge::Hedge,
    queue::Queue,
    receiver::ReceiverDeadline,
    repeat::{Kept, Original, Repeatable, Replayable},
    request::{RunsToEnd, store},
    retry::Retry,
    timeout::{CountReadiness, Timeout},
    wire,
};

impl<T> HasDeadline for Request<T> {
    fn deadline(&self) -> Option<Deadline> {
        self.extensions().get().copied()
    }

    fn set_deadline(&mut self, deadline: Option<Deadline>) {
        store(self.extensions_mut(), deadline);
        if deadline.is_none() {
            wire::strip(self.metadata_mut().as_mut(), &[]);
        }
    }

    fn call_timeout(&self) -> Option<CallTimeout> {
        self.extensions().get().copied()
    }

    fn call_info(&self) -> CallInfo {
        let method = self.extensions().get::<GrpcMethod<'_>>();
        let path = method.map(|it| format!("/{}/{}", it.service(), it.method()));
        let uri = path.and_then(|path| Uri::try_from(path).ok());
        CallInfo::new(Method::POST, uri.unwrap_or_default())
    }

    fn runs_to_end(&self) -> bool {
        self.extensions().get::<RunsToEnd>().is_some()
    }
}

/// The status keeps the error as its source, so [`Error::find`] still finds it.
impl From<Error> for Status {
    fn from(error: Error) -> Self {
        let mut status = Self::new(Code::from_i32(error.grpc_code().into()), error.to_string());
        status.set_source(Arc::new(error));
        status
    }
}

impl<T, Res> Inspect<Res> for Request<T> {}

/// A `tonic::Request` taken apart, since it is not `Clone` even when its message is.
pub struct Parts<T>(MetadataMap, Extensions, T);

opaque_debug!(Parts<T>);

impl<T: Clone> Repeatable for Request<T> {
    type Attempt = Self;
    type Original = Parts<T>;

    fn split(self, keep: Option<usize>) -> (Self, Option<Parts<T>>) {
        let copy =
            |_| Parts(self.metadata().clone(), self.extensions().clone(), self.get_ref().clone());
        let original = keep.map(copy);
        (self, original)
    }

    fn stated_limit(&self) -> Option<Duration> {
        wire::outgoing_limit(self.metadata().as_ref(), &[])
    }
}

impl<T: Clone> Original for Parts<T> {
    type Attempt = Request<T>;

    fn attempt(&self, previous: u32) -> Option<Request<T>> {
        let mut request = Request::from_parts(self.0.clone(), self.1.clone(), self.2.clone());
        wire::count_attempts(request.metadata_mut().as_mut(), previous);
        Some(request)
    }
}

impl Replayable for Body {
    type Replay = Self;

    fn record(body: Self, keep: Option<usize>) -> (Self, Option<Kept<Self>>) {
        Kept::rewrapped(body, keep, Self::new)
    }
}

macro_rules! keep_name {
    ($([$($generics:tt)*] $service:ty,)*) => {$(
        impl<S: NamedService, $($generics)*> NamedService for $service {
            const NAME: &'static str = S::NAME;
        }
    )*};
}

keep_name! {
    [] ReceiverDeadline<S>,
    [] ErrorResponse<S>,
    [] CountReadiness<S>,
    [const DETACH: bool] Timeout<S, DETACH>,
    [const BACKGROUND: bool] Queue<S, BACKGROUND>,
    [C] Retry<S, C>,
    [C] Hedge<S, C>,
    [C, K] CircuitBreaker<S, C, K>,
}
