use tokio_postgres::{Statement, ToStatement};

/// A statement as the driver takes it: a `str`, a `String` or a prepared [`Statement`].
pub trait Sql: ToStatement {
    /// Its SQL, unless it is prepared.
    #[doc(hidden)]
    fn __text(&self) -> Option<&str>;
}

impl Sql for str {
    fn __text(&self) -> Option<&str> {
        Some(self)
    }
}

impl Sql for String {
    fn __text(&self) -> Option<&str> {
        Some(self)
    }
}

/// Its text was looked at when it was prepared, and its connection remembers what that may do.
impl Sql for Statement {
    fn __text(&self) -> Option<&str> {
        None
    }
}
