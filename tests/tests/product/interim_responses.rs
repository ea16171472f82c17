//! What comes before and after an answer's head and body: 1xx responses and trailers.

use std::sync::mpsc;
use std::time::Duration;

use parking_lot::Mutex;
use saip_tests::agent::anonymous;
use saip_tests::edge::Edge;
use saip_tests::origin;
use saip_tests::process::{Process, in_repository, run, system};

const OK: &str = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok";

/// The status lines and the `link` and `checksum` fields that curl shows.
fn shown(edge: &Edge, options: &str) -> String {
    let mut curl = system("curl", &format!("-sS --max-time 20 --noproxy * -D - -o /dev/null {options}"));
    let printed = run(curl.arg(format!("http://{}/", edge.address))).unwrap().to_lowercase();
    let lines =
        printed.lines().filter(|line| ["http/", "link", "checksum"].iter().any(|start| line.starts_with(start)));
    lines.map(|line| line.split(' ').nth(1).unwrap()).collect::<Vec<_>>().join(" ")
}

#[test]
fn nodes_hints_and_unannounced_trailers_reach_curl_in_each_version_of_http() {
    for scheme in ["http", "h2c"] {
        let node = Process::start(system("node", "").arg(in_repository("tests/peers/hints.cjs")).arg(scheme));
        let edge = Edge::before(&format!("{scheme}://{}", node.logged("listening on ")), "");
        for version in ["--http1.1", "--http2-prior-knowledge"] {
            assert_eq!(shown(&edge, version), "102 103 </a.css>; 200 7", "{scheme} {version}");
        }
        assert_eq!(shown(&edge, "--http1.0"), "200");
    }
}

#[test]
fn an_http2_client_that_expects_100_gets_it() {
    let edge = Edge::start("");
    assert_eq!(shown(&edge, "--http2-prior-knowledge -H Expect:100-continue --expect100-timeout 20 -d a"), "100 200");
}

#[test]
fn a_hint_does_not_wait_for_its_answer_and_102_keeps_the_request_alive() {
    let (go_on, told) = mpsc::channel::<()>();
    let told = Mutex::new(told);
    let upstream = origin::scripted(move |_, edge| {
        edge.write(
            "HTTP/1.1 103 Early Hints\r\nLink: </a>\r\nConnection: X-Hop\r\nX-Hop: a\r\nContent-Length: 9\r\n\r\n",
        )?;
        told.lock().recv().unwrap();
        for _ in 0..12 {
            edge.write("HTTP/1.1 102 Processing\r\n\r\n")?;
            std::thread::sleep(Duration::from_millis(200));
        }
        edge.write(OK)
    });
    let edge = Edge::before(&upstream, "timeouts.response = '2s'");
    let mut client = edge.client();
    client.write(anonymous()).unwrap();
    let hint = client.head().unwrap();
    assert_eq!((hint.status, hint.header("link"), hint.headers.len()), (103, "</a>", 1));
    go_on.send(()).unwrap();
    assert_eq!([(); 12].map(|()| client.head().unwrap().status), [102; 12]);
    assert_eq!(client.reply().unwrap().body, b"ok");
}

#[test]
fn endless_hints_are_cut_short() {
    let hints = format!("HTTP/1.1 103 Early Hints\r\nLink: {}\r\n\r\n", "a".repeat(1000)).repeat(1000);
    let edge = Edge::before(&origin::scripted(move |_, edge| edge.write(format!("{hints}{OK}"))), "");
    let mut client = edge.client();
    client.write(anonymous()).unwrap();
    let passed = std::iter::repeat_with(|| client.head().unwrap().status).take_while(|status| *status == 103).count();
    assert!((100..131).contains(&passed), "{passed}");
}
