//! Any text as a gRPC service config, or as the values in one, and the client that comes of it.

#![no_main]

use serde_json::{Value, json};
use tower::Layer;
use tower_deadline::config::{Config, ServiceConfig};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let mut values = text.split('|').map(|it| serde_json::from_str(it).unwrap_or(Value::from(it)));
    let mut next = || values.next();
    let filled = json!({
        "methodConfig": [
            { "name": [{ "service": next(), "method": next() }], "timeout": next(), "retryPolicy": {
                "retryableStatusCodes": [next(), 14], "maxAttempts": next(), "initialBackoff": next(),
                "maxBackoff": next(), "backoffMultiplier": next(),
            } },
            { "name": [{}], "hedgingPolicy": { "maxAttempts": next(), "hedgingDelay": next() } },
        ],
        "retryThrottling": { "maxTokens": next(), "tokenRatio": next() },
    });
    for file in [serde_json::from_str(text), serde_json::from_value::<ServiceConfig>(filled)] {
        match file {
            Ok(file) => drop(Config::default().grpc_client().service_config(&file).layer(())),
            Err(refusal) => assert!(!refusal.to_string().is_empty()),
        }
    }
});
