//! How the parts of the benchmark repeat a run: how often, for how long, and on what traffic.

use std::time::{Duration, Instant};

use saip_bench::load::Load;

use crate::stage::KEYS;

/// Enough for every key to earn its largest table, and to get it: one batch makes only a few.
pub const WARMING_EACH: usize = 800;
pub const WARMING: usize = WARMING_EACH * KEYS;
pub const RUN: Duration = Duration::from_secs(1);
/// More than any server gets through in a run.
pub const STOCK: usize = 150_000;
const SHELF_LIFE: Duration = Duration::from_mins(2);

pub fn rounds() -> usize {
    std::env::var("ROUNDS").map_or(5, |count| count.parse().unwrap())
}

/// `ROW` picks the rows whose names hold one of its texts, which `|` divides.
pub fn is_wanted(row: &str) -> bool {
    std::env::var("ROW").unwrap_or_default().split('|').any(|text| row.contains(text))
}

/// Runs the rounds on signed traffic, and signs that anew before it leaves the edge's time window.
pub fn in_rounds<S, T>(count: usize, sign: impl Fn() -> S, round: impl Fn(&S) -> T) -> Vec<T> {
    let mut stock = (Instant::now(), sign());
    let run = |_| {
        if stock.0.elapsed() > SHELF_LIFE {
            stock = (Instant::now(), sign());
        }
        round(&stock.1)
    };
    (0..count).map(run).collect()
}

/// For a run that must send all its requests.
pub fn to_the_end() -> Load {
    Load { duration: Duration::from_mins(4), ..closed_loop() }
}

pub fn closed_loop() -> Load {
    Load { connections: 128, duration: RUN, timeout: Duration::from_secs(10), ..Load::default() }
}
