//! Where an `http::Request` keeps its deadline.

use http::{Extensions, HeaderMap, Request};

use super::{dialect, protocol};
use crate::{
    deadline::{
        Deadline,
        request::{CallInfo, CallTimeout, HasDeadline, Target, store},
    },
    util::Sealed,
};

impl<B> HasDeadline for Request<B> {
    #[inline]
    fn deadline(&self) -> Option<Deadline> {
        self.extensions().get().copied()
    }

    #[inline]
    fn set_deadline(&mut self, deadline: Option<Deadline>) {
        store(self.extensions_mut(), deadline);
        if deadline.is_none() {
            dialect::strip(self.headers_mut(), &[]);
        }
    }

    #[inline]
    fn call_timeout(&self) -> Option<CallTimeout> {
        self.extensions().get().copied()
    }

    fn call_info(&self) -> CallInfo {
        CallInfo::new(self.method().clone(), self.uri().clone())
    }

    fn header_map(&self) -> Option<&HeaderMap> {
        Some(self.headers())
    }

    #[inline]
    fn target(&self) -> Target<'_> {
        #[cfg(feature = "axum")]
        let matched = self.extensions().get().map(axum::extract::MatchedPath::as_str);
        #[cfg(not(feature = "axum"))]
        let matched = None;
        Target {
            destination: self.uri().authority().map(|it| (it.host(), it.port_u16())),
            matched: matched.map(|path| (self.method(), path)),
            rpc: protocol::rpc(self.method(), self.uri().path(), self.headers()),
        }
    }

    #[inline]
    fn with_extensions<T>(&mut self, access: impl FnOnce(&mut Extensions) -> T) -> Option<T> {
        Some(access(self.extensions_mut()))
    }
}

impl<B> Sealed for Request<B> {}
