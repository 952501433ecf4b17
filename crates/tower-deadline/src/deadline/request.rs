//! How a request carries its deadline.

use std::{
    any::Any,
    ops::{Deref, DerefMut},
    panic::{RefUnwindSafe, UnwindSafe},
    sync::Weak,
    time::Duration,
};

use http::{Extensions, HeaderMap, Method, Uri};

use super::{Deadline, priority::Priority};
use crate::util::Sealed;

/// A request that can carry a [`Deadline`]. Every layer is generic over it.
///
/// `http::Request` and `tonic::Request` keep theirs in their extensions. [`WithDeadline`] gives
/// one to any other value, or your own request type can have a field for it:
///
/// ```
/// use tower_deadline::{Deadline, HasDeadline};
///
/// struct Lookup {
///     key: String,
///     deadline: Option<Deadline>,
/// }
///
/// impl HasDeadline for Lookup {
///     fn deadline(&self) -> Option<Deadline> {
///         self.deadline
///     }
///
///     fn set_deadline(&mut self, deadline: Option<Deadline>) {
///         self.deadline = deadline;
///     }
/// }
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot carry a deadline",
    note = "wrap it in `WithDeadline`, or implement `HasDeadline` for it",
    note = "tonic's and reqwest's requests need the `tonic` and `reqwest` features"
)]
pub trait HasDeadline {
    /// The request's own deadline. Layers obey the earlier of this and [`Deadline::current`].
    fn deadline(&self) -> Option<Deadline>;

    /// Replaces the deadline. With `None`, an HTTP request also loses its deadline headers.
    fn set_deadline(&mut self, deadline: Option<Deadline>);

    /// The limit that this one call brings to a [`TimeoutLayer`](crate::TimeoutLayer).
    fn call_timeout(&self) -> Option<CallTimeout> {
        None
    }

    /// What callbacks are told about this request.
    fn call_info(&self) -> CallInfo {
        CallInfo::default()
    }

    /// The same as [`deadline`](Self::deadline), for a type that can tell only with exclusive access.
    #[doc(hidden)]
    #[inline]
    fn read_deadline(&mut self) -> Option<Deadline> {
        self.deadline()
    }

    /// Likewise for [`call_timeout`](Self::call_timeout).
    #[doc(hidden)]
    #[inline]
    fn read_call_timeout(&mut self) -> Option<CallTimeout> {
        self.call_timeout()
    }

    #[doc(hidden)]
    #[inline]
    fn carried(&mut self) -> Option<Carried>
    where
        Self: Sized,
    {
        self.with_extensions(|extensions| extensions.get().cloned())?
    }

    #[doc(hidden)]
    fn set_carried(&mut self, carried: Carried)
    where
        Self: Sized,
    {
        self.with_extensions(|extensions| store(extensions, Some(carried)));
    }

    #[doc(hidden)]
    fn header_map(&self) -> Option<&HeaderMap> {
        None
    }

    #[doc(hidden)]
    #[inline]
    fn target(&self) -> Target<'_> {
        Target::default()
    }

    /// Gives `access` the request's extensions, if it has any. The layers leave notes there for
    /// each other.
    #[doc(hidden)]
    fn with_extensions<T>(&mut self, _access: impl FnOnce(&mut Extensions) -> T) -> Option<T>
    where
        Self: Sized,
    {
        None
    }
}

/// What a request says of where it is going.
#[derive(Debug, Default)]
pub struct Target<'a> {
    /// The host and the port.
    pub(crate) destination: Option<(&'a str, Option<u16>)>,
    /// The method, and the path that axum's router has matched.
    pub(crate) matched: Option<(&'a Method, &'a str)>,
    /// The gRPC service and method.
    pub(crate) rpc: Option<(&'a str, &'a str)>,
}

/// Sets or removes an extension.
#[inline]
pub(crate) fn store<T: Clone + Send + Sync + 'static>(
    extensions: &mut Extensions,
    value: Option<T>,
) {
    match (value, extensions.get_mut()) {
        // An insert would allocate.
        (Some(value), Some(slot)) => *slot = value,
        (Some(value), None) => drop(extensions.insert(value)),
        (None, _) => drop(extensions.remove::<T>()),
    }
}

/// What a request carries of its context besides the deadline, for a layer that is called from
/// another task, as behind a `Buffer`.
#[derive(Clone, Debug, Default)]
pub struct Carried {
    pub(crate) priority: Option<Priority>,
    pub(crate) tickets: Option<TicketStub>,
}

/// It is no part of a request's value.
impl PartialEq for Carried {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for Carried {}

/// A weak hold on a request's shutdown tickets, which takes them through a `Buffer`.
#[derive(Clone)]
pub struct TicketStub(pub(crate) Weak<dyn Any + Send + Sync>);

opaque_debug!(TicketStub);

// Nothing can be seen through it.
impl UnwindSafe for TicketStub {}
impl RefUnwindSafe for TicketStub {}

/// Gives any value a deadline, so that it can go through the layers. It derefs to the value.
///
/// ```
/// use std::time::Duration;
/// use tower_deadline::{Deadline, HasDeadline, WithDeadline};
///
/// // With no deadline of its own, a request still obeys the task's.
/// assert_eq!(WithDeadline::new("key").deadline(), None);
///
/// let request = WithDeadline::new("key").until(Deadline::after(Duration::from_secs(1)));
/// assert_eq!(request.len(), 3);
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct WithDeadline<T> {
    value: T,
    deadline: Option<Deadline>,
    call_timeout: Option<CallTimeout>,
    carried: Carried,
}

impl<T> WithDeadline<T> {
    /// Wraps `value`, with no deadline yet.
    pub fn new(value: T) -> Self {
        Self { value, deadline: None, call_timeout: None, carried: Carried::default() }
    }

    /// Sets the deadline.
    #[must_use]
    pub fn until(mut self, deadline: Deadline) -> Self {
        self.deadline = Some(deadline);
        self
    }

    /// Sets this call's own limit.
    #[must_use]
    pub fn with_call_timeout(mut self, timeout: CallTimeout) -> Self {
        self.call_timeout = Some(timeout);
        self
    }

    /// Unwraps the value.
    pub fn into_inner(self) -> T {
        self.value
    }
}

impl<T> From<T> for WithDeadline<T> {
    fn from(value: T) -> Self {
        Self::new(value)
    }
}

impl<T> Deref for WithDeadline<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> DerefMut for WithDeadline<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.value
    }
}

impl<T> HasDeadline for WithDeadline<T> {
    fn deadline(&self) -> Option<Deadline> {
        self.deadline
    }

    fn set_deadline(&mut self, deadline: Option<Deadline>) {
        self.deadline = deadline;
    }

    fn call_timeout(&self) -> Option<CallTimeout> {
        self.call_timeout
    }

    fn carried(&mut self) -> Option<Carried> {
        Some(self.carried.clone())
    }

    fn set_carried(&mut self, carried: Carried) {
        self.carried = carried;
    }
}

/// One call's own limit, which every [`TimeoutLayer`](crate::TimeoutLayer) on its way obeys.
///
/// Put it in the extensions of an `http::Request` or a `tonic::Request`, or use
/// [`WithDeadline::with_call_timeout`]. It never lengthens the request's deadline. As for the
/// layer's own `timeout`, zero means no maximum.
///
/// No other layer reads it, and a [`Batch`](crate::Batch) does not take it from its members. To limit
/// a call through any stack, give it a [`Deadline`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CallTimeout {
    /// The lesser of this and the layer's `timeout` applies.
    AtMost(Duration),
    /// This applies in place of the layer's `timeout`, even if it is longer.
    Replace(Duration),
}

/// The method and target of a request, kept for callbacks after the request has moved on.
///
/// A request that is not HTTP reports `GET /`, unless its type says otherwise.
#[derive(Clone, Debug, Default)]
pub struct CallInfo {
    method: Method,
    uri: Uri,
}

impl CallInfo {
    /// Describes a request, for an implementation of [`HasDeadline::call_info`].
    pub fn new(method: Method, uri: Uri) -> Self {
        Self { method, uri }
    }

    /// The HTTP method.
    pub fn method(&self) -> &Method {
        &self.method
    }

    /// The path, without the query. For gRPC it is `/package.Service/Method`.
    pub fn path(&self) -> &str {
        self.uri.path()
    }

    /// The host and port, if the request names them.
    pub fn destination(&self) -> Option<&str> {
        destination(&self.uri)
    }

    /// With the scheme's port if none is named.
    #[cfg(feature = "serde")]
    pub(crate) fn host_and_port(&self) -> (Option<&str>, Option<u16>) {
        let usual = self.uri.scheme_str().map(|scheme| if scheme == "https" { 443 } else { 80 });
        (self.uri.host(), self.uri.port_u16().or(usual))
    }
}

/// The authority without its user and password.
pub(crate) fn destination(uri: &Uri) -> Option<&str> {
    uri.authority()?.as_str().rsplit('@').next()
}

impl<T> Sealed for WithDeadline<T> {}
