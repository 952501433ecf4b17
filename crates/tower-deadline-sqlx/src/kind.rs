//! What the text of a statement says about running it inside a transaction that it did not ask for.
//!
//! Both PostgreSQL crates compile this file.

const QUERIES: &[&str] = &["select", "values", "table", "explain"];
const WRITES: &[&str] = &["insert", "update", "delete", "merge", "truncate", "refresh"];
const CONTROLS: &[&str] =
    &["begin", "start", "commit", "end", "rollback", "abort", "savepoint", "release", "prepare"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind {
    /// A query, which does the same in a transaction of its own as outside one.
    Query,
    /// Likewise, a write.
    Write,
    /// It may begin or end a transaction.
    Control,
    /// It may refuse to run in a transaction, as `VACUUM` and some procedures do.
    Other,
}

impl Kind {
    pub(crate) fn of(sql: &str) -> Self {
        // Every statement but the first follows a semicolon, so quotes need no parsing. At worst a
        // literal that holds "; begin" is taken for a control statement, which is safe.
        let mut pieces = skip_blanks(sql).unwrap_or_default().split_inclusive(';');
        let first = first_word(pieces.next().unwrap_or_default());
        let is_control = |piece| match skip_blanks(piece) {
            Some(piece) => is_among(first_word(piece), CONTROLS),
            // The semicolon was inside a comment, and anything may follow that.
            None => piece.ends_with(';'),
        };
        if is_among(first, CONTROLS) || pieces.any(is_control) {
            Self::Control
        } else if is_among(first, QUERIES) {
            Self::Query
        } else if !is_among(first, WRITES) && !first.eq_ignore_ascii_case("with") {
            Self::Other
        } else if words(sql).any(|word| is_among(word, WRITES)) {
            Self::Write
        } else {
            Self::Query
        }
    }
}

fn is_among(word: &str, keywords: &[&str]) -> bool {
    keywords.iter().any(|keyword| word.eq_ignore_ascii_case(keyword))
}

fn words(sql: &str) -> impl Iterator<Item = &str> {
    sql.split(|it: char| !it.is_alphanumeric() && it != '_')
}

fn first_word(sql: &str) -> &str {
    words(sql).next().unwrap_or_default()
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
    use super::Kind::{self, *};

    #[test]
    fn statements_are_told_apart() {
        for (sql, kind) in [
            ("select ';'", Query),
            (" ((SELECT 1) UNION (SELECT 2));", Query),
            ("-- a; b\n/* é /* c; */ begin */ SELECT 1; -- the end", Query),
            ("SELECT CASE WHEN true THEN 1 END FOR UPDATE", Query),
            ("WITH a AS (SELECT last_update FROM t) TABLE a", Query),
            ("WITH a AS (DELETE FROM t RETURNING n) TABLE a", Write),
            ("INSERT INTO t VALUES (1); SELECT 1", Write),
            ("Begin", Control),
            ("SELECT 1;START TRANSACTION", Control),
            ("SELECT 1; /* a; b */ BEGIN", Control),
            ("SELECT 1; -- a; b\nCOMMIT", Control),
            ("/* /* */ select */ VACUUM", Other),
            ("CALL work()", Other),
            ("/* SELECT 1", Other),
            ("", Other),
        ] {
            assert_eq!(Kind::of(sql), kind, "{sql}");
        }
    }
}
