//! One body, read by several attempts, at once or in turn.

use std::{
    any::Any,
    mem,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Waker},
};

use bytes::Bytes;
use http::HeaderMap;
use http_body::{Body, Frame, SizeHint};
use http_body_util::{BodyExt, combinators::UnsyncBoxBody};
use slab::Slab;

use crate::{
    deadline::sources::BoxError,
    kit::notes::Upload,
    util::sync::{Mutex, register},
    wire::transport::ReplayError,
};

/// The most that a replay copies out at a time.
const CHUNK: usize = 64 << 10;

type Polled = Option<Result<Frame<Bytes>, BoxError>>;

/// What has been read from the source so far. Whichever reader is furthest ahead reads more.
struct Tape {
    source: UnsyncBoxBody<Bytes, BoxError>,
    /// A copy, since the source's own frames could be tiny, or could pin much larger buffers.
    bytes: Vec<u8>,
    trailers: Option<HeaderMap>,
    ended: bool,
    /// Bytes read from the source. It exceeds `bytes.len()` once recording has stopped.
    read: u64,
    limit: usize,
    /// Whether more readers may come.
    wanted: bool,
    intact: bool,
    readers: Slab<Reader>,
    /// The number of the latest attempt, from 0.
    attempt: u32,
    /// The source was pending when it was last polled.
    is_waiting: bool,
    upload: Upload,
}

#[derive(Default)]
struct Reader {
    attempt: u32,
    position: u64,
    sent_trailers: bool,
    cut_off: bool,
    waker: Option<Waker>,
}

impl Tape {
    fn poll(&mut self, key: usize, cx: &mut Context<'_>, wake: &mut Vec<Waker>) -> Poll<Polled> {
        let reader = &mut self.readers[key];
        if reader.cut_off {
            return Poll::Ready(Some(Err(ReplayError.into())));
        }
        if reader.position < self.read {
            let unread = &self.bytes[reader.position as usize..];
            let chunk = Bytes::copy_from_slice(&unread[..unread.len().min(CHUNK)]);
            reader.position += chunk.len() as u64;
            return Poll::Ready(Some(Ok(Frame::data(chunk))));
        }
        if self.ended {
            let is_first = !mem::replace(&mut reader.sent_trailers, true);
            let trailers = self.trailers.as_ref().filter(|_| is_first);
            return Poll::Ready(trailers.map(|it| Ok(Frame::trailers(it.clone()))));
        }

        // If the source panics, what it gives afterwards is not to be trusted.
        let was_intact = mem::replace(&mut self.intact, false);
        let polled = Pin::new(&mut self.source).poll_frame(cx);
        self.intact = was_intact;
        if mem::replace(&mut self.is_waiting, polled.is_pending()) != self.is_waiting {
            self.upload.set_waiting(self.is_waiting);
        }
        let Poll::Ready(frame) = polled else {
            register(&mut self.readers[key].waker, cx.waker());
            return Poll::Pending;
        };
        // The source wakes only the reader that polled it last.
        self.readers[key].waker = None;
        self.take_wakers(wake);
        match &frame {
            Some(Ok(frame)) => match frame.data_ref() {
                Some(data) => self.record(key, data),
                None => {
                    (self.trailers, self.ended) = (frame.trailers_ref().cloned(), true);
                    self.readers[key].sent_trailers = true;
                }
            },
            Some(Err(_)) => self.stop_recording(None),
            None => self.ended = true,
        }
        Poll::Ready(frame)
    }

    fn record(&mut self, key: usize, data: &[u8]) {
        self.read += data.len() as u64;
        self.readers[key].position = self.read;
        self.ended = self.source.is_end_stream();
        let is_needed = self.wanted || self.readers.len() > 1;
        if !(self.intact && is_needed && self.read <= self.limit as u64) {
            return self.stop_recording(Some(key));
        }
        let (len, needed) = (self.bytes.len(), self.read as usize);
        if needed > self.bytes.capacity() {
            self.bytes.reserve_exact(needed.max(2 * len).min(self.limit) - len);
        }
        self.bytes.extend_from_slice(data);
    }

    /// From here on the body goes to `survivor` alone.
    fn stop_recording(&mut self, survivor: Option<usize>) {
        self.intact = false;
        self.bytes = Vec::new();
        for (key, reader) in &mut self.readers {
            reader.cut_off |= Some(key) != survivor;
        }
    }

    fn take_wakers(&mut self, wake: &mut Vec<Waker>) {
        wake.extend(self.readers.iter_mut().filter_map(|(_, it)| it.waker.take()));
    }
}

/// Runs `change` under the lock, then wakes the readers that it named.
fn update<T>(tape: &Mutex<Tape>, change: impl FnOnce(&mut Tape, &mut Vec<Waker>) -> T) -> T {
    let mut wake = Vec::new();
    let output = change(&mut tape.lock(), &mut wake);
    wake.into_iter().for_each(Waker::wake);
    output
}

/// The right to start more readers. Once it is dropped, a lone reader stops recording.
pub struct Recording(Arc<Mutex<Tape>>);

opaque_debug!(Recording);

impl Recording {
    pub(super) fn start<B>(source: B, limit: usize) -> (Self, ReplayBody)
    where
        B: Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
    {
        let mut readers = Slab::with_capacity(1);
        let key = readers.insert(Reader::default());
        let tape = Arc::new(Mutex::new(Tape {
            source: source.map_err(Into::into).boxed_unsync(),
            bytes: Vec::new(),
            trailers: None,
            ended: false,
            read: 0,
            limit,
            wanted: true,
            intact: true,
            readers,
            attempt: 0,
            is_waiting: false,
            upload: Upload::watched(),
        }));
        (Self(tape.clone()), ReplayBody(Some((tape, key))))
    }

    pub(super) fn reader(&self) -> Option<ReplayBody> {
        let mut tape = self.0.lock();
        tape.attempt += 1;
        let reader = Reader { attempt: tape.attempt, ..Reader::default() };
        let key = tape.intact.then(|| tape.readers.insert(reader))?;
        Some(ReplayBody(Some((self.0.clone(), key))))
    }

    pub(super) fn upload(&self) -> Upload {
        self.0.lock().upload.clone()
    }

    pub(super) fn is_intact(&self) -> bool {
        self.0.lock().intact
    }

    pub(super) fn dismiss(&self, attempt: u32) {
        update(&self.0, |tape, wake| {
            tape.readers.iter_mut().for_each(|(_, it)| it.cut_off |= it.attempt == attempt);
            tape.take_wakers(wake);
        });
    }

    pub(super) fn recall(&self) -> bool {
        update(&self.0, |tape, wake| {
            if tape.intact {
                tape.readers.iter_mut().for_each(|(_, it)| it.cut_off = true);
                tape.take_wakers(wake);
            }
            tape.intact
        })
    }
}

impl Drop for Recording {
    fn drop(&mut self) {
        self.0.lock().wanted = false;
    }
}

/// The request body of one attempt of a retry or a hedge. It is `Send`, `Sync` and `Unpin`.
///
/// The first attempt streams the original body while it is recorded. Later attempts get the same
/// bytes and trailers, and go on to whatever had not been read yet.
#[derive(Default)]
pub struct ReplayBody(Option<(Arc<Mutex<Tape>>, usize)>);

opaque_debug!(ReplayBody);

impl ReplayBody {
    /// Makes any body [`Replayable`](crate::Replayable).
    pub fn new<B>(body: B) -> Self
    where
        B: Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
    {
        let mut body = Some(body);
        if let Some(same) = <dyn Any>::downcast_mut::<Option<Self>>(&mut body) {
            return same.take().unwrap_or_default();
        }
        let body = body.filter(|body| !body.is_end_stream());
        body.map(|body| Recording::start(body, 0).1).unwrap_or_default()
    }
}

impl Body for ReplayBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Polled> {
        match &self.0 {
            Some((tape, key)) => update(tape, |tape, wake| tape.poll(*key, cx, wake)),
            None => Poll::Ready(None),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.0.as_ref().is_none_or(|(tape, key)| {
            let tape = tape.lock();
            let reader = &tape.readers[*key];
            let has_trailers = tape.trailers.is_some() && !reader.sent_trailers;
            tape.ended && !reader.cut_off && reader.position == tape.read && !has_trailers
        })
    }

    fn size_hint(&self) -> SizeHint {
        let Some((tape, key)) = &self.0 else {
            return SizeHint::with_exact(0);
        };
        // A body of unknown length stays so, or HTTP/1 would have no way to send its trailers.
        let tape = tape.lock();
        let (behind, rest) = (tape.read - tape.readers[*key].position, tape.source.size_hint());
        let mut hint = SizeHint::new();
        hint.set_lower(behind.saturating_add(rest.lower()));
        if let Some(upper) = rest.upper().filter(|_| tape.trailers.is_none()) {
            hint.set_upper(behind.saturating_add(upper));
        }
        hint
    }
}

impl Drop for ReplayBody {
    fn drop(&mut self) {
        if let Some((tape, key)) = &self.0 {
            update(tape, |tape, wake| {
                tape.readers.remove(*key);
                // The source may hold this reader's waker and no other.
                tape.take_wakers(wake);
            });
        }
    }
}
