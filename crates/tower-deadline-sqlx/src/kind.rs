//! What the text of a statement says about where it can run, and the state in which it leaves its session.
//!
//! Both PostgreSQL crates compile this file.

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Kind {
    /// It may leave a transaction open.
    pub(crate) may_begin: bool,
    /// It may undo the session's settings.
    pub(crate) may_reset: bool,
    /// It reads or writes rows, and does the same inside a transaction as outside.
    pub(crate) is_query: bool,
    /// It is nothing but `SELECT`s, which can write only through a function or `INTO`.
    pub(crate) is_select: bool,
}

impl Kind {
    pub(crate) fn of(sql: &str) -> Self {
        // Every statement but the first follows a semicolon, so quotes need no parsing. At worst a
        // literal that holds "; begin" costs a needless rollback.
        let is_query = starts_with(sql, &QUERIES) == Some(true);
        let mut kind = Self { is_query, is_select: is_query, ..Self::default() };
        for piece in sql.split_inclusive(';') {
            // If the semicolon was inside a comment, anything may follow it.
            let may_be = |keywords| starts_with(piece, keywords).unwrap_or(piece.ends_with(';'));
            kind.may_begin |= may_be(&["begin", "start"]);
            kind.may_reset |= may_be(&["reset", "discard"]);
            kind.is_query &= !may_be(&CONTROLS);
            kind.is_select &= kind.is_query && starts_with(piece, &["select", ""]) != Some(false);
        }
        kind
    }
}

const QUERIES: [&str; 8] =
    ["select", "insert", "update", "delete", "merge", "with", "values", "table"];
const CONTROLS: [&str; 8] =
    ["begin", "start", "commit", "end", "rollback", "abort", "prepare", "savepoint"];

/// `None` if `sql` ends inside a comment.
fn starts_with(sql: &str, keywords: &[&str]) -> Option<bool> {
    let word = first_word(skip_blanks(sql)?);
    Some(keywords.iter().any(|it| word.eq_ignore_ascii_case(it)))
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
            let kind = Kind::of(sql);
            assert_eq!((kind.may_begin, kind.may_reset), (may_begin, may_reset), "{sql}");
        }
        for (sql, is_query, is_select) in [
            ("(select ';'); -- the end", true, true),
            ("SELECT 1; DELETE FROM t", true, false),
            ("WITH t AS (DELETE FROM t) SELECT", true, false),
            ("SELECT 1; COMMIT", false, false),
            ("VACUUM", false, false),
            ("CALL commits()", false, false),
            ("", false, false),
        ] {
            let kind = Kind::of(sql);
            assert_eq!((kind.is_query, kind.is_select), (is_query, is_select), "{sql}");
        }
    }
}
