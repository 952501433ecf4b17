//! Making an `http::Request` again.

use std::time::Duration;

use http::{Extensions, HeaderMap, Method, Uri, Version};

use super::{
    Original, Repeatable,
    body::{Kept, Replayable},
    recording::Recording,
};
use crate::{
    deadline::{
        Deadline,
        request::{CallInfo, HasDeadline},
    },
    kit::notes::{Notes, Upload},
    util::Sealed,
    wire::{
        dialect,
        protocol::{self, Protocol},
    },
};

/// The head of an HTTP request, and what is kept of its body.
pub struct HttpOriginal<B: Replayable> {
    // Boxed, since every layer around the retry moves its future.
    head: Box<Head>,
    body: Kept<B::Replay>,
}

opaque_debug!(HttpOriginal<B> where B: Replayable);

struct Head {
    method: Method,
    uri: Uri,
    version: Version,
    headers: HeaderMap,
    extensions: KeptExtensions,
    upload: Option<Upload>,
}

enum KeptExtensions {
    /// Often it is the only one, and a copy of the map costs three allocations.
    Deadline(Deadline),
    All(Extensions),
}

impl Head {
    #[inline]
    fn of<B>(request: &http::Request<B>) -> Self {
        let extensions = request.extensions();
        Self {
            method: request.method().clone(),
            uri: request.uri().clone(),
            version: request.version(),
            headers: request.headers().clone(),
            upload: None,
            extensions: match (extensions.len() == 1).then(|| extensions.get()).flatten() {
                Some(deadline) => KeptExtensions::Deadline(*deadline),
                None => KeptExtensions::All(extensions.clone()),
            },
        }
    }

    fn with_body<B>(&self, body: B) -> http::Request<B> {
        let mut request = http::Request::new(body);
        *request.method_mut() = self.method.clone();
        *request.uri_mut() = self.uri.clone();
        *request.version_mut() = self.version;
        *request.headers_mut() = self.headers.clone();
        match &self.extensions {
            KeptExtensions::Deadline(deadline) => request.set_deadline(Some(*deadline)),
            KeptExtensions::All(all) => *request.extensions_mut() = all.clone(),
        }
        if let Some(upload) = &self.upload {
            Notes::write(&mut request, |notes| notes.upload = Some(upload.clone()));
        }
        request
    }
}

impl<B: Replayable> Repeatable for http::Request<B> {
    type Attempt = http::Request<B::Replay>;
    type Original = HttpOriginal<B>;

    #[inline]
    fn split(self, keep: Option<usize>) -> (Self::Attempt, Option<HttpOriginal<B>>) {
        let keep = keep.filter(|limit| self.body().size_hint().lower() <= *limit as u64);
        // Allocated first, so that the head can be built in the box.
        let mut head = keep.map(|_| Box::write(Box::new_uninit(), Head::of(&self)));
        let (mut parts, body) = self.into_parts();
        let (first, kept) = B::record(body, keep);
        if let Some(upload) = kept.as_ref().and_then(Kept::upload) {
            head.iter_mut().for_each(|head| head.upload = Some(upload.clone()));
            parts.extensions.get_or_insert_default::<Notes>().upload = Some(upload);
        }
        let original = match (head, kept) {
            (Some(head), Some(body)) => Some(HttpOriginal { head, body }),
            _ => None,
        };
        (http::Request::from_parts(parts, first), original)
    }

    #[inline]
    fn stated_limit(&self) -> Option<Duration> {
        dialect::outgoing_limit(self.headers(), &[])
    }
}

impl<B: Replayable> Sealed for HttpOriginal<B> {}

impl<B: Replayable> Original for HttpOriginal<B> {
    type Attempt = http::Request<B::Replay>;

    fn attempt(&self, previous: u32) -> Option<Self::Attempt> {
        let mut request = self.head.with_body(self.body.again()?);
        if Protocol::of(request.headers()).is_grpc() {
            protocol::count_attempts(request.headers_mut(), previous);
        }
        Some(request)
    }

    fn call_info(&self) -> CallInfo {
        CallInfo::new(self.head.method.clone(), self.head.uri.clone())
    }

    fn headers(&self) -> Option<&HeaderMap> {
        Some(&self.head.headers)
    }

    fn headers_mut(&mut self) -> Option<&mut HeaderMap> {
        Some(&mut self.head.headers)
    }

    fn recording(&self) -> Option<&Recording> {
        self.body.recording()
    }
}
