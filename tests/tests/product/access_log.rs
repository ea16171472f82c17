//! The access log.

use http::Request;
use rustix::process::Signal;
use saip_tests::agent::{GOOD, anonymous, get, signed};
use saip_tests::edge::{Edge, Setup, TLS};
use saip_tests::origin;
use saip_tests::process::{Process, run, system, wait_for, wait_until};
use serde_json::{Value, json};

use crate::crawlers::{self, GPTBOT, OWN, visit};
use crate::forward_auth::question;
use crate::json_lines;

const LOG: &str = "access_log.file = 'access.log'\n";

/// These fields of each line, once there are this many lines.
fn fields(edge: &Edge, count: usize, names: &[&str]) -> Value {
    let pick = |line: &Value| Value::from_iter(names.iter().map(|name| line.get(name).unwrap().clone()));
    json_lines(&edge.setup.path("access.log"), count).iter().map(pick).collect()
}

#[test]
fn a_line_has_the_request_its_caller_and_its_answer() {
    let edge = crawlers::start("");
    edge.command("throttle GPTBot --rate 1/day");
    let replies = [visit(&edge, OWN[0], GPTBOT, "/a?b=c"), visit(&edge, OWN[1], GPTBOT, "/")];
    json_lines(&edge.setup.path("access.log"), 2);
    let signed = edge.ask(signed(GOOD));
    let [served, refused, by_agent] = [&replies[0], &replies[1], &signed].map(|reply| reply.body.len());
    let names = [
        "client",
        "host",
        "method",
        "target",
        "status",
        "bytes",
        "user_agent",
        "subject",
        "crawler",
        "purpose",
        "result",
        "rule",
    ];
    let expected = json!([
        [
            OWN[0],
            "site.example",
            "GET",
            "/a?b=c",
            200,
            served,
            GPTBOT,
            null,
            "GPTBot",
            "ai-training",
            "anonymous",
            null
        ],
        [
            OWN[1],
            "site.example",
            "GET",
            "/",
            429,
            refused,
            GPTBOT,
            null,
            "GPTBot",
            "ai-training",
            "throttled",
            "throttle crawler:GPTBot"
        ],
        ["127.0.0.1", "site.example", "GET", "/", 200, by_agent, null, GOOD, null, null, "pass", null],
    ]);
    assert_eq!(fields(&edge, 3, &names), expected);
    let [version, time, duration] =
        &serde_json::from_value::<[[Value; 3]; 3]>(fields(&edge, 3, &["version", "time", "duration_ms"])).unwrap()[0];
    let logged: u64 = run(system("date", "+%s -d").arg(time.as_str().unwrap())).unwrap().trim().parse().unwrap();
    assert!(*version == 1 && logged.abs_diff(saip_tests::agent::now()) < 120 && duration.as_f64().unwrap() > 0.0);
}

#[test]
fn a_request_gets_its_line_however_it_ends() {
    let upstream = origin::scripted(|headers, edge| match headers.get("script").map(|script| script.as_bytes()) {
        Some(b"cut") => edge.write("HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\npart"),
        Some(b"switch") => edge.write("HTTP/1.1 101 X\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\nframes"),
        Some(b"head") => edge.write("HTTP/1.1 200 OK\r\nContent-Length: 9\r\nConnection: close\r\n\r\n"),
        _ => Ok(()),
    });
    let edge = Edge::before("", &format!("{LOG}listen.upstreams = {{ 'site.example' = '{upstream}' }}"));
    let cases = [
        (get("/cut", "Script: cut\r\n"), json!(["/cut", 200, "anonymous"])),
        (
            get("/switch", "Script: switch\r\nConnection: upgrade\r\nUpgrade: websocket\r\n"),
            json!(["/switch", 101, "anonymous"]),
        ),
        (get("/head", "Script: head\r\n").replace("GET", "HEAD"), json!(["/head", 200, "anonymous"])),
        (get("/silent", ""), json!(["/silent", 502, "anonymous"])),
        (get("/host", "").replace("site.example", "a:b:c"), json!(["/host", 400, null])),
        (get("/other", "").replace("site.", "other."), json!(["/other", 421, null])),
        (get("/twice", "Host: again.example\r\n"), json!(["/twice", 400, null])),
        ("\x16\x03\x01 no request\r\n\r\n".into(), json!([null, 400, null])),
        (get("/large", &"A: b\r\n".repeat(200)), json!([null, 431, null])),
    ];
    for (place, (request, expected)) in cases.iter().enumerate() {
        let mut client = edge.client();
        client.write(request).and_then(|()| client.head()).ok();
        drop(client);
        assert_eq!(fields(&edge, place + 1, &["target", "status", "result"])[place], *expected);
    }
    assert_eq!(fields(&edge, cases.len(), &["bytes"]).as_array().unwrap()[..3], [json!([4]), json!([6]), json!([0])]);
}

#[test]
fn a_client_that_leaves_before_its_answer_is_logged_with_499() {
    let edge = Edge::before(&origin::scripted(|_, edge| edge.line().map(drop)), &format!("{LOG}{TLS}"));
    let url = format!("https://{}/", edge.address);
    let curl = Process::start(system("curl", "--http2 --cacert").arg(edge.setup.path("tls.crt")).arg(url));
    wait_until("the request", || edge.count("/requests/anonymous") == 1);
    drop(curl);
    assert_eq!(fields(&edge, 1, &["status", "bytes"]), json!([[499, 0]]));
}

#[test]
fn an_auth_listener_logs_the_request_that_it_is_asked_about_once() {
    let edge = Edge::before("", &format!("{LOG}listen.role = 'auth'\nlisten.request_id_header = 'X-Request-Id'"));
    edge.command("block Bytespider");
    let lines = "X-Forwarded-For: 192.0.2.7\r\nX-Forwarded-Host: outer.example\r\nX-Request-Id: 1\r\n";
    let mut proxy = edge.client();
    for request in [question("/a", lines), question("/a", lines), question("/b", "User-Agent: Bytespider\r\n")] {
        proxy.ask(request);
    }
    let expected = json!([["192.0.2.7", "outer.example", "/a", 200, 0], ["127.0.0.1", "site.example", "/b", 403, 0]]);
    assert_eq!(fields(&edge, 2, &["client", "host", "target", "status", "bytes"]), expected);
}

#[test]
fn goaccess_reads_every_line_of_the_combined_form() {
    let mut edge = Edge::start(&format!("{LOG}{TLS}access_log.format = 'combined'"));
    let hostile = format!("User-Agent: \"a\" \\ \u{9b}2J\t{}\r\nReferer: \" 200 1 \"\r\n", "x".repeat(9000));
    let requests =
        [anonymous(), get(&format!("/%22?{}", "y".repeat(9000)), &hostile), get("/", "User-Agent: GPTBot\r\n")];
    let mut bytes: usize = requests.iter().map(|request| edge.ask(request).body.len()).sum();
    bytes +=
        edge.http2().ask(Request::get("https://site.example/h2").body(Default::default()).unwrap()).unwrap().body.len();
    edge.process.signal(Signal::TERM);
    edge.process.wait();

    let path = edge.setup.path("access.log");
    crate::assert_holds(&std::fs::read_to_string(&path).unwrap(), "\"GET /h2 HTTP/2.0\" 200 ");
    let read = run(system("goaccess", "--no-global-config --log-format=COMBINED -o json").arg(path)).unwrap();
    let totals = serde_json::from_str::<Value>(&read).unwrap()["general"].take();
    assert_eq!(json!([totals["valid_requests"], totals["failed_requests"], totals["bandwidth"]]), json!([4, 0, bytes]));
}

#[test]
fn it_follows_a_rotation_and_can_go_to_standard_output() {
    let edge = Edge::start(LOG);
    edge.ask(get("/before", "User-Agent: \u{9b}2J\u{2028}\"}\r\n"));
    assert_eq!(fields(&edge, 1, &["user_agent"]), json!([["\u{9b}2J\u{2028}\"}"]]));
    std::fs::rename(edge.setup.path("access.log"), edge.setup.path("access.log.1")).unwrap();
    wait_until("a new file", || edge.setup.path("access.log").exists());
    edge.ask(get("/after", ""));
    assert_eq!(fields(&edge, 1, &["target"]), json!([["/after"]]));

    let edge = Edge::start("access_log.file = '-'");
    edge.ask(get("/out", ""));
    edge.process.logged(r#""target":"/out""#);
}

#[test]
fn a_stuck_file_holds_no_request_up_and_its_losses_are_counted() {
    let setup = Setup::new(&origin::echo(), LOG);
    run(system("mkfifo", "").arg(setup.path("access.log"))).unwrap();
    let edge = setup.start();
    let (request, mut client) =
        (get(&format!("/{}", "a".repeat(4000)), &format!("User-Agent: {}\r\n", "b".repeat(4000))), edge.client());
    wait_for("a line to be lost", || {
        (0..200).for_each(|_| assert_eq!(client.ask(&request).status, 200));
        (edge.count("/access_log_dropped") > 0).then_some(())
    });
}
