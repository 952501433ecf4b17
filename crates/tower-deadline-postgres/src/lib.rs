#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]
#![warn(missing_docs, missing_debug_implementations)]

mod check;
mod cleanup;
mod client;
mod error;
mod key;
mod kind;
mod link;
mod pool;
mod session;
mod sql;

pub use self::{
    client::{Client, Transaction, TransactionBuilder},
    error::Error,
    pool::DeadlinePool,
    sql::Sql,
};
