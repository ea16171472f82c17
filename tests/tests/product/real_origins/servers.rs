//! nginx, Node and Python, each set up to answer with the host and path that it has read.

use std::net::SocketAddr;

use saip_tests::client::Client;
use saip_tests::nginx::Nginx;
use saip_tests::process::{Process, in_repository, system};

use super::grammar::Case;

pub struct Origin {
    pub name: &'static str,
    pub address: SocketAddr,
    _server: Box<dyn Send + Sync>,
}

/// What one parser in an origin has made of a request. What it does not read is empty.
pub struct Reading {
    pub parser: String,
    pub host: String,
    pub path: String,
}

impl Origin {
    pub fn nginx() -> Self {
        let nginx = Nginx::start("", r#"return 200 "nginx\n$host\n$uri";"#);
        Self { name: "nginx", address: nginx.address, _server: Box::new(nginx) }
    }

    /// Runs a script of `tests/peers`.
    pub fn script(program: &'static str, script: &str) -> Self {
        let process = Process::start(system(program, "").arg(in_repository("tests/peers").join(script)));
        Self { name: program, address: process.logged("listening on ").parse().unwrap(), _server: Box::new(process) }
    }
}

/// Sends each case to an origin or to the edge before it. Gives the readings, which are none if it was refused.
pub fn readings(address: SocketAddr, cases: &[Case]) -> Vec<Vec<Reading>> {
    let mut client = Client::new(address);
    let ask = |case: &Case| {
        let reply = client.try_ask(case.request()).unwrap_or_else(|error| panic!("no answer to {case:?}: {error}"));
        assert!(reply.status < 500, "{case:?} got {} {}", reply.status, reply.detail());
        // A server that cannot parse a request may close without saying so.
        if reply.status == 400 || reply.header("connection").eq_ignore_ascii_case("close") {
            client = Client::new(address);
        }
        if reply.status == 200 { parse(&reply.body) } else { Vec::new() }
    };
    cases.iter().map(ask).collect()
}

/// The scripts answer with a JSON list of such triples. nginx cannot escape a string, so it writes one on three lines.
fn parse(body: &[u8]) -> Vec<Reading> {
    let text = String::from_utf8_lossy(body);
    let triples: Vec<[String; 3]> = match text.strip_prefix("nginx\n").and_then(|rest| rest.split_once('\n')) {
        Some((host, path)) => vec![["nginx", host, path].map(String::from)],
        None => serde_json::from_str(&text).unwrap(),
    };
    triples.into_iter().map(|[parser, host, path]| Reading { parser, host, path }).collect()
}
