//! How long a daemon takes to start, to reload and to join a fleet with 200,000 rules or keys, beside 20,000.

#[expect(dead_code, reason = "it has no plot")]
mod figures;

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;
use std::time::Instant;

use figures::{spread, text};
use rustix::process::{Pid, Signal, kill_process};
use saip_tests::agent::key;
use saip_tests::edge::Setup;
use saip_tests::origin;
use saip_tests::process::{run, system};
use saip_tests::redis::Redis;

const SIZES: [usize; 2] = [20_000, 200_000];
const ROUNDS: usize = 5;

#[derive(Clone, Copy, Debug)]
enum Entries {
    Rules,
    RulesOnOneInstanceName,
    RulesWithWarnings,
    RulesOnNetworks,
    Keys,
    KeysOfOneInstanceName,
    StoredRevocations,
    RulesOfAFleet,
}

fn main() {
    use Entries::*;
    println!("{:36}{:24}{:24}ratio", "milliseconds with", SIZES[0].to_string(), SIZES[1].to_string());
    for entries in [
        Rules,
        RulesOnOneInstanceName,
        RulesWithWarnings,
        RulesOnNetworks,
        Keys,
        KeysOfOneInstanceName,
        StoredRevocations,
        RulesOfAFleet,
    ] {
        let prepared = SIZES.map(|size| prepare(entries, size));
        let rounds = [(); ROUNDS].map(|()| {
            prepared.each_ref().map(|(setup, store)| {
                store.iter().for_each(|_| std::fs::remove_dir_all(setup.path("state")).unwrap());
                start_and_reload(setup)
            })
        });
        for (step, name) in ["start", "reload"].into_iter().enumerate() {
            let [few, many] = [0, 1].map(|size| text(spread(rounds.iter().map(|round| round[size][step]))));
            let ratio = text(spread(rounds.iter().map(|round| round[1][step] / round[0][step])));
            println!("{:36}{few:24}{many:24}{ratio}", format!("{entries:?}, {name}"));
        }
    }
}

fn prepare(entries: Entries, size: usize) -> (Setup, Option<Redis>) {
    let store = matches!(entries, Entries::RulesOfAFleet).then(|| Redis::start(""));
    let fleet = store.as_ref().map(Redis::setting).unwrap_or_default();
    let setup = Setup::new(&origin::echo(), &format!("state_dir = 'state'\nkernel.mode = 'off'\n{fleet}"));
    // This makes the database, and waits out the first seconds of a new store.
    start_and_reload(&setup);
    let (mut file, public) = (File::options().append(true).open(setup.path("edge.toml")).unwrap(), key(2).public_key());
    let mut write =
        |entry: &dyn Fn(usize) -> String| file.write_all(String::from_iter((0..size).map(entry)).as_bytes()).unwrap();
    let rule = |subject: String| format!("[[rule]]\nsubject = '{subject}'\naction = 'block'\n");
    let pin = |subject: String| format!("[[key]]\nsubject = '{subject}'\npublic = '{public}'\n");
    match entries {
        Entries::Rules => write(&|number| rule(format!("vendor.example.crawler.n{number}"))),
        Entries::RulesOnOneInstanceName => write(&|number| rule(format!("vendor.example.t{number}.x"))),
        Entries::RulesWithWarnings => write(&|number| rule(format!("vendor.crawler.n{number}"))),
        Entries::RulesOnNetworks => {
            write(&|number| rule(std::net::Ipv4Addr::from((10 << 24) + 2 * number as u32).to_string()))
        }
        Entries::Keys => write(&|number| pin(format!("vendor.example.crawler.n{number}"))),
        Entries::KeysOfOneInstanceName => write(&|number| pin(format!("vendor.example.t{number}.x"))),
        Entries::StoredRevocations => {
            let insert = r#"INSERT INTO rules WITH RECURSIVE numbers(n) AS (VALUES (1) UNION ALL SELECT n + 1 FROM numbers WHERE n < ?)
                SELECT n, 'vendor.example', 'crawler', 'n' || n, '{"action":"revoke"}', NULL FROM numbers"#;
            let database = rusqlite::Connection::open(setup.path("state/state.db")).unwrap();
            assert_eq!(database.execute(insert, [size as u32]), Ok(size));
        }
        Entries::RulesOfAFleet => {
            let fill = r#"for n = 1, ARGV[1] do redis.call('HSET', 'saip:{table}:rows', 'rule revoke vendor.example crawler n' .. n,
                '{"version":1,"keep_until_ms":null,"action":"revoke","expires_ms":null}') end"#;
            let port = store.as_ref().unwrap().address.port();
            run(system("redis-cli", &format!("-p {port} EVAL")).args([fill, "0", &size.to_string()])).unwrap();
        }
    }
    (setup, store)
}

/// In milliseconds, until the daemon says that it listens, and then that it has reloaded.
fn start_and_reload(setup: &Setup) -> [f64; 2] {
    let started = Instant::now();
    let mut daemon = setup.daemon().stderr(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(daemon.stderr.take().unwrap()).lines();
    let mut time_until = |words: &str, since: Instant| {
        assert!(lines.any(|line| line.unwrap().contains(words)), "the daemon has ended");
        since.elapsed().as_secs_f64() * 1000.0
    };
    let start = time_until("listening on", started);
    kill_process(Pid::from_child(&daemon), Signal::HUP).unwrap();
    let reload = time_until("reloaded the configuration", Instant::now());
    daemon.kill().and_then(|()| daemon.wait()).unwrap();
    [start, reload]
}
