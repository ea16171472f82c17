//! The contenders as they would face the internet: over TLS, and with limits on each address.

use saip_bench::target::Target;
use saip_tests::agent::ROGUE;
use saip_tests::edge::TLS;
use saip_tests::namespace::SERVER;
use saip_tests::site::PORT;
use saip_tests::tls;

use crate::servers::{HAPROXY, Running, Server};
use crate::stage::{ORIGIN, Stage};

/// What one address may have in a second.
const REQUESTS: u32 = 100;
const NEW_CONNECTIONS: u32 = 200;
/// After so many refusals in ten seconds, HAProxy stops answering an address.
const REFUSALS: u32 = 500;
/// Each may need two files, of which a process can have 20,000 on some machines.
const CONNECTIONS: u32 = 9800;

pub fn start(server: Server, stage: &Stage) -> Running {
    server.launch(stage, PORT, &edge(), &if server == HAPROXY { haproxy() } else { nginx() })
}

pub fn target(stage: &Stage) -> Target {
    Target { tls: Some((tls::client("http/1.1"), tls::name())), ..stage.target.clone() }
}

fn edge() -> String {
    format!(
        "{TLS}kernel.shut_out = true
         kernel.new_connections = '{NEW_CONNECTIONS}/s'
         classes.anonymous = '{REQUESTS}/s'"
    )
}

fn haproxy() -> String {
    format!(
        r#"global
            nbthread 1
            maxconn {CONNECTIONS}
        listen front
            mode http
            bind {SERVER}:{PORT} ssl crt tls.crt alpn h2,http/1.1
            timeout connect 5s
            timeout client 60s
            timeout server 60s
            option forwardfor
            http-reuse always
            stick-table type ip size 1m expire 30s store conn_rate(1s),http_req_rate(1s),http_err_rate(10s)
            tcp-request connection track-sc0 src
            tcp-request connection reject if {{ sc_conn_rate(0) gt {NEW_CONNECTIONS} }}
            tcp-request connection reject if {{ sc_http_err_rate(0) gt {REFUSALS} }}
            http-request reject if {{ sc_http_err_rate(0) gt {REFUSALS} }}
            http-request deny deny_status 403 if {{ 'req.fhdr(saip),field(2,\")' -m str {ROGUE} }}
            http-request deny deny_status 429 if {{ sc_http_req_rate(0) gt {REQUESTS} }}
            server origin {ORIGIN}"#
    )
}

fn nginx() -> String {
    format!(
        r#"daemon off; master_process off; pid nginx.pid; error_log stderr crit;
        events {{ worker_connections {}; }}
        http {{
            access_log off; keepalive_requests 100000000;
            map $http_saip $agent {{ '~\bid="([^"]+)"' $1; }}
            limit_req_zone $binary_remote_addr zone=requests:32m rate={REQUESTS}r/s;
            limit_conn_zone $binary_remote_addr zone=connections:32m;
            limit_req_status 429; limit_conn_status 429;
            upstream origin {{ server {ORIGIN}; keepalive 1024; keepalive_requests 100000000; }}
            server {{
                listen {SERVER}:{PORT} ssl http2 backlog=4096;
                ssl_certificate tls.crt; ssl_certificate_key tls.key; ssl_protocols TLSv1.2 TLSv1.3;
                if ($agent = {ROGUE}) {{ return 403 blocked; }}
                location / {{
                    limit_req zone=requests burst={REQUESTS} nodelay;
                    limit_conn connections {REQUESTS};
                    proxy_http_version 1.1;
                    proxy_set_header Connection "";
                    proxy_set_header X-Forwarded-For $remote_addr;
                    proxy_pass http://origin;
                }}
            }}
        }}"#,
        2 * CONNECTIONS
    )
}
