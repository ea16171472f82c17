//! The kinds of traffic on which the servers are compared, and how each server is set up for them.

use saip_bench::load::Load;
use saip_bench::target::Target;
use saip_bench::traffic::{Kind, Traffic};
use saip_tests::edge::TLS;
use saip_tests::namespace::{CLIENT, SERVER};
use saip_tests::tls;

use crate::crawlers::BROWSERS;
use crate::rounds::{WARMING_EACH, is_wanted, to_the_end};
use crate::servers::{HAPROXY, Server};
use crate::stage::{DIRECTORY, KEYS, ORIGIN, Stage};

pub const FLEET: usize = 10_000;
const HOST: &str = "localhost";
/// With `Host` and `User-Agent` they make five.
const USUAL_HEADERS: [&str; 3] = [
    "Accept: text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8",
    "Accept-Encoding: gzip, deflate, br",
    "Accept-Language: en-US,en;q=0.5",
];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Transport {
    Tls,
    Http2,
    Plaintext,
    NewConnections,
    /// The server is asked about each request, and passes nothing on.
    ForwardAuth,
}

#[derive(Clone, Copy)]
pub struct Workload {
    pub name: &'static str,
    transport: Transport,
    kind: Kind,
    /// Each has a key of its own.
    identities: usize,
}

pub const TLS_FLEET: Workload = Workload::new("TLS, HTTP/1.1, 10,000 identities", Transport::Tls, Kind::Honest, FLEET);
pub const PLAINTEXT_FEW: Workload = Workload::new("Plaintext, 64 identities", Transport::Plaintext, Kind::Honest, KEYS);
const ALL: [Workload; 11] = [
    TLS_FLEET,
    Workload::new("TLS, HTTP/2, 10,000 identities", Transport::Http2, Kind::Honest, FLEET),
    Workload::new("TLS, HTTP/2, Web Bot Auth, 4 keys", Transport::Http2, Kind::WebBotAuth, 4),
    Workload::new("TLS, HTTP/1.1, anonymous", Transport::Tls, Kind::Anonymous, 1),
    Workload::new("TLS, HTTP/2, anonymous", Transport::Http2, Kind::Anonymous, 1),
    Workload::new("TLS, HTTP/1.1, rcert, 10,000 identities", Transport::Tls, Kind::Rcert, FLEET),
    Workload::new("Plaintext, 10,000 identities", Transport::Plaintext, Kind::Honest, FLEET),
    PLAINTEXT_FEW,
    Workload::new("Plaintext, anonymous, a new connection each", Transport::NewConnections, Kind::Anonymous, 1),
    Workload::new("Forward-auth, anonymous", Transport::ForwardAuth, Kind::Anonymous, 1),
    Workload::new("Forward-auth, 10,000 identities", Transport::ForwardAuth, Kind::Honest, FLEET),
];

pub fn wanted(among: Option<&[Workload]>) -> Vec<Workload> {
    among.unwrap_or(&ALL).iter().copied().filter(|workload| is_wanted(workload.name)).collect()
}

impl Workload {
    const fn new(name: &'static str, transport: Transport, kind: Kind, identities: usize) -> Self {
        Self { name, transport, kind, identities }
    }

    /// How many requests it takes for every key to be looked up, and to earn the table that it will keep.
    pub fn warming(self) -> usize {
        self.identities * if self.identities == FLEET { 9 } else { WARMING_EACH }
    }

    pub fn load(self) -> Load {
        let (connections, pipeline) = if self.transport == Transport::Http2 { (16, 8) } else { (128, 1) };
        Load { connections, pipeline, ..to_the_end() }
    }

    pub fn target(self, stage: &Stage, port: u16) -> Target {
        let mut target = Target { host: HOST.into(), user_agent: BROWSERS[0].into(), ..stage.target.clone() };
        target.address.set_port(port);
        target.headers.extend(USUAL_HEADERS.map(String::from));
        target.tls = self.is_tls().then(|| (tls::client("http/1.1"), tls::name()));
        match self.transport {
            Transport::Http2 => return target.with_http2(),
            Transport::NewConnections => target.headers.push("Connection: close".into()),
            Transport::ForwardAuth => target.headers.extend(
                [("Method", "GET"), ("Uri", &target.path), ("Host", HOST), ("Proto", "https"), ("For", "203.0.113.9")]
                    .map(|(name, value)| format!("X-Forwarded-{name}: {value}")),
            ),
            Transport::Tls | Transport::Plaintext => {}
        }
        target
    }

    pub fn sign(self, stage: &Stage, count: usize) -> Traffic {
        stage.sign_for(&self.target(stage, 0), self.kind, self.identities, count)
    }

    /// Further settings for saip-edge, or the whole configuration of a peer. None has a rule or a limit.
    pub fn settings(self, stage: &Stage, server: Server, port: u16) -> String {
        match server {
            HAPROXY => self.haproxy(port),
            Server::CurrentNginx => self.nginx(port),
            _ => self.edge(stage),
        }
    }

    fn is_tls(self) -> bool {
        matches!(self.transport, Transport::Tls | Transport::Http2)
    }

    fn edge(self, stage: &Stage) -> String {
        let mut settings = format!("rule = []\n{}", if self.is_tls() { TLS } else { "" });
        if self.transport == Transport::ForwardAuth {
            settings += &format!("listen.role = 'auth'\nlisten.upstream = ''\nlisten.trusted_proxies = ['{CLIENT}']\n");
        }
        let vendor = DIRECTORY.trim_start_matches("https://");
        for (number, identity) in stage.identities[..self.identities].iter().enumerate() {
            if self.kind == Kind::WebBotAuth {
                let key = identity.key.public_key();
                settings += &format!("[[key]]\nsubject = '{vendor}.crawler.n{number}'\npublic = '{key}'\n");
            }
        }
        settings
    }

    fn haproxy(self, port: u16) -> String {
        let tls = if self.is_tls() { "ssl crt tls.crt alpn h2,http/1.1" } else { "" };
        let answer = match self.transport {
            Transport::ForwardAuth => "http-request return status 200".into(),
            _ => format!("option forwardfor\nhttp-reuse always\nserver origin {ORIGIN}"),
        };
        format!(
            "global
                nbthread 1
                maxconn 8000
            listen front
                mode http
                bind {SERVER}:{port} {tls}
                timeout connect 5s
                timeout client 60s
                timeout server 60s
                {answer}"
        )
    }

    fn nginx(self, port: u16) -> String {
        let (ssl, http2) = if self.is_tls() { ("ssl", "on") } else { ("", "off") };
        let answer = match self.transport {
            Transport::ForwardAuth => "return 200;",
            _ => {
                r#"proxy_http_version 1.1;
                   proxy_set_header Connection "";
                   proxy_set_header X-Forwarded-For $remote_addr;
                   proxy_pass http://origin;"#
            }
        };
        format!(
            "daemon off; user root; master_process off; pid nginx.pid; error_log stderr;
            events {{ worker_connections 8000; }}
            http {{
                access_log off; keepalive_requests 100000000;
                upstream origin {{ server {ORIGIN}; keepalive 1024; keepalive_requests 100000000; }}
                server {{
                    listen {SERVER}:{port} {ssl} backlog=4096;
                    http2 {http2}; ssl_certificate tls.crt; ssl_certificate_key tls.key;
                    location / {{ {answer} }}
                }}
            }}"
        )
    }
}
