//! The manual. Start with [`getting_started`].

// The first definition of a link counts, so these replace those in the pages, which name files.

/// [overload.md]: crate::guide::overload
/// [rolling-out.md]: crate::guide::rolling_out
/// [wire.md#what-is-retried]: crate::guide::wire#what-is-retried
///
#[doc = include_str!("../docs/config.md")]
pub mod config {}

/// [telemetry.md]: crate::guide::telemetry
///
#[doc = include_str!("../docs/databases.md")]
pub mod databases {}

/// [config.md]: crate::guide::config
/// [telemetry.md]: crate::guide::telemetry
/// [stacks.md]: crate::guide::stacks
/// [overload.md]: crate::guide::overload
/// [recipes.md]: crate::guide::recipes
///
#[doc = include_str!("../docs/getting-started.md")]
pub mod getting_started {}

#[doc = include_str!("../docs/idioms.md")]
pub mod idioms {}

/// [config.md]: crate::guide::config
/// [wire.md#what-is-retried]: crate::guide::wire#what-is-retried
///
#[doc = include_str!("../docs/limits.md")]
pub mod limits {}

/// [limits.md]: crate::guide::limits
/// [performance.md#overload]: crate::guide::performance#overload
///
#[doc = include_str!("../docs/overload.md")]
pub mod overload {}

#[doc = include_str!("../docs/performance.md")]
pub mod performance {}

#[doc = include_str!("../docs/recipes.md")]
pub mod recipes {}

/// [telemetry.md]: crate::guide::telemetry
/// [timeouts.md#where-the-time-went]: crate::guide::timeouts#where-the-time-went
///
#[doc = include_str!("../docs/rolling-out.md")]
pub mod rolling_out {}

/// [wire.md#answers]: crate::guide::wire#answers
/// [wire.md#dialects]: crate::guide::wire#dialects
/// [wire.md#what-is-retried]: crate::guide::wire#what-is-retried
///
#[doc = include_str!("../docs/stacks.md")]
pub mod stacks {}

/// [stacks.md#tonics-own-timer]: crate::guide::stacks#tonics-own-timer
/// [timeouts.md#where-the-time-went]: crate::guide::timeouts#where-the-time-went
///
#[doc = include_str!("../docs/telemetry.md")]
pub mod telemetry {}

/// [stacks.md#streams-and-a-streaming-proxy]: crate::guide::stacks#streams-and-a-streaming-proxy
///
#[doc = include_str!("../docs/timeouts.md")]
pub mod timeouts {}

#[doc = include_str!("../docs/wire.md")]
pub mod wire {}
