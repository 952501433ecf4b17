//! Every series that the suite reports.

macro_rules! metrics {
    ($($variant:ident = $name:literal $({$label:ident = $value:literal})?,)*) => {
        /// A metric's name, with the value of its `reason` or `state` label if it has one.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Metric {
            $($variant,)*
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
    TimeLeft = "time_left_seconds",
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
    CircuitsClosed = "breaker_circuits" { state = "closed" },
    CircuitsOpen = "breaker_circuits" { state = "open" },
    CircuitsHalfOpen = "breaker_circuits" { state = "half_open" },
    HedgeSent = "hedges_sent_total",
    HedgeWon = "hedges_won_total",
}
