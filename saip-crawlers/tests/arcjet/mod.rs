//! The real `User-Agent` strings of arcjet/well-known-bots, each with the name that the catalogue should give it.

pub mod exceptions;
pub mod names;

use serde::Deserialize;

use exceptions::EXCEPTIONS;
use names::NAMES;

const FILE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../shared/crawlers/arcjet-well-known-bots.json");

#[derive(Deserialize)]
pub struct Bot {
    pub id: String,
    pub instances: Instances,
}

#[derive(Deserialize)]
pub struct Instances {
    /// The strings that this bot sends.
    pub accepted: Vec<String>,
    /// Strings that look like its own, but are another's.
    pub rejected: Vec<String>,
}

pub fn bots() -> Vec<Bot> {
    let text = std::fs::read(FILE).unwrap_or_else(|error| panic!("this test needs ../shared: {FILE}: {error}"));
    serde_json::from_slice(&text).unwrap()
}

impl Bot {
    pub fn our_name(&self) -> Option<&'static str> {
        NAMES.iter().find(|(id, _)| *id == self.id).map(|(_, name)| *name)
    }

    pub fn our_name_for(&self, user_agent: &str) -> Option<&'static str> {
        let exception = EXCEPTIONS.iter().find(|exception| exception.covers(&self.id, user_agent));
        exception.map_or(self.our_name(), |exception| exception.name)
    }
}
