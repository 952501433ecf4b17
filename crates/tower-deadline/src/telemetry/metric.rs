//! Every series that this crate reports.

macro_rules! metrics {
    ($($(#[$attribute:meta])* $variant:ident = $name:literal $({$label:ident = $value:literal})?,)*) => {
        /// A metric's name, with the value of its `reason`, `state` or `action` label if it has one.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Metric {
            $($(#[$attribute])* $variant,)*
        }

        #[cfg(feature = "metrics")]
        impl Metric {
            pub(super) const COUNT: usize = [$(Self::$variant),*].len();

            pub(super) fn key(self, mut labels: Vec<metrics::Label>) -> metrics::Key {
                let name = match self {
                    $(Self::$variant => {
                        $(labels.push(metrics::Label::new(stringify!($label), $value));)?
                        concat!("tower_deadline_", $name)
                    })*
                };
                metrics::Key::from_parts(name, labels)
            }
        }
    };
}

metrics! {
    Received = "received_total",
    Malformed = "malformed_total",
    Propagated = "propagated_total",
    Shortened = "shortened_total",
    Cancelled = "cancelled_total",
    TimedOut = "timeouts_total",
    CallerGone = "callers_gone_total",
    TimeLeft = "time_left_seconds",
    #[cfg_attr(not(feature = "metrics"), allow(dead_code))]
    InFlight = "requests_in_flight",
    ObservedCut = "observed_total" { action = "cut" },
    ObservedCancelled = "observed_total" { action = "cancelled" },
    ObservedDelayed = "observed_total" { action = "delayed" },
    ObservedRefused = "observed_total" { action = "refused" },
    ObservedWaste = "observed_waste_seconds",
    RetryTimeout = "retries_total" { reason = "timeout" },
    RetryError = "retries_total" { reason = "error" },
    RetryResponse = "retries_total" { reason = "response" },
    RetryUnprocessed = "retries_total" { reason = "unprocessed" },
    GiveUpAttempts = "retry_give_ups_total" { reason = "max_attempts" },
    GiveUpDeadline = "retry_give_ups_total" { reason = "deadline" },
    GiveUpElapsed = "retry_give_ups_total" { reason = "max_elapsed" },
    GiveUpBudget = "retry_give_ups_total" { reason = "budget" },
    GiveUpBody = "retry_give_ups_total" { reason = "body" },
    GiveUpPushback = "retry_give_ups_total" { reason = "pushback" },
    QueueDepth = "queue_depth",
    QueueLimit = "queue_limit",
    QueueLimitedRoutes = "queue_limited_routes",
    QueueWait = "queue_wait_seconds",
    QueueFull = "queue_refusals_total" { reason = "full" },
    QueueDisplaced = "queue_refusals_total" { reason = "displaced" },
    QueuePassedOver = "queue_refusals_total" { reason = "insufficient_time" },
    QueueExpired = "queue_refusals_total" { reason = "deadline" },
    QueueCancelled = "queue_refusals_total" { reason = "cancelled" },
    BatchSize = "batch_size",
    FlushFull = "batch_flushes_total" { reason = "full" },
    FlushTimeout = "batch_flushes_total" { reason = "flush_timeout" },
    FlushDeadline = "batch_flushes_total" { reason = "deadline" },
    FlushShutdown = "batch_flushes_total" { reason = "shutdown" },
    FlushIdle = "batch_flushes_total" { reason = "idle" },
    BatchSplit = "batch_splits_total",
    CircuitsClosed = "breaker_circuits" { state = "closed" },
    CircuitsOpen = "breaker_circuits" { state = "open" },
    CircuitsHalfOpen = "breaker_circuits" { state = "half_open" },
    CircuitRefused = "breaker_refusals_total",
    HedgeSent = "hedges_sent_total",
    HedgeWon = "hedges_won_total",
}

/// Tells the recorder what the metric of this `key` is.
#[cfg(feature = "metrics")]
#[cold]
pub(super) fn describe(key: &metrics::Key) {
    use metrics::{Unit, describe_counter, describe_gauge, describe_histogram};

    let name = key.name().to_owned();
    let text = match name.trim_start_matches("tower_deadline_") {
        "received_total" => "Requests that arrived with a deadline header",
        "malformed_total" => "Requests with a malformed deadline header",
        "propagated_total" => "Calls that were sent with a limit",
        "shortened_total" => "Requests whose deadline was earlier than the layer's timeout",
        "cancelled_total" => "Requests ended by the deadline that they arrived with",
        "timeouts_total" => "Requests ended by the layer's own limit",
        "callers_gone_total" => "Requests whose caller left before the response and the deadline",
        "time_left_seconds" => "The time in a request's deadline header",
        "requests_in_flight" => "Requests whose response has not ended",
        "observed_total" => "Requests that a layer which only observes would have acted on",
        "observed_waste_seconds" => "The time that a request ran after its caller's deadline",
        "breaker_refusals_total" => "Calls that a circuit refused",
        "retries_total" => "Attempts after the first",
        "retry_give_ups_total" => "Retryable failures that were returned",
        "queue_depth" => "Requests that are waiting",
        "queue_limit" => "The sum of an adaptive queue's limits, or its maximum",
        "queue_limited_routes" => "The routes that an adaptive queue is limiting",
        "queue_wait_seconds" => "The wait of a request that got a slot",
        "queue_refusals_total" => "Requests that got no slot",
        "batch_size" => "The size or weight of a batch",
        "batch_flushes_total" => "Batches that were sent",
        "batch_splits_total" => "Batches that failed and were halved",
        "breaker_circuits" => "Circuits in each state",
        "hedges_sent_total" => "Hedged attempts after the first",
        "hedges_won_total" => "Hedged attempts whose success was returned",
        _ => return,
    };
    match name.rsplit('_').next() {
        Some("total") => describe_counter!(name, Unit::Count, text),
        Some("seconds") => describe_histogram!(name, Unit::Seconds, text),
        Some("size") => describe_histogram!(name, Unit::Count, text),
        _ => describe_gauge!(name, Unit::Count, text),
    }
}
