//! Works out what a request is about, which picks its bucket.

use saip_proto::registry::{Action, Envelope, Request};

use crate::database::{Database, Queries};
use crate::directory::Instance;
use crate::rates::Topic;

/// No request of an edge is longer.
pub const EDGE_REQUEST_LEN: usize = 2048;

pub fn of_get(database: &Database, path: &str) -> Topic {
    match path.split_once('/').unwrap_or((path, "")) {
        ("feed" | "log" | "votes", _) => Topic::Following,
        ("keys", id) => of_instance(database, id, false),
        _ => Topic::Other,
    }
}

/// The signature is not checked, since a sender can only choose among its own buckets.
pub fn of_post(database: &Database, body: &[u8]) -> Topic {
    let request = serde_json::from_slice(body).and_then(|it: Envelope| serde_json::from_str::<Request>(&it.payload));
    match request.map(|request| request.action) {
        Ok(Action::Seed { id, .. }) => of_instance(database, &id, false),
        Ok(Action::Violation { id, .. } | Action::Anomaly { id, .. }) => of_instance(database, &id, true),
        _ => Topic::Other,
    }
}

fn of_instance(database: &Database, id: &str, is_report: bool) -> Topic {
    let topic = database.read(|database| {
        let Instance { id, vendor } = Instance::named(database, id)?;
        Ok(match is_report {
            true if database.has("SELECT 1 FROM vendors WHERE domain = ?", [&vendor])? => Topic::Report(vendor),
            false if database.has("SELECT 1 FROM instances WHERE id = ?", [id])? => Topic::Keys(vendor),
            _ => Topic::Other,
        })
    });
    topic.unwrap_or(Topic::Other)
}
