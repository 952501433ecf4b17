//! What the targets share.

use http::{HeaderMap, HeaderValue};
use tokio::runtime::Builder;

/// A header for each line of `data`, whose first byte picks one of `names`.
pub fn headers(data: &[u8], names: &[&'static str]) -> HeaderMap {
    let header = |line: &[u8]| {
        let (pick, value) = line.split_first()?;
        Some((
            names[usize::from(*pick) % names.len()].parse().ok()?,
            HeaderValue::from_bytes(value).ok()?,
        ))
    };
    data.split(|byte| *byte == b'\n').filter_map(header).collect()
}

pub fn paused<T>(work: impl Future<Output = T>) -> T {
    Builder::new_current_thread().enable_time().start_paused(true).build().unwrap().block_on(work)
}
