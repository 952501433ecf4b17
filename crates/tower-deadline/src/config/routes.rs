//! The `[client]` table.

use std::time::Duration;

use super::{
    Config,
    call_policy::{CallPolicy, Target},
    client::{BreakerConfig, HedgeConfig, RetryConfig},
    client_stack::Presets,
    duration::duration,
    read::{priority, switchable},
    server::QueueConfig,
    value::{Field, Refusal},
};
use crate::deadline::priority::Priority;

section! {
    /// The settings of a [`ClientStack`](super::ClientStack) as a whole. `routes` has a table for each
    /// path or destination, with the keys of a [`CallPolicy`].
    pub(super) struct ClientConfig {
        total_timeout: Duration = duration,
        queue: Option<QueueConfig> = switchable(QueueConfig::read),
        routes: Vec<(String, CallConfig)> = routes,
    }
}

section! {
    pub(super) struct CallConfig {
        total_timeout: Duration = duration,
        attempt_timeout: Duration = duration,
        retry: Option<RetryConfig> = switchable(RetryConfig::read),
        hedge: Option<HedgeConfig> = switchable(HedgeConfig::read),
        breaker: Option<BreakerConfig> = switchable(BreakerConfig::read),
        priority: Priority = priority,
    }
    check CallConfig::check;
}

fn routes(field: &Field<'_>) -> Result<Vec<(String, CallConfig)>, Refusal> {
    let route = |(target, value): &(String, _)| {
        let route = field.child(target, value);
        Target::parse(target)
            .map_err(|fix| format!("`{}` is not a path or a destination: {fix}", route.path))?;
        Ok((target.clone(), CallConfig::read(&route)?))
    };
    field.entries()?.iter().map(route).collect()
}

impl CallConfig {
    fn check(&self, table: &Field<'_>) -> Result<(), Refusal> {
        match (&self.retry, &self.hedge, &table.path) {
            (Some(Some(_)), Some(Some(_)), table) => {
                Err(format!("`{table}.retry` and `{table}.hedge` are both set: keep one"))
            }
            _ => Ok(()),
        }
    }

    /// Its tables take the keys that they leave out from those of `client`.
    pub(super) fn policy(&self, client: &Config, presets: &Presets) -> CallPolicy {
        let retry =
            |it: &RetryConfig| (presets.retry)(&it.or(&client.retry.clone().unwrap_or_default()));
        let breaker = |it: &BreakerConfig| {
            let base = BreakerConfig {
                unready_when_open: None,
                ..client.breaker.clone().unwrap_or_default()
            };
            (presets.breaker)(&it.or(&base))
        };
        let hedge = |it: &HedgeConfig| {
            let mut base =
                HedgeConfig { only_paths: None, ..client.hedge.clone().unwrap_or_default() };
            base.delay.take_if(|_| it.percentile.is_some());
            base.percentile.take_if(|_| it.delay.is_some());
            it.or(&base).preset(presets.hedge.clone())
        };
        let mut policy = CallPolicy {
            total_timeout: self.total_timeout,
            attempt_timeout: self.attempt_timeout,
            priority: self.priority,
            retry: self.retry.as_ref().map(|it| it.as_ref().map(retry)),
            hedge: self.hedge.as_ref().map(|it| it.as_ref().map(hedge)),
            breaker: self.breaker.as_ref().map(|it| it.as_ref().map(breaker)),
        };
        // Asking for one turns the client's other off, and a call that is not retried is not hedged.
        if policy.retry.is_some() {
            policy.hedge.get_or_insert(None);
        } else if let Some(Some(_)) = policy.hedge {
            policy.retry = Some(None);
        }
        policy
    }
}
