//! The traits that appear in the layers' bounds.
//!
//! A program has no need to name them, and cannot implement them. They are here to explain a
//! signature or a compiler message. The traits that you can implement or call are at the crate's
//! root: [`HasDeadline`](crate::HasDeadline) and [`Replayable`](crate::Replayable).

pub use crate::{
    deadline::sources::AsError,
    policy::{
        classify::Classify,
        key::KeyOf,
        preset::Inspect,
        repeat::{Original, Repeat, Repeatable},
    },
};
