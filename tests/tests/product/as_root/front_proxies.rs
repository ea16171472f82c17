//! Real proxies with the files of `deploy/proxies`, each in a namespace where their ports are free.

mod bodies;
mod front;
mod heads;
mod site;
mod verdicts;

use saip_tests::agent::get;
use saip_tests::process::in_repository;
use saip_tests::vendor::{post, with_lines};

use self::front::{Front, Proxy};
use crate::assert_holds;

/// Checks what all the proxies have in common.
fn drive(proxy: Proxy, program: &str) -> Front {
    let program = if program.contains('/') { in_repository(program) } else { program.into() };
    let front = Front::start(proxy, program.to_str().unwrap());
    heads::only_the_edge_sets_the_identity_headers(&front);
    heads::an_odd_target_is_served_and_ruled(&front);
    heads::a_head_that_is_refused_keeps_its_status(&front);
    bodies::a_signed_request_with_no_body_passes(&front);
    bodies::a_body_cannot_be_added_to_a_signed_request(&front);
    bodies::a_signed_body_passes_if_the_edge_gets_it(&front);
    bodies::a_signed_body_that_the_proxy_cannot_hold_is_refused(&front);
    bodies::a_body_that_no_signature_covers_is_served(&front);
    verdicts::a_signature_passes_once(&front);
    verdicts::a_challenge_reaches_the_client_and_its_token_passes_once(&front);
    verdicts::each_refusal_keeps_its_status_and_cause(&front);
    front
}

fn drive_nginx(program: &str) {
    let front = drive(Proxy::Nginx, program);
    assert_eq!(front.ask(get("https://closed.example/", "")).verdict(), "403 anonymous");
    assert_eq!(front.ask(get("/denied", "")).status, 403);
    assert_eq!(front.ask(post("/direct", "", &"x".repeat(5 << 20))).verdict(), "200 anonymous");
    assert_holds(&front.ask(get("/", "").replace("site.example", "site!.example")).detail(), "X-Forwarded-Host is not");
}

#[test]
fn nginx() {
    drive_nginx("nginx");
}

#[test]
fn nginx_1_31_1() {
    drive_nginx("target/nginx-1.31.1/sbin/nginx");
}

#[test]
fn caddy() {
    drive(Proxy::Caddy, "caddy");
}

/// It does not copy an empty header over the client's.
#[test]
fn caddy_2_11_1() {
    drive(Proxy::Caddy, "target/caddy-2.11.1/bin/caddy");
}

#[test]
fn caddy_2_11_2() {
    drive(Proxy::Caddy, "target/caddy-2.11.2/bin/caddy");
}

#[test]
fn envoy() {
    heads::raw_bytes_are_served_and_ruled_over_http2(&drive(Proxy::Envoy, "target/peers/bin/envoy"));
}

fn drive_traefik(program: &str) {
    let front = drive(Proxy::Traefik, program);
    let lines = "Connection: Upgrade\r\nUpgrade: websocket\r\n";
    let reply = front.ask(with_lines(&front.vendor.get("/socket", "key"), lines));
    assert_eq!([reply.verdict(), reply.upstream("x-forwarded-proto")], ["200 pass", "wss"]);
}

#[test]
fn traefik() {
    drive_traefik("target/traefik/bin/traefik");
}

#[test]
fn traefik_3_6_9() {
    drive_traefik("target/traefik-3.6.9/bin/traefik");
}

#[test]
fn haproxy() {
    drive(Proxy::Haproxy, "haproxy");
}
