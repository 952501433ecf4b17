//! A service that is slow, fails, panics and stalls at random.

use std::{
    panic::resume_unwind,
    pin::Pin,
    task::{Context, Poll, ready},
};

use futures_util::future::BoxFuture;
use http::{Request, Response};
use tokio::time::{Sleep, sleep};
use tower::{BoxError, Service};

use crate::{faults::Faults, ms};

/// The payload of the panics that are part of the test.
pub struct Planned;

fn maybe_panic() {
    if fastrand::u8(..100) == 0 {
        resume_unwind(Box::new(Planned));
    }
}

/// It answers with the request's own body. The thread's seeded generator decides the rest.
pub struct Backend {
    faults: Faults,
    stall: Option<Pin<Box<Sleep>>>,
    is_ready: bool,
}

impl Backend {
    pub fn new(faults: Faults) -> Self {
        Self { faults, stall: None, is_ready: false }
    }
}

impl Clone for Backend {
    fn clone(&self) -> Self {
        Self::new(self.faults.clone())
    }
}

impl Service<Request<String>> for Backend {
    type Response = Response<String>;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Response<String>, BoxError>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        if self.stall.is_none() && !self.is_ready {
            maybe_panic();
            match fastrand::u8(..50) {
                0 => return Poll::Ready(Err("broken".into())),
                1..6 => self.stall = Some(Box::pin(sleep(ms(fastrand::u64(..400))))),
                _ => {}
            }
        }
        if let Some(stall) = &mut self.stall {
            ready!(stall.as_mut().poll(cx));
        }
        (self.stall, self.is_ready) = (None, true);
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<String>) -> Self::Future {
        self.faults
            .check(std::mem::take(&mut self.is_ready), "a service was called that was not ready");
        maybe_panic();
        Box::pin(async move {
            if let takes @ 1.. = fastrand::u64(..500) >> fastrand::u8(..10) {
                sleep(ms(takes)).await;
            }
            maybe_panic();
            match fastrand::u8(..10) {
                0 if fastrand::bool() => Err("failed".into()),
                0 => Err(std::io::Error::from(std::io::ErrorKind::ConnectionRefused).into()),
                outcome => Ok(Response::builder()
                    .status(if outcome < 3 { 503 } else { 200 })
                    .body(request.into_body())?),
            }
        })
    }
}
