//! The layers on tokio's paused clock, where every instant is exact.

mod batch;
mod bodies;
mod breaker;
mod config;
mod context;
mod contract;
mod deadline;
mod dialects;
mod hedge;
mod kit;
mod neighbours;
mod pipelines;
mod policies;
mod presets;
mod priority;
mod queue;
mod rate_limit;
mod receiver;
mod replay;
mod retry;
mod sender;
mod sharing;
mod shutdown;
mod stacking;
mod timeout;
mod whole_calls;
