//! The paths that a setting applies to.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

/// A path and everything under it, in which a `{name}` stands for any one segment.
#[derive(Clone, Debug)]
pub(crate) struct PathPattern {
    pub(crate) text: Box<str>,
    /// `None` is any segment.
    segments: Vec<Option<String>>,
}

impl PartialEq for PathPattern {
    fn eq(&self, other: &Self) -> bool {
        self.segments == other.segments
    }
}

impl PathPattern {
    /// Refuses, with the fix, what looks like a pattern and would match no request.
    pub(crate) fn parse(path: &str) -> Result<Self, &'static str> {
        let rest = path.strip_prefix('/').ok_or("start it with /")?;
        let segment = |text: &str| {
            let name = text.strip_prefix('{').and_then(|it| it.strip_suffix('}'));
            if name.unwrap_or(text).contains(['{', '}']) || text.starts_with(':') {
                Err("for any one segment, write all of it as {name}")
            } else if name.is_some() {
                Ok(None)
            } else if text.contains('*') {
                Err("leave out the *, since a path covers everything under it")
            } else if text.contains(['?', '#', ' ']) {
                Err("leave out any query or fragment, and write a space as %20")
            } else {
                Ok(Some(text.to_owned()))
            }
        };
        let segments = rest.trim_end_matches('/').split_terminator('/').map(segment);
        Ok(Self { text: path.into(), segments: segments.collect::<Result<_, _>>()? })
    }

    /// For a builder's argument.
    #[track_caller]
    pub(crate) fn new(path: &str) -> Self {
        match Self::parse(path) {
            Ok(pattern) => pattern,
            Err(fix) => panic!("{path:?} is not a path: {fix}"),
        }
    }

    pub(crate) fn covers(&self, path: &str) -> bool {
        let mut given = path.split('/').skip(1);
        let starts_alike = self.segments.iter().all(|segment| match (segment, given.next()) {
            (Some(segment), Some(given)) => segment == given,
            (None, Some(given)) => descent(given) > 0,
            (_, None) => false,
        });
        // A server further on may resolve `..`, and serve a path that is not under this one.
        let stays_below =
            |depth: isize, segment| Some(depth + descent(segment)).filter(|it| *it >= 0);
        starts_alike && (self.segments.is_empty() || given.try_fold(0, stays_below).is_some())
    }

    /// Of two patterns that cover a path, the greater applies: the longer, or else the first to
    /// spell a segment out.
    pub(crate) fn precedence(&self) -> impl Ord + use<> {
        (self.segments.len(), self.segments.iter().map(Option::is_some).collect::<Vec<_>>())
    }
}

/// The fewest levels that any server takes `segment` to lead down. Some decode it first, take a backslash
/// for a slash, or leave out what follows a semicolon.
fn descent(segment: &str) -> isize {
    let decoded: Cow<'_, [u8]> = percent_decode_str(segment).into();
    let names = || {
        let parts = decoded.split(|byte| matches!(byte, b'/' | b'\\'));
        parts.filter_map(|part| part.split(|byte| *byte == b';').next())
    };
    match names().filter(|name| *name == b"..").count() {
        0 => names().any(|name| !matches!(name, b"" | b".")).into(),
        climbs => -(climbs as isize),
    }
}
