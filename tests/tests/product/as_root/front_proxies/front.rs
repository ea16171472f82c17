//! One proxy on its shipped file, with TLS turned on, and the edge and the site behind it.

use std::io;
use std::net::TcpStream;
use std::time::Duration;

use saip_tests::agent::anonymous;
use saip_tests::client::{Client, Reply, connect};
use saip_tests::directory::FETCHING;
use saip_tests::dns::{Dns, Meddling, Relay, Signing};
use saip_tests::edge::{Edge, Setup};
use saip_tests::issuer::Issuer;
use saip_tests::namespace::Namespace;
use saip_tests::process::{PATIENCE, Process, free_address, in_repository, system, wait_until};
use saip_tests::vendor::{Vendor, ZONE};

use super::site;
use crate::dns::txt;

const RULES: &str = "path = [{ path = '/admin/*', class = 3 }, { path = '/priv%E9/*', class = 3 }, { host = 'closed.example', class = 3 }, { path = '/attested', class = 2 }]\n";
const NGINX_MAIN: &str = "daemon off; master_process off; user root; pid pid; error_log stderr; events {}
    http {
        access_log off; client_body_temp_path body; proxy_temp_path proxy;
        fastcgi_temp_path proxy; scgi_temp_path proxy; uwsgi_temp_path proxy;
        include nginx.conf;
    }";
const NGINX_OWN: &str = "client_max_body_size 4m;
    location /denied { deny all; }
    location /direct { client_max_body_size 8m; proxy_pass http://127.0.0.1:3000; }";
const ENVOY_TLS: &str = "
          transport_socket:
            name: tls
            typed_config:
              '@type': type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext
              common_tls_context:
                alpn_protocols: [h2, http/1.1]
                tls_certificates: [{ certificate_chain: { filename: tls.crt }, private_key: { filename: tls.key } }]";

#[derive(Clone, Copy, PartialEq)]
pub enum Proxy {
    Caddy,
    Envoy,
    Haproxy,
    Nginx,
    Traefik,
}

pub struct Front {
    pub proxy: Proxy,
    pub edge: Edge,
    /// Its file `key` is an ApertoID agent's.
    pub vendor: Vendor,
    /// The edge's way to DNS.
    pub relay: Relay,
    pub issuer: Issuer,
    _dns: Dns,
    _process: Process,
}

impl Proxy {
    fn file(self) -> &'static str {
        match self {
            Self::Caddy => "Caddyfile",
            Self::Envoy => "envoy.yaml",
            Self::Haproxy => "haproxy.cfg",
            Self::Nginx => "nginx.conf",
            Self::Traefik => "traefik-dynamic.yaml",
        }
    }

    fn arguments(self) -> &'static str {
        match self {
            Self::Caddy => "run",
            Self::Envoy => "-c envoy.yaml --concurrency 1 --disable-hot-restart",
            Self::Haproxy => "-db -f haproxy.cfg",
            Self::Nginx => "-c main.conf -p . -e stderr",
            Self::Traefik => {
                "--providers.file.filename=traefik-dynamic.yaml --global.checkNewVersion=false
                 --entryPoints.web.address=:8080 --entryPoints.web.http.tls=true --entryPoints.web.http.sanitizePath=false"
            }
        }
    }

    /// Texts of the shipped files, each with what an operator adds after it.
    fn additions(self) -> &'static [(&'static str, &'static str)] {
        match self {
            Self::Caddy => &[(":8080 {", "\ntls tls.crt tls.key")],
            Self::Envoy => &[("http.router.v3.Router", ENVOY_TLS)],
            Self::Haproxy => &[("proxy_protocol = true", "\ntls = { certificate = 'tls.crt', key = 'tls.key' }")],
            Self::Nginx => &[
                ("listen 8080", " ssl http2; ssl_certificate tls.crt; ssl_certificate_key tls.key"),
                ("auth_request /.saip;", NGINX_OWN),
            ],
            Self::Traefik => &[
                (
                    "stops that.",
                    "\ntls: { stores: { default: { defaultCertificate: { certFile: tls.crt, keyFile: tls.key } } } }",
                ),
                // With `trustForwardHeader`, the edge gets the scheme that the site does.
                (
                    "\n  routers:",
                    "\n    socket: { rule: Path(`/socket`), priority: 999, middlewares: [trusting], service: site }",
                ),
                (
                    "\n  middlewares:",
                    "\n    trusting: { forwardAuth: { address: 'http://127.0.0.1:8082', trustForwardHeader: true, authResponseHeaders: [SAIP-Result] } }",
                ),
            ],
        }
    }
}

impl Front {
    /// Moves this thread into a new namespace.
    pub fn start(proxy: Proxy, program: &str) -> Self {
        Namespace::default().enter();
        site::start();
        let vendor = Vendor::default();
        let records = vendor.saip("keygen --protocol apertoid --id vendor.example.apertoid.helper --out key");
        let dns =
            Dns::start(&[(ZONE, Signing::Unsigned, &records), ("slow.example", Signing::Unsigned, &txt("_saip", 2))]);
        let relay = Relay::start(free_address(), dns.authority, Meddling::Delay(Duration::from_millis(300)));
        let issuer = Issuer::default();
        let setup = Setup::new("", &(dns.settings(relay.address, "off") + FETCHING + RULES + &issuer.setting()));
        let shipped = |name| {
            let text = std::fs::read_to_string(in_repository("deploy/proxies").join(name)).unwrap();
            proxy.additions().iter().fold(text, |text, (after, added)| text.replace(after, &format!("{after}{added}")))
        };
        let mut config: toml::Table = std::fs::read_to_string(setup.path("edge.toml")).unwrap().parse().unwrap();
        config.extend(shipped("edge.toml").parse::<toml::Table>().unwrap());
        let file = proxy.file();
        for (name, text) in [("edge.toml", config.to_string()), (file, shipped(file)), ("main.conf", NGINX_MAIN.into())]
        {
            std::fs::write(setup.path(name), text).unwrap();
        }
        let edge = setup.start();
        let folder = edge.setup.folder.path();
        let process = Process::start(system(program, proxy.arguments()).current_dir(folder).env("HOME", folder));
        let front = Self { proxy, edge, vendor, relay, issuer, _dns: dns, _process: process };
        let is_serving = || Client::over(front.connect()?, true).try_ask(anonymous()).map(|reply| reply.status == 200);
        wait_until("the proxy", || is_serving().unwrap_or(false));
        front
    }

    /// From 127.0.0.7.
    pub fn connect(&self) -> io::Result<TcpStream> {
        connect(Some([127, 0, 0, 7].into()), ([127, 0, 0, 1], 8080).into(), PATIENCE)
    }

    /// One request on a connection of its own.
    #[track_caller]
    pub fn ask(&self, request: impl AsRef<[u8]>) -> Reply {
        Client::over(self.connect().unwrap(), true).ask(request)
    }
}
