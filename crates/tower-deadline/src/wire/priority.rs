//! The header that carries a request's priority.

use http::{HeaderMap, HeaderName, HeaderValue};

use crate::deadline::priority::Priority;

pub(super) const NAME: &str = "x-request-priority";
pub(crate) static HEADER: HeaderName = HeaderName::from_static(NAME);

/// The priority that a caller asks for: the lowest, if it names several. Other words are ignored.
pub(crate) fn read(headers: &HeaderMap) -> Option<Priority> {
    let lines = headers.get_all(&HEADER).into_iter();
    lines
        .flat_map(|line| line.as_bytes().split(|byte| *byte == b','))
        .filter_map(Priority::from_name)
        .min()
}

/// Replaces the header, or with `None` removes it.
pub(crate) fn write(headers: &mut HeaderMap, priority: Option<Priority>) {
    headers.remove(&HEADER);
    if let Some(priority) = priority {
        // A map that is full is sent without it.
        let _ = headers.try_insert(&HEADER, HeaderValue::from_static(priority.name()));
    }
}
