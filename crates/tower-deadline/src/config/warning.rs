//! Settings that are each valid, and defeat each other.

use std::{fmt, time::Duration};

use super::{Config, client::TimeoutConfig};

/// Settings that load, and may not do what was meant. Its text names the keys.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Warning(pub(super) String);

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Config {
    /// Looks for settings that defeat each other. Print what it finds at start-up.
    pub fn warnings(&self) -> Vec<Warning> {
        let mut found = Vec::new();
        self.check_minimums(&mut found);
        if let Some(limit) = limit(self.receiver.timeout) {
            self.check_receiver_timeout(limit, &mut found);
        }
        self.check_client(&mut found);
        if let Some(limit) = limit(self.client.total_timeout) {
            self.check_room(&format!("`client.total_timeout` ({limit:?})"), limit, &mut found);
        }
        let of_client = self.client.queue.as_ref().and_then(Option::as_ref);
        for (table, queue) in [("queue", self.queue.as_ref()), ("client.queue", of_client)] {
            if queue.is_some_and(|it| it.max_blocked.is_some() && it.fail_fast != Some(false)) {
                found.push(format!(
                    "`{table}.max_blocked` does nothing unless `{table}.fail_fast` is false"
                ));
            }
        }
        found.into_iter().map(Warning).collect()
    }

    fn attempt_timeout(&self) -> Option<Duration> {
        limit(self.timeout.as_ref().map(TimeoutConfig::timeout))
    }

    fn check_minimums(&self, found: &mut Vec<String>) {
        let mut check = |table: &str, min_timeout: Option<Option<Duration>>, timeout| {
            if let (Some(Some(least)), Some(most)) = (min_timeout, limit(timeout))
                && least >= most
            {
                found.push(format!(
                    "`{table}.min_timeout` ({least:?}) is not below `{table}.timeout` ({most:?}), so \
                     requests are refused that have all the time they could be given: lower it"
                ));
            }
        };
        let receiver = &self.receiver;
        check("receiver", receiver.min_timeout, receiver.timeout);
        for (path, route) in receiver.routes.iter().flatten() {
            if route.min_timeout.is_some() || route.timeout.is_some() {
                let table = format!("receiver.routes.{}", path.escape_debug());
                check(
                    &table,
                    route.min_timeout.or(receiver.min_timeout),
                    route.timeout.or(receiver.timeout),
                );
            }
        }
        check(
            "timeout",
            self.timeout.as_ref().and_then(|it| it.min_timeout),
            self.attempt_timeout(),
        );
    }

    fn check_receiver_timeout(&self, limit: Duration, found: &mut Vec<String>) {
        let receiver = format!("`receiver.timeout` ({limit:?})");
        let attempt = self.attempt_timeout().unwrap_or_default();
        if let Some(retry) = &self.retry
            && let worst = retry.http().worst_case(attempt)
            && limit < worst
        {
            found.push(format!(
                "{receiver} is below the retries' worst case ({worst:?}), so later attempts may \
                 never start: raise it, or lower `retry.max_attempts` or `timeout.timeout`"
            ));
        }
        if let Some(flush) =
            self.batch.as_ref().map(|it| it.flush_timeout()).filter(|it| *it > limit)
        {
            found.push(format!(
                "`batch.flush_timeout` ({flush:?}) is above {receiver}, so it is never reached: lower it"
            ));
        }
        let has_total = self::limit(self.client.total_timeout).is_some_and(|it| it < limit);
        if self.breaker.is_some() && attempt >= limit && !has_total {
            found.push(format!(
                "`timeout.timeout` ({attempt:?}) is not below {receiver}, so it never fires and a \
                 hung server never opens the circuit: lower it"
            ));
        }
        self.check_room(&receiver, limit, found);
    }

    /// Whether a call and its hedge can start within the `limit` that `key` sets.
    fn check_room(&self, key: &str, limit: Duration, found: &mut Vec<String>) {
        if let Some(delay) = self.hedge.as_ref().and_then(|it| it.delay).filter(|it| *it >= limit) {
            found.push(format!(
                "`hedge.delay` ({delay:?}) is not below {key}, so no hedge is sent: lower it"
            ));
        }
        if let Some(timeout) = &self.timeout
            && let Some(least) = timeout.min_timeout.unwrap_or(Some(Duration::ZERO))
            && least.saturating_add(timeout.reserve.unwrap_or_default()) >= limit
        {
            found.push(format!(
                "`timeout.min_timeout` and `timeout.reserve` take up all of {key}, so every \
                 call is refused: lower them"
            ));
        }
    }

    fn check_client(&self, found: &mut Vec<String>) {
        if self.retry.is_some() && self.hedge.is_some() {
            found.push(
                "`retry` and `hedge` are both set, so their attempts multiply: keep one".into(),
            );
        }
        let own_limit = self.attempt_timeout().or(limit(self.client.total_timeout));
        if self.breaker.is_some() && own_limit.is_none() {
            found.push(
                "a hung server never opens the circuit of `breaker`: set `timeout.timeout`".into(),
            );
        }
        for (target, route) in self.client.routes.iter().flatten() {
            let route_limit = limit(route.attempt_timeout).or(limit(route.total_timeout));
            if matches!(route.breaker, Some(Some(_))) && route_limit.or(own_limit).is_none() {
                let table = format!("client.routes.{}", target.escape_debug());
                found.push(format!(
                    "a hung server never opens the circuit of `{table}`: set its `attempt_timeout`"
                ));
            }
        }
        if let (Some(delay), Some(attempt)) =
            (self.hedge.as_ref().and_then(|it| it.delay), self.attempt_timeout())
            && delay >= attempt
        {
            found.push(format!(
                "`hedge.delay` ({delay:?}) is not below `timeout.timeout` ({attempt:?}), so attempts \
                 never overlap: lower it"
            ));
        }
    }
}

/// A timeout that is set, and not to zero.
fn limit(timeout: Option<Duration>) -> Option<Duration> {
    timeout.filter(|timeout| !timeout.is_zero())
}
