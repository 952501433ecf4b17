//! A body together with its watch.

use std::{
    pin::Pin,
    task::{Context, Poll, Waker, ready},
};

use bytes::Bytes;
use http::HeaderMap;
use http_body::{Body, Frame, SizeHint};
use pin_project_lite::pin_project;

use super::watch::Watch;
use crate::deadline::sources::BoxError;

pub(super) type Polled = Option<Result<Frame<Bytes>, BoxError>>;

pin_project! {
    pub(super) struct Watched<B> {
        // `None` once it has been cut off.
        #[pin]
        inner: Option<B>,
        // `None` once the body has ended, or if there is nothing to watch for.
        watch: Option<Watch>,
        // How it ended, if that was while nobody was reading.
        last: Option<Box<Result<Frame<Bytes>, BoxError>>>,
    }

    impl<B> PinnedDrop for Watched<B> {
        fn drop(this: Pin<&mut Self>) {
            let mut this = this.project();
            if let Some(watch) = this.watch {
                if watch.is_delivered() {
                    watch.complete(None);
                }
                watch.scope.clean_up(|| this.inner.set(None));
            }
        }
    }
}

/// The body has come to its own end.
#[inline]
fn end(watch: &mut Option<Watch>, trailers: Option<&HeaderMap>) {
    watch.iter_mut().for_each(|it| it.complete(trailers));
    *watch = None;
}

impl<B> Watched<B> {
    #[inline(always)]
    pub(super) fn new(body: B, watch: Option<Watch>) -> Self {
        Self { inner: Some(body), watch, last: None }
    }

    /// Drops the body, and gives what ends the stream in its place.
    #[cold]
    fn fail(self: Pin<&mut Self>, error: BoxError) -> Polled {
        let mut this = self.project();
        let watch = this.watch.take()?;
        watch.scope.clean_up(|| this.inner.set(None));
        Some(watch.fail(error))
    }
}

impl<B: Body> Watched<B> {
    /// Ends the body at its deadline, in place of its reader. Gives that reader's waker if it is waiting.
    pub(super) fn expire(mut self: Pin<&mut Self>) -> Option<Waker> {
        let mut this = self.as_mut().project();
        let (watch, inner) = (this.watch.as_mut()?, this.inner.as_mut().as_pin_mut()?);
        let reader = watch.take_reader();
        // A handler's body is work, which stops here. A client's may have arrived whole, with only its end
        // left to read, and then nothing has been lost.
        let cx = &mut Context::from_waker(Waker::noop());
        let next = match watch.is_work() {
            true if watch.is_delivered() => Poll::Ready(None),
            true => Poll::Pending,
            false => watch.scope.enter(|| inner.poll_frame(cx)),
        };
        let ending = match next {
            Poll::Ready(None) => Some(None),
            Poll::Ready(Some(Ok(frame))) => frame.into_trailers().ok().map(Some),
            Poll::Ready(Some(Err(_))) | Poll::Pending => None,
        };
        let last = match ending {
            Some(trailers) => {
                watch.complete(trailers.as_ref());
                this.inner.set(None);
                *this.watch = None;
                trailers.map(|trailers| Ok(Frame::trailers(trailers)))
            }
            None => {
                let expired = watch.expired();
                self.as_mut().fail(expired)
            }
        };
        *self.project().last = last.map(Box::new);
        reader
    }

    /// Whether a reader is waiting for a frame, and so will be woken at the deadline.
    pub(super) fn is_awaited(&self) -> bool {
        self.watch.as_ref().is_some_and(Watch::is_awaited)
    }
}

impl<B: Body<Data = Bytes, Error: Into<BoxError>>> Body for Watched<B> {
    type Data = Bytes;
    type Error = BoxError;

    #[inline(always)]
    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Polled> {
        let this = self.as_mut().project();
        let Some(mut inner) = this.inner.as_pin_mut() else {
            return Poll::Ready(this.last.take().map(|last| *last));
        };
        let Some(watch) = this.watch else {
            return inner.poll_frame(cx).map_err(Into::into);
        };
        if let Err(error) = watch.start() {
            return Poll::Ready(self.fail(error));
        }
        // The end of a body counts even when it is read late, since nothing was lost.
        let error = match watch.scope.enter(|| inner.as_mut().poll_frame(cx)) {
            Poll::Ready(Some(Ok(frame))) => {
                match frame.data_ref().map_or(Ok(()), |data| watch.pass(data, cx)) {
                    Ok(()) => {
                        if !frame.is_data() || inner.is_end_stream() {
                            end(this.watch, frame.trailers_ref());
                        }
                        return Poll::Ready(Some(Ok(frame)));
                    }
                    Err(error) => error,
                }
            }
            Poll::Ready(None) => {
                end(this.watch, None);
                return Poll::Ready(None);
            }
            Poll::Ready(Some(Err(error))) => match error.into() {
                error if watch.is_echo(&error) => ready!(watch.poll_limits(cx)),
                error => error,
            },
            Poll::Pending => ready!(watch.poll_limits(cx)),
        };
        Poll::Ready(self.fail(error))
    }

    fn is_end_stream(&self) -> bool {
        self.inner.as_ref().map_or(self.last.is_none(), Body::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        let hint = match &self.inner {
            Some(inner) => inner.size_hint(),
            None if self.last.is_some() => SizeHint::new(),
            None => SizeHint::with_exact(0),
        };
        if !self.watch.as_ref().is_some_and(Watch::ends_with_trailers) {
            return hint;
        }
        // From an exact hint, the server would declare the length again.
        let mut open_ended = SizeHint::new();
        open_ended.set_lower(hint.lower());
        open_ended
    }
}
