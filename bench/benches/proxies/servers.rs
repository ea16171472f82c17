//! The contenders. Each has one thread, limits each id's rate, and refuses one blocked id.

use std::net::TcpStream;

use saip_tests::agent::ROGUE;
use saip_tests::edge::Setup;
use saip_tests::namespace::SERVER;
use saip_tests::process::{Process, in_repository, system, wait_until};
use saip_tests::site::PORT;

use crate::stage::{ORIGIN, Stage};

const CURRENT_NGINX: &str = "target/nginx-1.31.1/sbin/nginx";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Server {
    Edge(Hooks),
    /// Another build of saip-edge, as it is by default.
    Baseline,
    HaProxy,
    /// Debian's.
    Nginx,
    CurrentNginx,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Hooks {
    None,
    SocketFilter,
    Xdp,
}

/// As it is by default.
pub const EDGE: Server = Server::Edge(Hooks::SocketFilter);
pub const EDGE_WITH_XDP: Server = Server::Edge(Hooks::Xdp);
pub const HAPROXY: Server = Server::HaProxy;

pub struct Running {
    pub process: Process,
    pub setup: Setup,
}

impl Server {
    pub fn name(self) -> &'static str {
        match self {
            Self::Edge(Hooks::SocketFilter) => "saip-edge",
            Self::Edge(Hooks::Xdp) => "saip-edge, XDP",
            Self::Edge(Hooks::None) => "saip-edge, kernel off",
            Self::Baseline => "saip-edge, baseline",
            Self::HaProxy => "HAProxy",
            Self::Nginx => "nginx",
            Self::CurrentNginx => "nginx 1.31",
        }
    }

    pub fn is_edge(self) -> bool {
        matches!(self, Self::Edge(_) | Self::Baseline)
    }

    /// Each run gets a new one, so that the same signatures are fresh to it.
    pub fn start(self, stage: &Stage) -> Running {
        self.start_with(stage, "")
    }

    /// `more` are further settings for saip-edge. Rules among them replace the usual ones.
    pub fn start_with(self, stage: &Stage, more: &str) -> Running {
        self.start_on(stage, PORT, more)
    }

    /// Only saip-edge can take another port than the usual one.
    pub fn start_on(self, stage: &Stage, port: u16, more: &str) -> Running {
        self.launch(stage, port, more, &if self == HAPROXY { haproxy() } else { nginx() })
    }

    /// `peer_config` is the whole configuration of HAProxy or nginx.
    pub fn launch(self, stage: &Stage, port: u16, more: &str, peer_config: &str) -> Running {
        self.launch_under("", stage, port, more, peer_config)
    }

    /// `wrapper` is the command that runs the server, if any.
    pub fn launch_under(self, wrapper: &str, stage: &Stage, port: u16, more: &str, peer_config: &str) -> Running {
        let kernel = match self {
            EDGE | Self::Baseline => "kernel.mode = 'require'",
            EDGE_WITH_XDP => "kernel.mode = 'require'\nkernel.interfaces = ['eth0']",
            _ => "kernel.mode = 'off'",
        };
        let settings = format!(
            "workers = 1
             backend = '{}'
             listen.address = '{SERVER}:{port}'
             {kernel}
             dns.servers = ['{}']
             rule = [
                 {{ subject = '{ROGUE}', action = 'block' }},
                 {{ subject = '*.*.*', action = 'throttle', rate = '1000000/s', per = 'instance' }},
             ]",
            std::env::var("BACKEND").unwrap_or("auto".into()),
            stage.dns.authority
        );
        let has_rules = more.contains("[[rule]]") || more.contains("rule = ");
        let settings = settings.split_once("rule = ").filter(|_| has_rules).map_or(&*settings, |(rest, _)| rest);
        let setup = Setup::new(&format!("http://{ORIGIN}"), &format!("{settings}\n{more}"));
        if self == Self::Baseline {
            let program = std::env::var_os("BASELINE").expect("set BASELINE to the absolute path of another saip-edge");
            std::fs::copy(program, setup.path("saip-edge")).expect("BASELINE cannot be read");
        }
        let mut command = match self {
            Self::Edge(_) | Self::Baseline => setup.daemon(),
            Self::HaProxy => system("haproxy", "-db -f peer.conf"),
            Self::Nginx => system("nginx", "-c peer.conf -p ."),
            Self::CurrentNginx => system(in_repository(CURRENT_NGINX).to_str().unwrap(), "-c peer.conf -p . -e stderr"),
        };
        if let Some((program, arguments)) = wrapper.split_once(' ') {
            let server = std::mem::replace(&mut command, system(program, arguments));
            command.arg(server.get_program()).args(server.get_args());
        }
        std::fs::write(setup.path("peer.conf"), format!("{}\n", peer_config.trim_end())).unwrap();
        // conda-forge's nginx makes its temporary folders in there.
        std::fs::create_dir_all(setup.path("var/tmp/nginx")).unwrap();
        // HAProxy looks for a certificate's key under this name.
        std::fs::copy(setup.path("tls.key"), setup.path("tls.crt.key")).unwrap();
        let process = stage.on_server(|| Process::start(command.current_dir(setup.folder.path())));
        wait_until("the server to listen", || TcpStream::connect((SERVER, port)).is_ok());
        Running { process, setup }
    }
}

fn haproxy() -> String {
    format!(
        r#"global
            nbthread 1
            maxconn 8000
        listen front
            mode http
            bind {SERVER}:{PORT}
            timeout connect 5s
            timeout client 60s
            timeout server 60s
            option forwardfor
            http-reuse always
            stick-table type string len 128 size 1m expire 10s store http_req_rate(1s)
            http-request set-var(txn.id) 'req.fhdr(saip),field(2,\")'
            http-request deny deny_status 403 if {{ var(txn.id) -m str {ROGUE} }}
            http-request track-sc0 var(txn.id)
            http-request deny deny_status 429 if {{ sc_http_req_rate(0) gt 1000000 }}
            server origin {ORIGIN}
        "#
    )
}

fn nginx() -> String {
    format!(
        r#"daemon off; master_process off; pid nginx.pid; error_log stderr; worker_rlimit_nofile 16384;
        events {{ worker_connections 8000; }}
        http {{
            access_log off; keepalive_requests 100000000;
            map $http_saip $agent {{ '~\bid="([^"]+)"' $1; }}
            limit_req_zone $agent zone=agents:32m rate=1000000r/s;
            upstream origin {{ server {ORIGIN}; keepalive 1024; keepalive_requests 100000000; }}
            server {{
                listen {SERVER}:{PORT} backlog=4096;
                if ($agent = {ROGUE}) {{ return 403 blocked; }}
                location / {{
                    limit_req zone=agents burst=1000000 nodelay;
                    proxy_http_version 1.1;
                    proxy_set_header Connection "";
                    proxy_set_header X-Forwarded-For $remote_addr;
                    proxy_pass http://origin;
                }}
            }}
        }}"#
    )
}
