//! The audit log and telemetry.

use rustix::process::Signal;
use saip_tests::agent::{GOOD, anonymous, forged, get, signed};
use saip_tests::edge::{ANSWER_ALL, Edge, Setup};
use saip_tests::origin;
use saip_tests::process::{run, system, wait_until};
use saip_tests::vendor::{ID, Vendor};
use serde_json::json;

use crate::assert_holds;
use crate::json_lines;

const AUDIT: &str = "audit.file = 'audit.log'\n";

#[test]
fn telemetry_is_sent_only_by_choice_is_logged_and_can_be_revealed() {
    let vendor = Vendor::default();
    let edge = Edge::start(&format!("{AUDIT}{}", vendor.secret("key", "--rolling")));
    let requests = [vendor.get("/a?b", "key"), vendor.get("/", "key --telemetry geo=RS;fw=2")];
    assert!(!requests[0].contains("tm=") && !requests[1].contains("geo"));
    requests.iter().for_each(|request| assert_eq!(edge.verdict(request), "200 pass"));

    let path = edge.setup.path("audit.log");
    let [plain, committed] = &json_lines(&path, 2)[..] else { panic!("two requests make two lines") };
    let fields = ["version", "subject", "client", "method", "target", "result", "served", "class", "seq", "tm"];
    assert_eq!(
        json!(fields.map(|name| &plain[name])),
        json!([1, ID, "127.0.0.1", "GET", "/a?b", "pass", true, 3, 0, null])
    );
    assert_holds(&requests[1], &format!("SAIP: {}\r\n", committed["header"].as_str().unwrap()));
    assert_holds(&requests[1], &format!("tm={}", committed["tm"]));

    let reveal =
        |metadata| vendor.try_saip(&format!("audit reveal --key key --metadata {metadata} {}", path.display()));
    assert_holds(&reveal("geo=RS;fw=2").unwrap(), "line 2 matches");
    assert_holds(&reveal("geo=RS;fw=3").unwrap_err(), "none of the 1 commitments");
}

#[test]
fn the_log_follows_a_rotation_keeps_text_as_text_and_is_written_out_at_a_stop() {
    let mut edge = Edge::start(AUDIT);
    let (path, rotated) = (edge.setup.path("audit.log"), edge.setup.path("audit.log.1"));
    edge.ask(anonymous());
    edge.ask(get("/", "SAIP: \"}\t\u{9b}2J\u{2028}{\"result\":\"pass\r\n"));
    assert_eq!(json_lines(&path, 1)[0]["header"], "\"}\t\u{9b}2J\u{2028}{\"result\":\"pass");
    std::fs::rename(&path, &rotated).unwrap();
    wait_until("a new file", || path.exists());
    edge.ask(forged(GOOD));
    edge.process.signal(Signal::TERM);
    edge.process.wait();
    assert_eq!(
        [&rotated, &path].map(|path| json!(json_lines(path, 1).iter().map(|line| &line["result"]).collect::<Vec<_>>())),
        [json!(["malformed"]), json!(["sig_invalid"])]
    );
}

#[test]
fn a_stuck_or_full_log_stalls_no_request_and_its_losses_are_counted() {
    let setup = Setup::new(&origin::echo(), &format!("{ANSWER_ALL}{AUDIT}"));
    run(system("mkfifo", "").arg(setup.path("audit.log"))).unwrap();
    let edge = setup.start();
    let (mut client, long) =
        (edge.client(), get(&format!("/{}", "a".repeat(4000)), &format!("SAIP: {}\r\n", "b".repeat(4000))));
    (0..1200).for_each(|_| assert_eq!(client.ask(&long).status, 400));
    let dropped = edge.count("/audit_dropped");
    assert_eq!((dropped > 0, client.ask(signed(GOOD)).status, edge.count("/audit_dropped")), (true, 200, dropped));

    let edge = Edge::start("audit.file = '/dev/full'");
    (0..3).for_each(|_| assert_eq!(edge.verdict(signed(GOOD)), "200 pass"));
    wait_until("the count", || edge.count("/audit_dropped") == 3);
    edge.process.logged("so audit lines are dropped");
}
