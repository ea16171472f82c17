//! Sends a signed action to a registry.

use anyhow::Result;
use saip_agent::Agent;
use saip_net::registry::Registry;
use saip_proto::registry::Action;
use serde_json::Value;

use crate::output::say;

/// Prints the answer.
pub async fn send(registry: &Registry, signer: &Agent, action: Action) -> Result<()> {
    match registry.post(action, |request| Ok(signer.envelope(request)?)).await? {
        Value::Array(rows) => rows.iter().try_for_each(say),
        answer => say(answer["done"].as_str().unwrap_or_default()),
    }
}
