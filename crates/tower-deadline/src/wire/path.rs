//! The paths that a setting applies to.

/// A path and everything under it, in which a `{name}` stands for any one segment.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct PathPattern {
    /// `None` is any segment.
    segments: Vec<Option<String>>,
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
        Ok(Self { segments: segments.collect::<Result<_, _>>()? })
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
        self.segments.iter().all(|segment| match (segment, given.next()) {
            (Some(segment), Some(given)) => segment == given,
            (None, Some(given)) => !given.is_empty(),
            (_, None) => false,
        })
    }

    /// Of two patterns that cover a path, the greater applies: the longer, or else the first to
    /// spell a segment out.
    pub(crate) fn precedence(&self) -> impl Ord + use<> {
        (self.segments.len(), self.segments.iter().map(Option::is_some).collect::<Vec<_>>())
    }
}
