//! A target has no fragment. To cut one off would turn `DELETE /folder/#part` into a request for the whole folder.

use std::io::Read;
use std::sync::Arc;

use parking_lot::Mutex;
use saip_tests::edge::{Edge, TLS};
use saip_tests::{frames, origin};

use crate::assert_each;

const WITH_FRAGMENT: &str = "DELETE /folder/#part HTTP/1.1\r\nHost: site.example\r\n\r\n";

/// Each has a `#` where that is allowed, and some look like a request line there.
const HARMLESS: [&str; 4] = [
    "DELETE /folder/%23part HTTP/1.1\r\nHost: site.example\r\n\r\n",
    "GET / HTTP/1.1\r\nHost: site.example\r\nReferer: /a#b HTTP/1.1\r\nA#B: c\r\n\r\n",
    "POST / HTTP/1.1\r\nHost: site.example\r\nContent-Length: 23\r\n\r\n\r\nGET /a#b HTTP/1.1\r\n\r\n",
    "POST / HTTP/1.1\r\nHost: site.example\r\nTransfer-Encoding: chunked\r\n\r\n\
     17\r\n\r\nGET /a#b HTTP/1.1\r\n\r\n\r\n1\r\n#\r\n0\r\n\r\n",
];

/// An edge, and the number of requests that have reached its origin.
fn start(settings: &str) -> (Edge, Arc<Mutex<usize>>) {
    let arrivals = Arc::new(Mutex::new(0));
    let counted = arrivals.clone();
    let site = origin::scripted(move |headers, edge| {
        *counted.lock() += 1;
        if let Some(length) = headers.get("content-length") {
            edge.stream.read_exact(&mut vec![0; length.to_str().unwrap().parse().unwrap()])?;
        } else if headers.contains_key("transfer-encoding") {
            while edge.chunk()?.is_some() {}
            edge.fields()?;
        }
        edge.write("HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 0\r\n\r\n")
    });
    (Edge::before(&site, settings), arrivals)
}

#[test]
fn a_target_with_a_fragment_gets_400_and_never_reaches_the_origin() {
    for settings in ["", TLS] {
        let (edge, arrivals) = start(settings);
        assert_each(HARMLESS, &["200"], |request| edge.ask(request).status.to_string());
        let lines = [
            "DELETE /folder/#part HTTP/1.1",
            "DELETE /folder/# HTTP/1.1",
            "DELETE /folder/?name=a#b HTTP/1.1",
            "DELETE http://site.example/folder/#part HTTP/1.1",
            "DELETE http://site.example#part HTTP/1.1",
            "DELETE /folder/#part HTTP/1.0",
            "\r\nDELETE /folder/#part HTTP/1.1",
            "GET /folder/#part HTTP/1.1",
        ];
        assert_each(lines, &["400"], |line| {
            edge.ask(format!("{line}\r\nHost: site.example\r\n\r\n")).status.to_string()
        });
        assert_eq!(*arrivals.lock(), HARMLESS.len());
    }
}

#[test]
fn a_fragment_is_refused_in_a_later_request_of_a_kept_connection() {
    let (edge, arrivals) = start("");
    assert_each(HARMLESS, &["[200, 200, 400]"], |harmless| {
        let mut client = edge.client();
        format!("{:?}", [harmless, harmless, WITH_FRAGMENT].map(|request| client.ask(request).status))
    });
    assert_eq!(*arrivals.lock(), 2 * HARMLESS.len());
}

#[test]
fn a_fragment_is_refused_in_a_pipelined_request_however_the_bytes_are_split() {
    let (edge, arrivals) = start("");
    let cases = HARMLESS.map(|harmless| [1, 7, usize::MAX].map(|bytes_per_write| (harmless, bytes_per_write))).concat();
    assert_each(&cases, &["[200, 200, 400]"], |&&(harmless, bytes_per_write)| {
        let (mut client, requests) = (edge.client(), [harmless, harmless, WITH_FRAGMENT].concat());
        // The edge may close as soon as it has seen the fragment.
        let _ = requests.as_bytes().chunks(bytes_per_write).try_for_each(|bytes| client.write(bytes));
        format!("{:?}", [(); 3].map(|()| client.reply().unwrap().status))
    });
    assert_eq!(*arrivals.lock(), 2 * cases.len());
}

#[test]
fn an_http2_path_with_a_fragment_is_refused_and_never_reaches_the_origin() {
    let (edge, arrivals) = start("");
    assert_eq!(frames::ask(edge.client(), "DELETE", b"/folder/%23part").0, "200");
    assert_each(["/folder/#part", "/folder/#", "/folder/?name=a#b"], &["400"], |path| {
        frames::ask(edge.client(), "DELETE", path.as_bytes()).0
    });
    assert_eq!(*arrivals.lock(), 1);
}
