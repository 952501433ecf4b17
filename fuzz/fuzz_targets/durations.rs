//! Any text as a duration in a config, and the layers and warnings that come of it.

#![no_main]

use serde_json::json;
use tower_deadline::config::Config;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let file = json!({
        "receiver": { "min_timeout": text, "timeout": text },
        "retry": { "initial_interval": text, "max_interval": text, "max_elapsed": text },
        "timeout": { "timeout": text, "reserve": text },
    });
    match serde_json::from_value::<Config>(file) {
        Ok(config) => drop((config.warnings(), config.server(), config.http_client())),
        Err(refusal) => assert!(refusal.to_string().starts_with("`receiver.timeout` is ")),
    }
});
