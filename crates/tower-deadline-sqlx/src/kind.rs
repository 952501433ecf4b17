//! What the text of a statement says about the state in which it leaves its session. A statement is sent
//! in the same way whatever its kind.
//!
//! Both PostgreSQL crates compile this file.

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Kind {
    /// It may leave a transaction open.
    pub(crate) may_begin: bool,
    /// It may undo the session's settings.
    pub(crate) may_reset: bool,
}

impl Kind {
    pub(crate) fn of(sql: &str) -> Self {
        // Every statement but the first follows a semicolon, so quotes need no parsing. At worst a
        // literal that holds "; begin" costs a needless rollback.
        let mut kind = Self::default();
        for piece in sql.split_inclusive(';') {
            let starts_with = |keywords: [&str; 2]| match skip_blanks(piece) {
                Some(piece) => keywords.iter().any(|it| first_word(piece).eq_ignore_ascii_case(it)),
                // The semicolon was inside a comment, and anything may follow that.
                None => piece.ends_with(';'),
            };
            kind.may_begin |= starts_with(["begin", "start"]);
            kind.may_reset |= starts_with(["reset", "discard"]);
        }
        kind
    }
}

fn first_word(sql: &str) -> &str {
    sql.split(|it: char| !it.is_alphanumeric() && it != '_').next().unwrap_or_default()
}

/// Skips white space, opening parentheses and comments. `None` if a comment does not end.
fn skip_blanks(mut sql: &str) -> Option<&str> {
    // Block comments nest.
    let mut depth = 0_usize;
    loop {
        if let Some(rest) = sql.strip_prefix("/*") {
            (sql, depth) = (rest, depth + 1);
        } else if depth > 0 {
            (sql, depth) = match sql.strip_prefix("*/") {
                Some(rest) => (rest, depth - 1),
                None => (sql.strip_prefix(|_| true)?, depth),
            };
        } else if sql.starts_with("--") {
            sql = sql.split_once(['\n', '\r'])?.1;
        } else if let Some(rest) = sql.strip_prefix(|it: char| it.is_whitespace() || it == '(') {
            sql = rest;
        } else {
            return Some(sql);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Kind;

    #[test]
    fn statements_are_told_apart() {
        for (sql, may_begin, may_reset) in [
            ("select ';'", false, false),
            ("/* é /* c */ begin */ SELECT 1; -- the end", false, false),
            ("Begin", true, false),
            ("SELECT 1;START TRANSACTION", true, false),
            ("/* /* */ select */ RESET ALL", false, true),
            ("SELECT 1; /* a; b */ BEGIN", true, true),
            ("", false, false),
        ] {
            assert_eq!(Kind::of(sql), Kind { may_begin, may_reset }, "{sql}");
        }
    }
}
