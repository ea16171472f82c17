//! TLS and HTTP/2, where the kernel enforces on a connection that the daemon has tied to a subject.

use saip_tests::agent::{GOOD, ROGUE, Signing, anonymous, signed};
use saip_tests::edge::TLS;
use saip_tests::namespace::{CLIENT, CLIENT_V6};
use saip_tests::site::Site;

use super::{HOOKS, NO_ANSWERS, XDP, assert_dropped};

fn start(settings: &str) -> Site {
    Site::start(&format!("{XDP}{NO_ANSWERS}{TLS}{settings}"))
}

#[test]
fn a_block_that_is_added_later_binds_the_open_connections_of_its_subject_alone() {
    for (hook, name) in HOOKS {
        let site = Site::start(&format!("{hook}{NO_ANSWERS}{TLS}"));
        let (mut rogues, mut neighbour) = ([CLIENT, CLIENT_V6].map(|source| site.client(source)), site.edge.client());
        assert!(rogues.iter_mut().all(|client| client.ask(signed(ROGUE)).status == 200));
        assert_eq!(neighbour.ask(signed(GOOD)).status, 200);

        site.edge.command(&format!("block {ROGUE}"));
        rogues.iter_mut().for_each(|client| assert_dropped(client, signed(ROGUE)));
        assert_eq!(neighbour.ask(signed(GOOD)).status, 200);
        assert_eq!(
            [&format!("/kernel/{name}/dropped_requests"), "/requests/blocked"].map(|it| site.edge.count(it)),
            [2, 0]
        );
    }
}

#[test]
fn http2_is_tied_by_its_first_refusal_with_or_without_tls() {
    for settings in ["", TLS] {
        let site = Site::start(&format!("{XDP}{NO_ANSWERS}{settings}"));
        site.edge.command(&format!("block {ROGUE}"));
        let mut rogue = site.edge.http2();
        assert_eq!(rogue.signed(&Signing::by(ROGUE)).unwrap().verdict(), "403 blocked");
        assert!(rogue.signed(&Signing::by(ROGUE)).is_err());
        assert_eq!((site.dropped(), site.edge.http2().signed(&Signing::by(GOOD)).unwrap().status), ([1, 0], 200));
    }
}

#[test]
fn a_tied_connection_gets_its_answers_before_it_is_dropped() {
    let site = Site::start(&format!("{XDP}{TLS}kernel.answers_per_second = 3"));
    site.edge.command(&format!("block {ROGUE}"));
    let mut client = site.edge.client();
    let answers = (0..200).map_while(|_| client.try_ask(signed(ROGUE)).ok()).count();
    assert!((4..200).contains(&answers), "{answers}");
    assert_eq!(site.dropped(), [1, 0]);
}

#[test]
fn a_throttle_drops_on_a_tied_connection_only_while_there_is_no_token() {
    let site = start("");
    site.edge.command(&format!("throttle {ROGUE} --rate 1/day"));
    let (mut hasty, mut patient) = (site.edge.client(), site.edge.client());
    assert_eq!(
        [hasty.ask(signed(ROGUE)), hasty.ask(signed(ROGUE)), patient.ask(signed(ROGUE))].map(|it| it.status),
        [200, 429, 429]
    );
    assert_dropped(&mut hasty, signed(ROGUE));
    site.edge.command(&format!("clear {ROGUE}"));
    assert_eq!(patient.ask(signed(ROGUE)).status, 200);
}

#[test]
fn an_admitted_upload_is_not_cut_when_its_subject_runs_out_of_tokens_or_is_blocked() {
    let site = start("");
    let (mut uploader, half) = (site.edge.client(), "x".repeat(5000));
    site.edge.command(&format!("block {ROGUE}"));
    assert_eq!(uploader.ask(signed(ROGUE)).status, 403);
    site.edge.command(&format!("clear {ROGUE}"));
    site.edge.command(&format!("throttle {ROGUE} --rate 1/day"));

    let upload = Signing { method: "PUT", ..Signing::by(ROGUE) };
    assert_eq!(uploader.ask(upload.request_with("Content-Length: 10000\r\nExpect: 100-continue\r\n")).status, 100);
    assert_eq!(site.edge.ask(signed(ROGUE)).status, 429);
    uploader.write(&half).unwrap();
    site.edge.command(&format!("block {ROGUE}"));
    assert_eq!(uploader.ask(&half).json()["body_len"], 10_000);
    assert_eq!(site.dropped(), [0, 0]);
}

#[test]
fn a_connection_that_has_carried_two_subjects_is_never_tied() {
    let site = start("");
    let mut shared = [signed(GOOD), anonymous()].map(|other| {
        let mut client = site.edge.client();
        assert_eq!([other, signed(ROGUE)].map(|request| client.ask(request).status), [200; 2]);
        client
    });
    site.edge.command(&format!("block {ROGUE}"));
    for client in &mut shared {
        assert_eq!([signed(GOOD), signed(ROGUE)].map(|request| client.ask(request).status), [200, 403]);
    }
    assert_eq!(site.dropped(), [0, 0]);
}

#[test]
fn a_trusted_proxys_connection_is_never_tied() {
    let site = start(&format!("listen.trusted_proxies = ['{CLIENT}']"));
    site.edge.command(&format!("block {ROGUE}"));
    let mut balancer = site.edge.client();
    assert!((0..20).all(|_| balancer.ask(signed(ROGUE)).status == 403));
    assert_eq!((balancer.ask(signed(GOOD)).status, site.dropped()), (200, [0, 0]));
}

#[test]
fn a_web_bot_auth_agents_connection_is_tied_like_any_other() {
    let site = start("");
    let (request, mut rogue) =
        (crate::web_bot_auth::pinned("site.example", saip_tests::agent::now()), site.edge.client());
    let id = rogue.ask(&request).upstream("saip-verified-id");
    site.edge.command(&format!("block {id}"));
    assert_dropped(&mut rogue, &request);
    assert_eq!((site.dropped(), site.edge.ask(signed(GOOD)).status), ([1, 0], 200));
}
