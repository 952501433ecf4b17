//! Looking through an error and its sources.

use std::{error::Error as StdError, io, iter};

use crate::util::Seal;

/// The error type of every layer: an [`Error`](crate::Error), or the inner service's error, boxed.
pub type BoxError = Box<dyn StdError + Send + Sync>;

/// `error`, then its sources.
pub(crate) fn sources<'a>(
    error: &'a (dyn StdError + 'static),
) -> impl Iterator<Item = &'a (dyn StdError + 'static)> {
    // A source is asked for only when it is wanted, since this crate's error makes its own on demand.
    let (mut first, mut last) = (Some(error), None);
    iter::from_fn(move || {
        last = first.take().or_else(|| source_of(last?));
        last
    })
}

fn source_of<'a>(error: &'a (dyn StdError + 'static)) -> Option<&'a (dyn StdError + 'static)> {
    // Both its variants are transparent, so `source` would skip what they hold.
    #[cfg(feature = "reqwest-middleware")]
    match error.downcast_ref() {
        Some(reqwest_middleware::Error::Reqwest(error)) => return Some(error),
        Some(reqwest_middleware::Error::Middleware(error)) => return Some(&**error),
        None => {}
    }
    // `io::Error::source` skips the error that it wraps.
    match error.downcast_ref().and_then(io::Error::get_ref) {
        Some(wrapped) => Some(wrapped),
        None => error.source(),
    }
}

/// The messages of `error` and its sources in one line, less those that repeat what came before.
pub(crate) fn describe(error: &(dyn StdError + 'static)) -> String {
    let mut line = error.to_string();
    for message in sources(error).take(16).skip(1).map(ToString::to_string) {
        if !line.contains(&message) {
            line = format!("{line}: {message}");
        }
    }
    line
}

pub(crate) fn find_source<'a, E: StdError + 'static>(
    error: &'a (dyn StdError + 'static),
) -> Option<&'a E> {
    sources(error).find_map(|error| error.downcast_ref())
}

/// Anything that [`Error::find`](crate::Error::find) can search.
///
/// A boxed error does not implement `std::error::Error`, and coherence forbids treating it as a
/// special case of one trait. So `M` tells the implementations apart, and is always inferred.
pub trait AsError<M> {
    #[doc(hidden)]
    const SEAL: Seal;

    #[doc(hidden)]
    fn as_error(&self) -> &(dyn StdError + 'static);
}

impl<E: StdError + 'static> AsError<()> for E {
    const SEAL: Seal = Seal;

    fn as_error(&self) -> &(dyn StdError + 'static) {
        self
    }
}

macro_rules! as_error {
    ($($ty:ty => |$this:ident| $error:expr,)*) => {$(
        impl AsError<BoxError> for $ty {
const SEAL: Seal = Seal;

            fn as_error(&self) -> &(dyn StdError + 'static) {
                let $this = self;
                $error
            }
        }
    )*};
}

as_error! {
    dyn StdError => |this| this,
    dyn StdError + Send + Sync => |this| this,
    Box<dyn StdError> => |this| &**this,
    BoxError => |this| &**this,
    &BoxError => |this| &***this,
}
