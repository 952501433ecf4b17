//! tonic's request, status and body, and the name by which its server routes.

use std::{sync::Arc, time::Duration};

use http::{Extensions, HeaderMap, Method, Uri};
use tonic::{
    Code, GrpcMethod, Request, Status, body::Body, metadata::MetadataMap, server::NamedService,
};

use crate::{
    breaker::CircuitBreaker,
    deadline::{
        Deadline,
        error::Error,
        request::{CallInfo, CallTimeout, HasDeadline, Target, store},
    },
    error_response::ErrorResponse,
    hedge::Hedge,
    policy::{
        preset::Inspect,
        repeat::{
            Original, Repeatable,
            body::{Kept, Replayable},
        },
    },
    queue::Queue,
    receiver::ReceiverDeadline,
    retry::Retry,
    timeout::{CountReadiness, Timeout},
    util::{Seal, Sealed},
    wire::{dialect, protocol},
};

impl<T> HasDeadline for Request<T> {
    fn deadline(&self) -> Option<Deadline> {
        self.extensions().get().copied()
    }

    fn set_deadline(&mut self, deadline: Option<Deadline>) {
        store(self.extensions_mut(), deadline);
        if deadline.is_none() {
            dialect::strip(self.metadata_mut().as_mut(), &[]);
        }
    }

    fn call_timeout(&self) -> Option<CallTimeout> {
        self.extensions().get().copied()
    }

    fn call_info(&self) -> CallInfo {
        call_info(self.extensions())
    }

    fn header_map(&self) -> Option<&HeaderMap> {
        Some(self.metadata().as_ref())
    }

    fn target(&self) -> Target<'_> {
        let method = self.extensions().get::<GrpcMethod<'_>>();
        Target { rpc: method.map(|it| (it.service(), it.method())), ..Target::default() }
    }

    fn with_extensions<V>(&mut self, access: impl FnOnce(&mut Extensions) -> V) -> Option<V> {
        Some(access(self.extensions_mut()))
    }
}

fn call_info(extensions: &Extensions) -> CallInfo {
    let method = extensions.get::<GrpcMethod<'_>>();
    let path = method.map(|it| format!("/{}/{}", it.service(), it.method()));
    let uri = path.and_then(|path| Uri::try_from(path).ok());
    CallInfo::new(Method::POST, uri.unwrap_or_default())
}

impl<T> Sealed for Request<T> {}

/// The status keeps the error as its source, so [`Error::find`] still finds it.
impl From<Error> for Status {
    fn from(error: Error) -> Self {
        let mut status =
            Self::new(Code::from_i32(error.kind().grpc_code().into()), error.for_callers());
        status.set_source(Arc::new(error));
        status
    }
}

impl<T, Res> Inspect<Res> for Request<T> {
    const SEAL: Seal = Seal;
}

/// A `tonic::Request` taken apart, since it is not `Clone` even when its message is.
pub struct Parts<T>(MetadataMap, Extensions, T);

opaque_debug!(Parts<T>);

impl<T> Sealed for Parts<T> {}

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
        dialect::outgoing_limit(self.metadata().as_ref(), &[])
    }
}

impl<T: Clone> Original for Parts<T> {
    type Attempt = Request<T>;

    fn call_info(&self) -> CallInfo {
        call_info(&self.1)
    }

    fn headers(&self) -> Option<&HeaderMap> {
        Some(self.0.as_ref())
    }

    fn headers_mut(&mut self) -> Option<&mut HeaderMap> {
        Some(self.0.as_mut())
    }

    fn attempt(&self, previous: u32) -> Option<Request<T>> {
        let mut request = Request::from_parts(self.0.clone(), self.1.clone(), self.2.clone());
        protocol::count_attempts(request.metadata_mut().as_mut(), previous);
        Some(request)
    }
}

impl Replayable for Body {
    type Replay = Self;

    fn record(body: Self, keep: Option<usize>) -> (Self, Option<Kept<Self>>) {
        Kept::recorded(body, keep, Self::new)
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
    [const BACKGROUND: bool, K] Queue<S, BACKGROUND, K>,
    [C] Retry<S, C>,
    [C] Hedge<S, C>,
    [C, K] CircuitBreaker<S, C, K>,
}
