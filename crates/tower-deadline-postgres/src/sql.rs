use tokio_postgres::{Statement, ToStatement};

/// A statement as the driver takes it: a `str`, a `String` or a prepared [`Statement`].
pub trait Sql: ToStatement {
    /// Whether it may open a transaction by hand. A false alarm costs one rollback.
    #[doc(hidden)]
    fn may_begin(&self) -> bool;
}

impl Sql for str {
    fn may_begin(&self) -> bool {
        let mut words = self.split(|it: char| !it.is_alphanumeric() && it != '_');
        words.any(|word| {
            word.eq_ignore_ascii_case("begin") || word.eq_ignore_ascii_case("transaction")
        })
    }
}

impl Sql for String {
    fn may_begin(&self) -> bool {
        self.as_str().may_begin()
    }
}

/// Its text was looked at when it was prepared.
impl Sql for Statement {
    fn may_begin(&self) -> bool {
        false
    }
}
