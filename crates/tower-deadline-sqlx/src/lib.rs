#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]
#![warn(missing_docs, missing_debug_implementations)]

mod check;
mod cleanup;
mod connection;
mod executor;
mod kind;
mod limit;
mod pool;
mod session;
mod statement;
mod transaction;

pub use self::{
    connection::{Connection, PoolConnection},
    pool::DeadlinePool,
    transaction::Transaction,
};

/// sqlx's error has no variant for another crate's.
fn expired(error: tower_deadline::Error) -> sqlx::Error {
    std::io::Error::new(std::io::ErrorKind::TimedOut, error).into()
}
