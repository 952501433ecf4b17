//! Reading an unwanted response to its end, which is what lets HTTP/1 use the connection again.

use std::{pin::pin, sync::Arc};

use futures_util::future::select;
use http::Response;
use http_body::Body;
use http_body_util::BodyExt;

use super::SenderDeadlineLayer;
use crate::Deadline;

pub(super) struct Keeper(Arc<SenderDeadlineLayer>);

impl Keeper {
    pub(super) fn new(layer: &Arc<SenderDeadlineLayer>) -> Option<Self> {
        (!layer.keep_connection.is_zero()).then(|| Self(layer.clone()))
    }

    /// Awaits and discards `response` in the background, if there is room for one more.
    pub(super) fn drain<B>(
        &self,
        response: impl Future<Output = Option<Response<B>>> + Send + 'static,
    ) where
        B: Body + Send,
    {
        let Ok(place) = self.0.detacher.reserve(self.0.entry.site) else {
            return;
        };
        let until = Deadline::after(self.0.keep_connection);
        let read = async {
            let mut body = pin!(response.await?.into_body());
            while body.frame().await?.is_ok() {}
            Some(())
        };
        tokio::spawn(async move {
            select(pin!(read), pin!(until.expired())).await;
            drop(place);
        });
    }
}
