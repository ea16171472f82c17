//! This build against another one, which `BASELINE` names, to show what a change costs.
//!
//! `SETTINGS` may hold lines of configuration for this build alone.

use std::process::Stdio;

use saip_bench::load::Load;
use saip_bench::target::Target;
use saip_bench::traffic::{Kind, Traffic};
use saip_tests::edge::TLS;
use saip_tests::process::system;

use crate::crawlers::{BROWSERS, traffic};
use crate::figures::{pin_to, spread};
use crate::paired;
use crate::rounds::{STOCK, WARMING, closed_loop, in_rounds, rounds, to_the_end};
use crate::servers::{EDGE, Server};
use crate::stage::{KEYS, Stage};

const H2LOAD_REQUESTS: u64 = 30_000;

pub fn run(stage: &Stage) {
    let round = std::cell::Cell::new(0);
    let own = std::env::var("SETTINGS").unwrap_or_default();
    let [own_in_plaintext, own_over_tls] = ["", TLS].map(|shared| format!("{shared}{own}"));
    let in_plaintext = |traffic: &Traffic, repeats| {
        let load = Load { connections: 64, repeats, ..closed_loop() };
        let warm = |targets: &_| {
            _ = stage.measure_together(
                targets,
                &stage.sign(Kind::Honest, KEYS, WARMING),
                Load { connections: 64, ..to_the_end() },
            )
        };
        let sides = [(EDGE, &*own_in_plaintext), (Server::Baseline, "")];
        paired::ratio(stage, sides, round.get(), warm, |targets| stage.measure_together(targets, traffic, load))
    };
    let over_tls = |options| {
        let warm = |targets: &_| _ = h2load(targets, options, H2LOAD_REQUESTS / 10);
        let sides = [(EDGE, &*own_over_tls), (Server::Baseline, TLS)];
        paired::ratio(stage, sides, round.get(), warm, |targets| h2load(targets, options, H2LOAD_REQUESTS))
    };
    let browser = traffic(stage, &BROWSERS);
    let rounds = in_rounds(
        rounds(),
        || stage.sign(Kind::Honest, KEYS, STOCK),
        |signed| {
            round.update(|round| round + 1);
            [in_plaintext(&browser, true), in_plaintext(signed, false), over_tls("--h1 -c 64"), over_tls("-c 8 -m 8")]
        },
    );
    println!("{:30}requests for each second of the daemon's processor time, against the baseline", "");
    for (row, name) in ["a browser, plaintext", "verified, plaintext", "a browser, TLS", "a browser, TLS and HTTP/2"]
        .iter()
        .enumerate()
    {
        let [median, least, most] = spread(rounds.iter().map(|round| round[row]));
        println!("{name:30}{median:.3} ({least:.3} to {most:.3})");
    }
}

/// It fails unless every request is served.
fn h2load(targets: &[Target; 2], options: &str, requests: u64) -> [u64; 2] {
    let load = |target: &Target| {
        pin_to(1);
        let mut command = system("h2load", &format!("{options} -n {requests} https://{}/", target.host));
        let headers = [&format!("User-Agent: {}", BROWSERS[0]), "Accept: text/html", "Accept-Encoding: gzip, br"];
        let output = command.args(headers.iter().flat_map(|line| ["-H", line])).stdin(Stdio::null()).output();
        let report = String::from_utf8(output.expect("h2load is in nghttp2-client").stdout).unwrap();
        assert!(report.contains(&format!("status codes: {requests} 2xx")), "{report}");
        requests
    };
    std::thread::scope(|scope| {
        targets.each_ref().map(|target| scope.spawn(|| load(target))).map(|it| it.join().unwrap())
    })
}
