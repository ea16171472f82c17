//! `saip-bench`, aimed at a running edge.

use std::collections::BTreeSet;
use std::net::TcpListener;
use std::path::Path;
use std::process::Command;

use saip_proto::{AgentId, KeyFile};
use saip_tests::agent::{GOOD, vendor_key};
use saip_tests::dns::{Dns, Signing};
use saip_tests::edge::{Edge, TLS};
use saip_tests::origin;
use saip_tests::process::{free_address, run, wait_until};
use serde_json::Value;

fn write_key(folder: &Path) {
    let file = KeyFile::write(&vendor_key(), AgentId::parse(GOOD).unwrap());
    std::fs::write(folder.join("key"), file.as_bytes()).unwrap();
}

/// Gives the table and the JSON report.
fn bench(edge: &Edge, arguments: &str) -> Result<(String, Value), String> {
    write_key(edge.setup.folder.path());
    let url = format!("{}://{}/a?b", if edge.is_tls { "https" } else { "http" }, edge.address);
    let mut command = Command::new(env!("CARGO_BIN_EXE_saip-bench"));
    let table = run(command
        .args([&url, "--key", "key", "--out", "out"])
        .args(arguments.split(' '))
        .current_dir(edge.setup.folder.path()))?;
    Ok((table, serde_json::from_slice(&std::fs::read(edge.setup.path("out/report.json")).unwrap()).unwrap()))
}

#[test]
fn each_kind_of_traffic_meets_its_fate_and_the_edge_counts_the_same() {
    for settings in ["", TLS] {
        let edge = Edge::start(&format!("kernel.mode = 'off'\n{settings}"));
        edge.command("block acme.example.crawler.blocked");
        let mix = "--mix honest=3,rcert,forged,replayed,blocked,anonymous";
        let load = "--rate 800 --duration 1s --timeout 60s --threads 2 --connections 8 --instances 5 --ca-file tls.crt";
        let (table, report) = bench(&edge, &format!("{mix} {load}")).unwrap();
        let count = |(kind, outcome): (&str, &str)| {
            let kind = &report["kinds"][kind];
            assert_eq!(kind["outcomes"], serde_json::json!({ outcome: kind["requests"] }));
            assert!(table.contains(&format!("{outcome}: {}", kind["requests"])), "{table}");
            kind["requests"].as_u64().unwrap()
        };
        let [honest, rcert, anonymous] = ["honest", "rcert", "anonymous"].map(|kind| count((kind, "200")));
        let refused =
            [("forged", "403 sig_invalid"), ("replayed", "403 nonce_reused"), ("blocked", "403 blocked")].map(count);
        assert_eq!(honest + rcert + anonymous + refused.iter().sum::<u64>(), 800);
        assert_eq!(
            ["sig_invalid", "nonce_reused", "blocked"].map(|result| edge.count(&format!("/requests/{result}"))),
            refused
        );
        // One more is what the replays repeat.
        assert_eq!(edge.count("/requests/pass"), honest + rcert + 1);
        for plot in ["out/latency.svg", "out/throughput.svg"] {
            assert!(std::fs::read_to_string(edge.setup.path(plot)).unwrap().contains("replayed"));
        }
    }
}

#[test]
fn a_slow_server_is_charged_for_the_requests_that_had_to_wait() {
    let slow = origin::scripted(|_, edge| {
        std::thread::sleep(std::time::Duration::from_millis(50));
        edge.write("HTTP/1.1 200 OK\r\nConnection: close\r\n\r\nok")
    });
    let (_, report) =
        bench(&Edge::before(&slow, ""), "--rate 100 --duration 200ms --connections 1 --timeout 60s").unwrap();
    // The twentieth is due after 190 ms, and cannot be answered before 1,000.
    assert!(report["kinds"]["honest"]["latency_us"]["max"].as_f64().unwrap() > 800_000.0, "{report}");
}

#[test]
fn requests_without_an_answer_are_counted_as_such() {
    let is_first = std::sync::atomic::AtomicBool::new(true);
    let mute = origin::scripted(move |_, edge| {
        let is_probe = is_first.swap(false, std::sync::atomic::Ordering::Relaxed);
        if is_probe {
            edge.write("HTTP/1.1 204 No Content\r\nConnection: close\r\n\r\n")
        } else {
            edge.line().map(drop)
        }
    });
    let (table, report) =
        bench(&Edge::before(&mute, ""), "--rate 100 --duration 100ms --connections 1 --timeout 300ms").unwrap();
    assert!(table.lines().last().unwrap().starts_with("no answer, "), "{table}");
    let outcomes = &report["kinds"]["honest"]["outcomes"];
    assert_eq!(["timed out", "not sent"].map(|fate| outcomes[fate].as_u64().unwrap()).iter().sum::<u64>(), 10);
}

#[test]
fn a_mistake_is_named_before_any_load_is_sent() {
    let edge = Edge::start(TLS);
    let untrusted = bench(&edge, "--requests 9").unwrap_err();
    assert!(untrusted.contains("invalid peer certificate") && untrusted.contains("in --ca-file"), "{untrusted}");
    assert!(bench(&edge, "--ca-file tls.crt --rate 1000000 --duration 1h").unwrap_err().contains("held in memory"));
    assert!(bench(&edge, "--ca-file tls.crt --blocked-id A").unwrap_err().contains("not 'A'"));
    for (source, cause) in [("192.0.2.1", "not an address of this host"), ("::1", "version of IP")] {
        let error = bench(&edge, &format!("--ca-file tls.crt --source {source}")).unwrap_err();
        assert!(error.contains("--source") && error.contains(cause), "{error}");
    }
    let closed = Edge { address: free_address(), ..edge };
    assert!(bench(&closed, "--ca-file tls.crt").unwrap_err().contains("Connection refused"));
    let plaintext = Edge { is_tls: true, ..Edge::start("") };
    assert!(bench(&plaintext, "--ca-file tls.crt").unwrap_err().contains("try http://"));
}

#[test]
fn a_server_that_stays_silent_is_reported_with_the_step_at_which_it_stopped() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let error = |is_tls| {
        let edge = Edge { address: silent.local_addr().unwrap(), is_tls, ..Edge::start("") };
        bench(&edge, "--ca-file tls.crt").unwrap_err()
    };
    std::thread::scope(|scope| {
        scope.spawn(|| assert!(error(true).contains("did not finish the TLS handshake within 10s")));
        assert!(error(false).contains("did not answer the request within 10s"));
    });
}

#[test]
fn printing_keys_needs_a_key_and_ends_quietly_when_the_reader_leaves() {
    let folder = tempfile::tempdir().unwrap();
    write_key(folder.path());
    let mut command = Command::new(env!("CARGO_BIN_EXE_saip-bench"));
    command.args(["--print-keys", "toml"]).current_dir(folder.path());
    let keyless = run(&mut command).unwrap_err();
    assert!(keyless.contains("--key <FILE>") && !keyless.contains("anonymous"), "{keyless}");

    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let ended = command.args(["--key", "key"]).stdout(writer).output().unwrap();
    assert!(ended.status.success() && ended.stderr.is_empty(), "{ended:?}");
}

#[test]
fn http2_carries_each_kind_with_and_without_tls() {
    for settings in ["", TLS] {
        let edge = Edge::start(&format!("kernel.mode = 'off'\n{settings}"));
        let load = "--http2 --mix honest=9,forged --requests 400 --connections 2 --pipeline 20 --timeout 60s --ca-file tls.crt";
        let kinds = &bench(&edge, load).unwrap().1["kinds"];
        let counts = [("honest", "200"), ("forged", "403 sig_invalid")]
            .map(|(kind, fate)| kinds[kind]["outcomes"][fate].as_u64().unwrap());
        assert_eq!(counts, ["/requests/pass", "/requests/sig_invalid"].map(|result| edge.count(result)));
        assert_eq!(counts[0] + counts[1], 400);
    }
}

#[test]
fn each_flood_makes_its_connections_from_its_addresses_under_its_user_agent() {
    for (flood, outcome, connections, requests) in [
        ("kept", "200", 4, 100),
        ("kept --http2", "200", 4, 100),
        ("new", "200", 100, 100),
        ("handshakes", "connected", 100, 0),
    ] {
        let edge = Edge::start(&format!("kernel.mode = 'off'\naccess_log.file = 'access.log'\n{TLS}"));
        let load = "--mix anonymous --rate 200 --duration 500ms --connections 4 --timeout 60s --ca-file tls.crt";
        let (_, report) =
            bench(&edge, &format!("--flood {flood} {load} --source 127.7.0.0/16 --user-agent Other/1")).unwrap();
        let outcomes = &report["kinds"]["anonymous"]["outcomes"];
        assert_eq!([&outcomes[outcome], &report["connections_opened"]], [100, connections], "{flood}: {outcomes}");

        // One more is the request that tries the server first.
        let (log, expected) = (|| std::fs::read_to_string(edge.setup.path("access.log")).unwrap(), requests + 1);
        wait_until("the log", || log().matches("Other/1").count() as u64 == expected);
        let sources = BTreeSet::from_iter(
            log().lines().filter_map(|line| line.split_once("127.7.")?.1.split(['"', ' ']).next().map(String::from)),
        );
        assert_eq!(sources.len() as u64, connections.min(requests), "{flood}");
    }
}

#[test]
fn a_flood_keeps_its_rate_when_nothing_is_answered() {
    let (arrive, arrived) = std::sync::mpsc::channel();
    let mute = origin::scripted(move |_, edge| {
        edge.write("HTTP/1.1 204 No Content\r\n\r\n")?;
        std::iter::repeat_with(|| edge.line()).try_for_each(|line| line.map(|line| _ = arrive.send(line)))
    });
    let edge = Edge { address: mute.trim_start_matches("http://").parse().unwrap(), ..Edge::start("") };
    let (_, report) = bench(&edge, "--flood kept --mix anonymous --rate 200 --duration 500ms --connections 1").unwrap();
    let unanswered = report["kinds"]["anonymous"]["outcomes"]["timed out"].as_u64().unwrap();
    let mut received = 0;
    wait_until("every request", || {
        received += arrived.try_iter().filter(|line| line.starts_with("GET")).count() as u64;
        received == unanswered
    });
    assert!(unanswered > 1, "{report}");
}

#[test]
fn each_instance_signs_with_a_key_of_its_own_that_the_edge_is_given_in_either_form() {
    let (keyless, own_keys) = (Edge::start(""), "--id fleet.example.crawler.n --instances 7 --key-per-instance");
    let print = |form| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_saip-bench"));
        let command = command.args(own_keys.split(' ')).args(["--key", "key", "--print-keys", form]);
        run(command.current_dir(keyless.setup.folder.path())).unwrap()
    };
    bench(&keyless, "--requests 1").unwrap();
    let dns = Dns::start(&[("fleet.example", Signing::Unsigned, &print("zone"))]);
    let (in_dns, pinned) = (format!("dns.servers = ['{}']", dns.authority), print("toml"));
    for (settings, mix) in [(in_dns, "honest,rcert"), (pinned, "honest,rcert,web_bot_auth")] {
        let edge = Edge::start(&format!("{TLS}{settings}"));
        let load = "--requests 300 --timeout 60s --ca-file tls.crt --signature-agent https://fleet.example";
        let (_, report) = bench(&edge, &format!("{own_keys} --mix {mix} {load}")).unwrap();
        assert!(mix.split(',').all(|kind| report["kinds"][kind]["outcomes"]["200"].as_u64() > Some(0)), "{report}");
        assert_eq!(["/requests/pass", "/key_tables"].map(|pointer| edge.count(pointer)), [300, 7]);
    }
}

#[test]
fn further_headers_reach_the_site_in_either_version_of_http() {
    let site = origin::scripted(|request, edge| {
        let status = if request.get("accept").is_some_and(|accept| accept == "text/html") { 200 } else { 406 };
        edge.write(format!("HTTP/1.1 {status} OK\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"))
    });
    let edge = Edge::before(&site, "");
    for version in ["", " --http2"] {
        let (_, report) = bench(&edge, &format!("--requests 9 --timeout 60s -H Accept:text/html{version}")).unwrap();
        assert_eq!(report["kinds"]["honest"]["outcomes"]["200"], 9);
    }
    assert!(bench(&edge, "-H Host:other").unwrap_err().contains("Host cannot be set"));
}
