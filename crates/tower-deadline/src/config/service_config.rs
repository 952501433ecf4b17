//! gRPC's service config, as a source of policies.

use std::{sync::Arc, time::Duration};

use super::{
    call_policy::{CallPolicy, Target},
    duration::{duration, min_timeout},
    read::{self, number},
    value::{Field, Refusal, Value},
    warning::Warning,
};
use crate::{hedge::HedgeLayer, policy::budget::Budget, retry::RetryLayer};

/// gRFC A6 has a client treat any more as this many.
const MAX_ATTEMPTS: u32 = 5;

/// A [gRPC service config](https://github.com/grpc/grpc/blob/master/doc/service_config.md), for
/// [`ClientStack::service_config`](super::ClientStack::service_config). Read it from JSON with serde.
///
/// A method's `timeout` is for the whole call, and applies in place of the client's timeout. A method
/// that is named with no `retryPolicy` or `hedgingPolicy` gets one attempt. Published files are not all
/// strictly valid, so what can be assumed or ignored is a [warning](Self::warnings).
#[derive(Clone, Debug, Default)]
pub struct ServiceConfig {
    methods: Vec<(Target, Method)>,
    /// `maxTokens` and `tokenRatio`.
    throttling: Option<(f64, f64)>,
    warnings: Vec<Warning>,
}

#[derive(Clone, Debug)]
struct Method {
    timeout: Option<Duration>,
    repeats: Option<Repeats>,
}

#[derive(Clone, Debug)]
struct Repeats {
    attempts: u32,
    codes: Vec<u8>,
    waits: Waits,
}

#[derive(Clone, Copy, Debug)]
enum Waits {
    Backoff { initial: Duration, max: Duration, multiplier: f64 },
    HedgingDelay(Duration),
}

deserialize!(ServiceConfig, "");

impl ServiceConfig {
    /// What was assumed or ignored. Print it at start-up.
    pub fn warnings(&self) -> Vec<Warning> {
        self.warnings.clone()
    }

    pub(super) fn throttle(&self) -> Option<Arc<Budget>> {
        self.throttling.map(|(tokens, ratio)| Arc::new(Budget::throttle(tokens, ratio)))
    }

    pub(super) fn policies(&self) -> impl Iterator<Item = (Target, CallPolicy)> {
        self.methods.iter().map(|(target, Method { timeout, repeats })| {
            let policy = CallPolicy {
                total_timeout: *timeout,
                attempt_timeout: timeout.map(|_| Duration::ZERO),
                ..CallPolicy::new()
            };
            let Some(Repeats { attempts, codes, waits }) = repeats else {
                return (target.clone(), policy.retry(RetryLayer::for_codes(&[]).max_attempts(1)));
            };
            let policy = match *waits {
                Waits::Backoff { initial, max, multiplier } => policy.retry(
                    RetryLayer::for_codes(codes)
                        .max_attempts(*attempts)
                        .initial_interval(initial)
                        .max_interval(max)
                        .multiplier(multiplier)
                        .max_elapsed(Duration::ZERO),
                ),
                Waits::HedgingDelay(delay) => {
                    policy.hedge(HedgeLayer::for_codes(codes).max_attempts(*attempts).delay(delay))
                }
            };
            (target.clone(), policy)
        })
    }

    fn read(field: &Field<'_>) -> Result<Self, Refusal> {
        let mut config = Self::default();
        let [methods, throttling] = config.object(field, ["methodConfig", "retryThrottling"])?;
        if methods.is_none() {
            config.warn("there is no `methodConfig`, so no method has a policy".to_owned());
        }
        for entry in items(&methods)? {
            config.read_method(&entry)?;
        }
        if let Some(field) = throttling {
            let [tokens, ratio] = config.object(&field, ["maxTokens", "tokenRatio"])?;
            let positive = number(0.001..=1000.0, "from 0.001 to 1000");
            config.throttling = tokens
                .as_ref()
                .map(&positive)
                .transpose()?
                .zip(ratio.as_ref().map(&positive).transpose()?);
            if config.throttling.is_none() {
                config.warn(format!(
                    "`{}` is ignored: it needs `maxTokens` and `tokenRatio`",
                    field.path
                ));
            }
        }
        Ok(config)
    }

    fn read_method(&mut self, entry: &Field<'_>) -> Result<(), Refusal> {
        let [names, timeout, retry, hedging] =
            self.object(entry, ["name", "timeout", "retryPolicy", "hedgingPolicy"])?;
        let limit = |field| min_timeout(field).map(Option::unwrap_or_default);
        let (at, timeout) = (&entry.path, timeout.as_ref().map(limit).transpose()?);
        if timeout == Some(Duration::ZERO) {
            self.warn(format!("`{at}.timeout` is zero or less, which is taken as no limit"));
        }
        if retry.is_some() && hedging.is_some() {
            self.warn(format!(
                "`{at}.hedgingPolicy` is ignored, since there is a `retryPolicy` too"
            ));
        }
        let repeats = match (retry, hedging) {
            (Some(retry), _) => self.read_retry(&retry)?,
            (None, Some(hedging)) => Some(self.read_hedging(&hedging)?),
            (None, None) => None,
        };
        let names = items(&names)?;
        if names.is_empty() {
            self.warn(format!("`{at}` is ignored, since it has no `name`"));
        }
        for name in names {
            match self.read_name(&name)? {
                Some(target) if self.methods.iter().any(|(known, _)| *known == target) => {
                    self.warn(format!(
                        "`{}` is ignored, since that name has a policy already",
                        name.path
                    ));
                }
                Some(target) => {
                    self.methods.push((target, Method { timeout, repeats: repeats.clone() }))
                }
                None => self
                    .warn(format!("`{}` is ignored, since no call can have that name", name.path)),
            }
        }
        Ok(())
    }

    fn read_name(&mut self, name: &Field<'_>) -> Result<Option<Target>, Refusal> {
        let [service, method] = self.object(name, ["service", "method"])?.map(|part| {
            let Some(part) = part else { return Ok("") };
            let Value::Text(text) = part.value else {
                return Err(part.refuse("write a name, in quotes"));
            };
            if text.trim() != text {
                self.warn(format!("the spaces around `{}` are ignored", part.path));
            }
            Ok(text.trim())
        });
        let (service, method) = (service?, method?);
        let is_valid = (method.is_empty() || !service.is_empty())
            && ![service, method].iter().any(|it| it.contains(['/', '{']));
        Ok(Target::parse(&format!("/{service}/{method}")).ok().filter(|_| is_valid))
    }

    fn read_retry(&mut self, policy: &Field<'_>) -> Result<Option<Repeats>, Refusal> {
        let keys = [
            "maxAttempts",
            "initialBackoff",
            "maxBackoff",
            "backoffMultiplier",
            "retryableStatusCodes",
        ];
        let [attempts, initial, max, multiplier, codes] = self.object(policy, keys)?;
        let codes = self.read_codes(&codes)?;
        if codes.is_empty() {
            self.warn(format!(
                "`{}` has no `retryableStatusCodes`, so nothing is retried",
                policy.path
            ));
            return Ok(None);
        }
        let initial =
            self.or_assume(policy, keys[1], initial, duration, Duration::from_millis(100))?;
        let max =
            self.or_assume(policy, keys[2], max, duration, initial.max(Duration::from_secs(5)))?;
        let multiplier =
            self.or_assume(policy, keys[3], multiplier, number(0.0..=f64::MAX, "such as 2"), 2.0)?;
        if multiplier < 1.0 {
            self.warn(format!(
                "`{}.backoffMultiplier` is below 1, which is taken as 1",
                policy.path
            ));
        }
        let waits = Waits::Backoff { initial, max, multiplier: multiplier.max(1.0) };
        Ok(Some(Repeats { attempts: self.read_attempts(policy, attempts)?, codes, waits }))
    }

    fn read_hedging(&mut self, policy: &Field<'_>) -> Result<Repeats, Refusal> {
        let [attempts, delay, codes] =
            self.object(policy, ["maxAttempts", "hedgingDelay", "nonFatalStatusCodes"])?;
        let waits =
            Waits::HedgingDelay(delay.as_ref().map(duration).transpose()?.unwrap_or_default());
        Ok(Repeats {
            attempts: self.read_attempts(policy, attempts)?,
            codes: self.read_codes(&codes)?,
            waits,
        })
    }

    fn read_attempts(
        &mut self,
        policy: &Field<'_>,
        field: Option<Field<'_>>,
    ) -> Result<u32, Refusal> {
        let given = self.or_assume(policy, "maxAttempts", field, read::count, MAX_ATTEMPTS)?;
        let attempts = given.clamp(1, MAX_ATTEMPTS);
        if attempts != given {
            self.warn(format!(
                "`{}.maxAttempts` is {given}, which is taken as {attempts}",
                policy.path
            ));
        }
        Ok(attempts)
    }

    fn read_codes(&mut self, list: &Option<Field<'_>>) -> Result<Vec<u8>, Refusal> {
        let code = |item: Field<'_>| {
            let warning = |_: &_| {
                self.warn(format!(
                    "`{}` is ignored, since {} is no error code",
                    item.path, item.value
                ))
            };
            read::grpc_code(&item).inspect_err(warning).ok()
        };
        Ok(items(list)?.into_iter().filter_map(code).collect())
    }

    fn or_assume<T: std::fmt::Debug>(
        &mut self,
        parent: &Field<'_>,
        key: &str,
        field: Option<Field<'_>>,
        read: impl Fn(&Field<'_>) -> Result<T, Refusal>,
        assumed: T,
    ) -> Result<T, Refusal> {
        field.as_ref().map(read).unwrap_or_else(|| {
            self.warn(format!("`{}.{key}` is missing, and is taken as {assumed:?}", parent.path));
            Ok(assumed)
        })
    }

    /// The values of `keys`. Protobuf's JSON also allows a key in snake case, and null for none.
    fn object<'a, const N: usize>(
        &mut self,
        field: &Field<'a>,
        keys: [&str; N],
    ) -> Result<[Option<Field<'a>>; N], Refusal> {
        let mut found = [const { None }; N];
        for (key, value) in
            field.entries()?.iter().filter(|(_, value)| !matches!(value, Value::Nothing))
        {
            let (child, plain) = (field.child(key, value), key.replace('_', ""));
            match keys
                .iter()
                .position(|known| known.eq_ignore_ascii_case(&plain))
                .map(|at| &mut found[at])
            {
                Some(Some(_)) => return Err(format!("`{}` is set twice: keep one", child.path)),
                Some(slot) => *slot = Some(child),
                None => self.warn(format!("`{}` is not supported, and is ignored", child.path)),
            }
        }
        Ok(found)
    }

    fn warn(&mut self, text: String) {
        self.warnings.push(Warning(text));
    }
}

fn items<'a>(list: &Option<Field<'a>>) -> Result<Vec<Field<'a>>, Refusal> {
    let Some(list) = list else { return Ok(Vec::new()) };
    let Value::List(values) = list.value else {
        return Err(list.refuse("write a list, in square brackets"));
    };
    Ok(values
        .iter()
        .enumerate()
        .map(|(at, value)| Field::new(format!("{}[{at}]", list.path), value))
        .collect())
}
