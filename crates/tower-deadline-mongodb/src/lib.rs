#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]
#![warn(missing_docs, missing_debug_implementations)]

mod collection;
mod cursor;
mod error;
mod operation;

pub use self::{
    collection::DeadlineCollection, cursor::Cursor, error::Error, operation::Operation,
};
