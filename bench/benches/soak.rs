//! Ten minutes of mixed flood from 65,536 addresses, and from one more that an honest agent shares.
//!
//! `SOAK_SECONDS` sets another length.

use std::collections::VecDeque;
use std::io::{Read, Write};
use std::net::{IpAddr, Ipv4Addr, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU64, Ordering::Relaxed};
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use saip_tests::agent::{GOOD, ROGUE, forged, signed, signed_with};
use saip_tests::client::Client;
use saip_tests::dns::{Dns, Signing};
use saip_tests::namespace::{CLIENT, Wire};
use saip_tests::process::PATIENCE;
use saip_tests::site::Site;

const SAMPLES: u32 = 10;
/// Fewer than the flood holds open, so that connections have to make way all the time.
const CONNECTIONS: usize = 4096;
const SOURCES: &str = "10.0.0.0/8";
/// An honest agent keeps a connection from it, and a blocked one opens new ones.
const SHARED: Ipv4Addr = Ipv4Addr::new(10, 1, 0, 1);
/// An honest agent opens new connections from it.
const UNSHARED: Ipv4Addr = Ipv4Addr::new(10, 2, 0, 1);
/// How long the flood waits for a connection, which may never come.
const FLOOD_PATIENCE: Duration = Duration::from_millis(5);

struct Flood {
    site: Site,
    is_over: AtomicBool,
    sources: AtomicU16,
    honest: AtomicU64,
    honest_failures: AtomicU64,
}

fn main() {
    let seconds = std::env::var("SOAK_SECONDS").map_or(600, |text| text.parse().unwrap());
    let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    rustix::process::setrlimit(
        rustix::process::Resource::Nofile,
        rustix::process::Rlimit { current: limit.maximum, ..limit },
    )
    .unwrap();
    let wire = Wire::default();
    wire.client.ip(&format!("route add local {SOURCES} dev lo"));
    wire.server.ip(&format!("route add {SOURCES} via {CLIENT}"));
    let dns = wire.server.run(|| Dns::start(&[("vendor.example", Signing::Nsec3, "")]));
    let settings = format!(
        "{}kernel.interfaces = ['eth0']\nkernel.new_connections = '200/s'\nlimits.connections = {CONNECTIONS}",
        dns.settings(dns.resolver, "validate")
    );
    let site = Site::on(wire, &settings);
    site.edge.command(&format!("block {ROGUE}"));

    let flood = &Flood { site, is_over: false.into(), sources: 0.into(), honest: 0.into(), honest_failures: 0.into() };
    let mut kept = Client::over(flood.connect(SHARED, PATIENCE).unwrap(), false);
    assert_eq!(kept.ask(signed(GOOD)).status, 200);
    scope(|scope| {
        scope.spawn(|| flood.hold_open(Some(SHARED), 500, 500, &signed(ROGUE)));
        scope.spawn(|| flood.hold_open(None, 2000, 2000, &signed(ROGUE)));
        scope.spawn(|| flood.hold_open(None, 4000, 1000, ""));
        scope.spawn(|| flood.hold_open(None, 2000, 500, "GET / HTTP/1.1\r\nX-Slow: "));
        scope.spawn(|| flood.ask_without_pause(|_| forged(GOOD)));
        scope.spawn(|| flood.ask_without_pause(|number| signed_with(3, &format!("vendor.example.made-up.n{number}"))));
        scope.spawn(|| flood.be_honest(SHARED, Some(kept)));
        scope.spawn(|| flood.be_honest(UNSHARED, None));

        println!(
            "second  resident MiB  open files  kernel sockets  dropped  forgeries  made-up ids  honest  honest failed"
        );
        for sample in 1..=SAMPLES {
            sleep(Duration::from_secs(seconds) / SAMPLES);
            flood.report(seconds * u64::from(sample) / u64::from(SAMPLES));
        }
        flood.is_over.store(true, Relaxed);
    });
    assert_eq!(flood.honest_failures.load(Relaxed), 0);
}

impl Flood {
    /// Opens connections at a rate, and keeps the latest.
    fn hold_open(&self, source: Option<Ipv4Addr>, most: usize, per_second: u32, sent: &str) {
        let (mut held, mut due) = (VecDeque::new(), Instant::now());
        while !self.is_over.load(Relaxed) {
            due += Duration::from_secs(1) / per_second;
            sleep(due.saturating_duration_since(Instant::now()));
            let Ok(mut socket) = self.connect(source.unwrap_or_else(|| self.next_source()), FLOOD_PATIENCE) else {
                continue;
            };
            if socket.write_all(sent.as_bytes()).is_ok() {
                held.push_back(socket);
            }
            held.drain(..held.len().saturating_sub(most));
        }
    }

    /// Keeps 64 connections busy.
    fn ask_without_pause(&self, request: impl Fn(u64) -> String) {
        let (mut sockets, mut number) = (Vec::new(), 0);
        while !self.is_over.load(Relaxed) {
            sockets.extend((sockets.len()..64).filter_map(|_| self.connect(self.next_source(), PATIENCE).ok()));
            sockets.retain_mut(|socket| {
                number += 1;
                socket.write_all(request(number).as_bytes()).is_ok()
            });
            sockets.retain_mut(|socket| socket.read(&mut [0; 2048]).is_ok_and(|len| len > 0));
        }
    }

    /// Up to a hundred requests a second, none of which is sent again.
    fn be_honest(&self, source: Ipv4Addr, mut kept: Option<Client>) {
        let keeps_connection = kept.is_some();
        while !self.is_over.load(Relaxed) {
            let client = kept
                .take()
                .map_or_else(|| self.connect(source, PATIENCE).map(|socket| Client::over(socket, false)), Ok);
            match client.and_then(|mut client| Ok((client.try_ask(signed(GOOD))?.verdict(), client))) {
                Ok((verdict, client)) if verdict == "200 pass" => kept = Some(client).filter(|_| keeps_connection),
                failure => {
                    eprintln!("an honest request from {source} failed: {:?}", failure.map(|(verdict, _)| verdict));
                    self.honest_failures.fetch_add(1, Relaxed);
                }
            }
            self.honest.fetch_add(1, Relaxed);
            sleep(Duration::from_millis(10));
        }
    }

    fn next_source(&self) -> Ipv4Addr {
        let [low, high] = self.sources.fetch_add(1, Relaxed).to_le_bytes();
        Ipv4Addr::new(10, 0, low, high)
    }

    /// It closes with a reset, so that the client does not run out of ports.
    fn connect(&self, source: Ipv4Addr, patience: Duration) -> std::io::Result<TcpStream> {
        let socket = saip_tests::client::connect(Some(IpAddr::V4(source)), self.site.edge.address, patience)?;
        socket2::SockRef::from(&socket).set_linger(Some(Duration::ZERO)).map(|()| socket)
    }

    fn report(&self, second: u64) {
        let (edge, status) = (&self.site.edge, self.site.edge.status());
        let count = |result: &str| status["requests"][result].as_u64().unwrap();
        let sockets = self
            .site
            .wire
            .server
            .run(|| std::fs::read_to_string("/proc/thread-self/net/tcp6").unwrap().lines().count() - 1);
        println!(
            "{second:6}{:14.1}{:12}{sockets:16}{:9}{:11}{:13}{:8}{:15}",
            edge.process.memory("VmRSS") as f64 / f64::from(1 << 20),
            edge.process.open_files(),
            self.site.dropped().iter().sum::<u64>(),
            count("sig_invalid"),
            count("key_unknown") + count("temperror"),
            self.honest.load(Relaxed),
            self.honest_failures.load(Relaxed),
        );
    }
}
