//! What the code on the current thread reports.

use std::{cell::RefCell, io, sync::Once};

use metrics::LocalRecorderGuard;
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use tracing_subscriber::fmt::format::FmtSpan;

thread_local! {
    static LOGS: RefCell<Option<Vec<u8>>> = const { RefCell::new(None) };
}

struct ThreadLog;

impl io::Write for ThreadLog {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        LOGS.with_borrow_mut(|logs| logs.iter_mut().for_each(|logs| logs.extend(bytes)));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Keeps this thread's events, and its spans as they close.
pub fn capture_logs() {
    // One global subscriber, since tracing caches across threads whether anyone is listening.
    static SUBSCRIBER: Once = Once::new();
    SUBSCRIBER.call_once(|| {
        let format = tracing_subscriber::fmt()
            .with_ansi(false)
            .without_time()
            .with_span_events(FmtSpan::CLOSE);
        format.with_env_filter("tower_deadline=debug").with_writer(|| ThreadLog).init();
    });
    LOGS.set(Some(Vec::new()));
}

/// Takes what has been kept since the last call.
pub fn logs() -> String {
    String::from_utf8(LOGS.replace(Some(Vec::new())).expect("capture_logs was called"))
        .expect("text")
}

/// This thread's metrics and logs, for as long as it lives.
pub struct Telemetry {
    metrics: PrometheusHandle,
    _recording: LocalRecorderGuard<'static>,
}

impl Telemetry {
    /// Starts to capture.
    pub fn capture() -> Self {
        capture_logs();
        let recorder = Box::leak(Box::new(PrometheusBuilder::new().build_recorder()));
        Self {
            metrics: recorder.handle(),
            _recording: metrics::set_default_local_recorder(recorder),
        }
    }

    /// The metrics, in Prometheus's text format.
    pub fn metrics(&self) -> String {
        self.metrics.render()
    }

    /// Checks that the driver called `layer` has reported as a sender does: so many calls with a
    /// limit, and one expiry.
    #[track_caller]
    pub fn assert_reported_like_a_sender(&self, layer: &str, propagated: u64) {
        let (metrics, logs) = (self.metrics(), logs());
        for (name, value) in [("propagated", propagated), ("cancelled", 1)] {
            let line = format!("tower_deadline_{name}_total{{layer=\"{layer}\"}} {value}\n");
            assert!(metrics.contains(&line), "no {line} in\n{metrics}");
        }
        let span = format!("deadline_sender{{layer=\"{layer}\" propagated_timeout_ms=");
        assert!(
            logs.lines().any(|it| it.contains(&span) && it.contains("cancelled_by_deadline=true}")),
            "{logs}"
        );
    }
}
