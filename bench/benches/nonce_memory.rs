//! The memory that a live nonce costs the daemon, beside a plain hash map of the same nonces.
//!
//! The daemon loads ten million nonces from a journal, by the code that also takes a request's.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{BufWriter, Write};

use saip_tests::agent::now;
use saip_tests::edge::Setup;
use saip_tests::origin;

const NONCES: u64 = 10_000_000;

fn main() {
    let (idle, _) = daemon_memory(0);
    let (full, peak) = daemon_memory(NONCES);
    let each = |bytes: usize| bytes as f64 / NONCES as f64;
    let (ours, theirs) = (each(full - idle), each(hash_map_memory()));
    println!("resident bytes for each of {NONCES} live nonces");
    println!(
        "saip-edge                 {ours:5.1} ({:.1} at its peak; {} MiB when empty)",
        each(peak - idle),
        idle >> 20
    );
    println!("HashMap<u64, (u32, u32)>  {theirs:5.1}");
    println!("ratio                     {:5.2}", ours / theirs);
}

/// The daemon's resident memory, now and at its peak.
fn daemon_memory(nonces: u64) -> (usize, usize) {
    let setup = Setup::new(&origin::echo(), "kernel.mode = 'off'");
    fs::create_dir_all(setup.path("state/nonces")).unwrap();
    let head = format!(r#"{{"version":1,"secret":{:?},"forgotten_up_to":0,"open_in_boot":null}}"#, [7; 16]);
    fs::write(setup.path("state/nonces/journal.json"), head).unwrap();
    let mut journal = BufWriter::new(File::create(setup.path("state/nonces/0.nonces")).unwrap());
    let ts = u128::from(now());
    for number in 0..nonces {
        let owner = u128::from(0x1_0000 + number % 1000);
        journal.write_all(&(u128::from(fingerprint(number)) | ts << 64 | owner << 96).to_le_bytes()).unwrap();
    }
    journal.flush().unwrap();

    let edge = setup.start();
    assert_eq!(edge.count("/nonces"), nonces);
    (edge.process.memory("VmRSS"), edge.process.memory("VmHWM"))
}

fn hash_map_memory() -> usize {
    let resident = || {
        let pages = fs::read_to_string("/proc/self/statm").unwrap();
        pages.split(' ').nth(1).unwrap().parse::<usize>().unwrap() * rustix::param::page_size()
    };
    let before = resident();
    let map: HashMap<u64, (u32, u32)> = (0..NONCES).map(|number| (fingerprint(number), (0, 0))).collect();
    let after = resident();
    assert_eq!(map.len() as u64, NONCES);
    after - before
}

/// Different for each number, and evenly spread.
fn fingerprint(number: u64) -> u64 {
    let mixed = (number + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed ^ mixed >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93)
}
