//! A registry's lookups and memory with a million instances, beside one with a thousand.

#[expect(dead_code, reason = "it has no plot")]
mod figures;

use std::time::{Duration, Instant};

use figures::{spread, text};
use saip_tests::agent::{get, key};
use saip_tests::client::Client;
use saip_tests::registry::{Registrant, Registry};
use saip_tests::vendor::ZONE;
use serde_json::json;

const SIZES: [usize; 2] = [1000, 1_000_000];
const ROUNDS: usize = 11;
const ROUND: Duration = Duration::from_secs(3);
/// Requests that are sent at once on the one connection.
const DEPTH: usize = 16;

fn main() {
    let acme = Registrant::default();
    let registries = SIZES.map(|size| fill(&acme, size));
    let rounds = [(); ROUNDS].map(|()| [0, 1].map(|place| lookups(&registries[place], SIZES[place])));
    println!("{:12}{:30}{:24}Most resident MiB", "Instances", "Lookups a busy second", "Against the first");
    for (place, registry) in registries.iter().enumerate() {
        let rate = text(spread(rounds.iter().map(|round| round[place])));
        let ratio = text(spread(rounds.iter().map(|round| round[place] / round[0])));
        let memory = registry.process.as_ref().unwrap().memory("VmHWM") >> 20;
        println!("{:<12}{rate:30}{ratio:24}{memory}", SIZES[place]);
    }
}

fn id(number: usize) -> String {
    format!("{ZONE}.crawler.n{number}")
}

fn fill(acme: &Registrant, size: usize) -> Registry {
    let (registry, keys) = (acme.registry("--unlimited 127.0.0.0/8", ""), [1, 2, 3].map(|seed| key(seed).public_key()));
    let lines: Vec<_> =
        (0..size).map(|number| json!({ "id": id(number), "key": keys[number % 3] }).to_string()).collect();
    std::fs::write(acme.vendor.path("lines"), lines.join("\n")).unwrap();
    let start = Instant::now();
    acme.at(&registry, "enrol lines").unwrap();
    let bytes = registry.path("data/registry.db").metadata().unwrap().len();
    println!("enrolled {size} in {:.1?}, in {} MiB on disk", start.elapsed(), bytes >> 20);
    registry
}

/// Of random instances, for each second of the registry's processor time.
fn lookups(registry: &Registry, size: usize) -> f64 {
    let (process, mut client) = (registry.process.as_ref().unwrap(), Client::new(registry.address));
    let (start, before, mut count) = (Instant::now(), process.processor_time(), 0);
    while start.elapsed() < ROUND {
        client
            .write([(); DEPTH].map(|()| get(&format!("/keys/{}", id(fastrand::usize(..size))), "")).concat())
            .unwrap();
        for _ in 0..DEPTH {
            assert!(String::from_utf8(client.reply().unwrap().body).unwrap().contains(r#"keys\":[{"#));
        }
        count += DEPTH;
    }
    count as f64 / (process.processor_time() - before).as_secs_f64()
}
