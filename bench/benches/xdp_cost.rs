//! The XDP program's time for one packet, beside the processor time of nginx refusing by id.
//!
//! The program is that of a running edge. A drop is final for its connection, and TCP's copies take a
//! shorter path. So each request is run once, as the first of its connection. The kernel's clock costs
//! a good part of one such run, so that cost is measured too, and taken off.

use std::net::TcpStream;
use std::time::Duration;

use aya::maps::{HashMap, Map, MapData};
use saip_common::maps::{Flow, FlowKey};
use saip_tests::agent::{GOOD, ROGUE, Signing, anonymous};
use saip_tests::client::Client;
use saip_tests::namespace::SERVER;
use saip_tests::packet::{Program, Segment};
use saip_tests::process::{Process, system, wait_until};
use saip_tests::site::Site;

const ROUNDS: u16 = 9;
const FLOWS: u16 = 1000;
const BLOCKED_IDS: usize = 1000;
const NGINX_PORT: u16 = 8081;

fn main() {
    let others: String =
        (1..BLOCKED_IDS).map(|number| format!("{{ subject = '{ROGUE}{number}', action = 'block' }},")).collect();
    let site = Site::start(&format!(
        "kernel.interfaces = ['eth0']\nrule = [{others} {{ subject = '{ROGUE}', action = 'block' }}]"
    ));
    let (program, nginx) = (Program::of(&site), start_nginx(&site));
    let request =
        |id| Signing { target: "/api/v1/data?page=2", ..Signing::by(id) }.request_with("User-Agent: crawler/1.0\r\n");
    let (blocked, allowed) = (request(ROGUE), request(GOOD));
    let mut foreign = Segment::syn("198.51.100.9", 1).then(&blocked);
    foreign.destination.set_port(22);
    let foreign = foreign.frame();

    let round = |round: u16| {
        let nanoseconds = |time: Duration| time.as_nanos() as f64;
        let not_ours = nanoseconds(program.run(&foreign, 5_000_000).1);
        let clock = mean((0..FLOWS).map(|_| nanoseconds(program.run(&foreign, 1).1))) - not_ours;
        // The same connection is put back to its start each time.
        let warm = |port, request: &str, is_dropped| {
            let syn = Segment::syn("198.51.100.9", port);
            syn.send();
            site.edge.ask(anonymous());
            let (frame, mut rewind) = (syn.then(request).frame(), rewinder(&site, port));
            let runs = (0..FLOWS).map(|_| (rewind(), program.run(&frame, 1)).1);
            mean(runs.filter(|run| run.0 == is_dropped).map(|run| nanoseconds(run.1))) - clock
        };
        let cold = || {
            let syns: Vec<_> =
                (0..FLOWS).map(|flow| Segment::syn("198.51.100.9", 10_000 + round * FLOWS + flow)).collect();
            syns.iter().for_each(Segment::send);
            site.edge.ask(anonymous());
            let frames: Vec<_> = syns.iter().map(|syn| syn.then(&blocked).frame()).collect();
            mean(frames.iter().map(|frame| program.run(frame, 1)).filter(|run| run.0).map(|run| nanoseconds(run.1)))
                - clock
        };
        [
            nginx_time(&nginx, &blocked),
            warm(100 + round, &blocked, true),
            cold(),
            warm(200 + round, &allowed, false),
            not_ours,
            clock,
        ]
    };
    let rounds: Vec<_> = (0..ROUNDS).map(round).collect();

    println!("nanoseconds for a frame of {} bytes: median (least to most) of {ROUNDS} rounds", foreign.len());
    let sorted = |column: usize| {
        let mut values: Vec<_> = rounds.iter().map(|round| round[column]).collect();
        values.sort_by(f64::total_cmp);
        [values[values.len() / 2], values[0], values[values.len() - 1]]
    };
    let names = [
        "nginx, 403 by id, kept alive",
        "XDP, a blocked request",
        "  with its connection uncached",
        "XDP, an allowed request",
        "XDP, not our packet",
        "the clock, taken off",
    ];
    for (column, name) in names.iter().enumerate() {
        let [median, least, most] = sorted(column);
        println!("{name:32}{median:7.0} ({least:.0} to {most:.0})   1/{:.0} of nginx", sorted(0)[0] / median);
    }
}

/// Gives a function that puts the kernel's record of the connection from this port back as it is now.
fn rewinder(site: &Site, port: u16) -> impl FnMut() + use<> {
    let map = Map::LruHashMap(MapData::from_id(site.map("FLOWS")["id"].as_u64().unwrap() as u32).unwrap());
    let mut flows = HashMap::<_, FlowKey, Flow>::try_from(map).unwrap();
    let (key, flow) = flows.iter().flatten().find(|(key, _)| key.remote_port == port).unwrap();
    move || flows.insert(key, flow, 0).unwrap()
}

fn start_nginx(site: &Site) -> Process {
    let ids: String = (1..BLOCKED_IDS).map(|number| format!("{ROGUE}{number} 1;")).collect();
    let config = format!(
        r#"daemon off; master_process off; pid nginx.pid; error_log stderr; events {{}}
        http {{
            access_log off; keepalive_requests 100000000; map_hash_bucket_size 256;
            map $http_saip $agent {{ '~\bid="([^"]+)"' $1; }}
            map $agent $is_blocked {{ {ids} {ROGUE} 1; }}
            server {{ listen {NGINX_PORT}; if ($is_blocked) {{ return 403 blocked; }} return 200; }}
        }}"#
    );
    let setup = &site.edge.setup;
    std::fs::write(setup.path("nginx.conf"), config).unwrap();
    let nginx = site.wire.server.run(|| Process::start(system("nginx", "-c nginx.conf -p").arg(setup.folder.path())));
    wait_until("nginx to listen", || TcpStream::connect((SERVER, NGINX_PORT)).is_ok());
    nginx
}

/// With 64 requests waiting at a time, so that nginx seldom sleeps.
fn nginx_time(nginx: &Process, request: &str) -> f64 {
    const BATCHES: usize = 1000;
    let mut clients: Vec<_> = (0..64).map(|_| Client::new(format!("{SERVER}:{NGINX_PORT}").parse().unwrap())).collect();
    let before = nginx.processor_time();
    for _ in 0..BATCHES {
        clients.iter_mut().for_each(|client| client.write(request).unwrap());
        clients.iter_mut().for_each(|client| assert_eq!(client.reply().unwrap().status, 403));
    }
    (nginx.processor_time() - before).as_nanos() as f64 / (BATCHES * clients.len()) as f64
}

/// Without the slowest hundredth, which are the runs that an interrupt has hit.
fn mean(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    assert!(values.len() > usize::from(FLOWS) * 9 / 10, "the program gave the wrong verdict");
    values.sort_by(f64::total_cmp);
    values.truncate(values.len() * 99 / 100);
    values.iter().sum::<f64>() / values.len() as f64
}
