//! Reading an unwanted response to its end, which is what lets HTTP/1 use the connection again.

use std::{
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll},
};

use futures_util::future::select;
use http::Response;
use http_body::Body;
use http_body_util::BodyExt;
use tokio::runtime::Handle;

use super::layer::SenderDeadlineLayer;
use crate::deadline::Deadline;

/// The `keep_connection` option, for one call.
#[derive(Clone)]
pub(super) struct Keeper {
    layer: Arc<SenderDeadlineLayer>,
    deadline: Deadline,
}

impl Keeper {
    pub(super) fn new(
        layer: &Arc<SenderDeadlineLayer>,
        deadline: Option<Deadline>,
    ) -> Option<Self> {
        let deadline = deadline.filter(|_| !layer.keep_connection.is_zero())?;
        Some(Self { layer: layer.clone(), deadline })
    }

    /// Awaits and discards `response` in the background, if there is room for one more.
    pub(super) fn drain<B: Body + Send, E>(
        &self,
        response: impl Future<Output = Result<Response<B>, E>> + Send + 'static,
    ) {
        let permit = self.layer.detacher.reserve(self.layer.entry.site);
        let (Ok(permit), Ok(runtime)) = (permit, Handle::try_current()) else {
            return;
        };
        let until = Deadline::after(self.layer.keep_connection);
        let read = async {
            let mut body = pin!(response.await.ok()?.into_body());
            while body.frame().await?.is_ok() {}
            Some(())
        };
        runtime.spawn(async move {
            select(pin!(read), pin!(until.expired())).await;
            drop(permit);
        });
    }
}

/// A call that goes on in the background if it is dropped, under way, after its deadline.
pub(super) struct KeptCall<F> {
    call: Option<Pin<Box<F>>>,
    keeper: Keeper,
    /// Set by each poll that leaves the call under way. A `Drop` cannot have its bounds.
    drain: Option<Drain<F>>,
}

type Drain<F> = fn(&Keeper, Pin<Box<F>>);

impl<F> KeptCall<F> {
    pub(super) fn new(call: F, keeper: Keeper) -> Self {
        Self { call: Some(Box::pin(call)), keeper, drain: None }
    }
}

impl<F, B, E> Future for KeptCall<F>
where
    F: Future<Output = Result<Response<B>, E>> + Send + 'static,
    B: Body + Send,
{
    type Output = F::Output;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        self.drain = None;
        let poll = self.call.as_mut().expect("present until the drop").as_mut().poll(cx);
        if poll.is_pending() {
            self.drain = Some(|keeper, call| keeper.drain(call));
        }
        poll
    }
}

impl<F> Drop for KeptCall<F> {
    fn drop(&mut self) {
        if let (Some(drain), Some(call)) = (self.drain, self.call.take())
            && self.keeper.deadline.is_expired()
        {
            drain(&self.keeper, call);
        }
    }
}
