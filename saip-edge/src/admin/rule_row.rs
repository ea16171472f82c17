//! How a live rule is written in the fleet's table.
//!
//! A rule's row is named `rule`, its kind, and its network, its selector or its three fields, with spaces between them.

use saip_policy::{ActionSpec, Mode, Target, Verb};
use saip_proto::Subject;
use serde::{Deserialize, Serialize};

/// This is a stored format.
#[derive(PartialEq, Serialize, Deserialize)]
pub struct RuleRow {
    #[serde(flatten)]
    pub spec: ActionSpec,
    pub expires_ms: Option<u64>,
}

pub fn row_name(target: &Target, verb: Verb, mode: Mode) -> String {
    match target {
        Target::Subject(pattern) => {
            let Subject { vendor, kind: type_, instance } = pattern.fields();
            format!("rule {} {vendor} {type_} {instance}", kind(verb, mode))
        }
        Target::Network(network) => format!("rule {} {network}", kind(verb, mode)),
        Target::Selector(selector) => format!("rule {} {}", kind(verb, mode), selector.stored()),
    }
}

pub fn kind(verb: Verb, mode: Mode) -> String {
    format!("{verb:?}{}", if mode.is_enforced() { "" } else { "-observed" }).to_lowercase()
}
