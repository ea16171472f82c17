//! nginx, Node and Python, each set up to answer with the host and path that it has read.

use std::net::{SocketAddr, TcpStream};
use std::path::Path;

use saip_tests::client::Client;
use saip_tests::process::{Process, free_address, in_repository, system, wait_until};

use super::grammar::Case;

pub struct Origin {
    pub name: &'static str,
    pub address: SocketAddr,
    _process: Process,
}

/// What one parser in an origin has made of a request. What it does not read is empty.
pub struct Reading {
    pub parser: String,
    pub host: String,
    pub path: String,
}

impl Origin {
    pub fn nginx(folder: &Path) -> Self {
        let address = free_address();
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path {kind};"))
            .concat();
        let config = format!(
            r#"daemon off; master_process off; pid pid; error_log stderr; events {{}}
            http {{
                access_log off; {temporary}
                server {{ listen {address}; return 200 "nginx\n$host\n$uri"; }}
            }}"#
        );
        std::fs::write(folder.join("nginx.conf"), config).unwrap();
        let process = Process::start(system("nginx", "-e stderr -c nginx.conf -p").arg(folder));
        wait_until("nginx to listen", || TcpStream::connect(address).is_ok());
        Self { name: "nginx", address, _process: process }
    }

    /// Runs a script of `tests/peers`.
    pub fn script(program: &'static str, script: &str) -> Self {
        let process = Process::start(system(program, "").arg(in_repository("tests/peers").join(script)));
        Self { name: program, address: process.logged("listening on ").parse().unwrap(), _process: process }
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
