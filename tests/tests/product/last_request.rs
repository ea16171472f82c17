//! A client that says `Connection: close` gets its whole answer, and then an orderly close.

use std::io::{Read, Write};
use std::time::Duration;

use saip_tests::edge::Edge;
use saip_tests::{client, origin};

#[test]
fn the_answer_is_whole_whatever_its_size_and_whatever_follows_the_request() {
    let site = origin::scripted(|headers, edge| {
        let length = headers["x-length"].to_str().unwrap().parse().unwrap();
        edge.write(format!("HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: {length}\r\n\r\n"))?;
        edge.write(vec![b'x'; length])
    });
    let edge = Edge::before(&site, "");
    for length in [0, 1024, 300_000, 8 << 20] {
        let head = format!("GET / HTTP/1.1\r\nHost: site.example\r\nX-Length: {length}\r\nConnection: close\r\n\r\n");
        for (with_it, later) in [("", ""), ("\r\n", ""), (&"GET / HTTP/1.1\r\n".repeat(4096), ""), ("", "\r\n")] {
            let mut stream = client::connect(None, edge.address, Duration::from_secs(20)).unwrap();
            stream.write_all([&head, with_it].concat().as_bytes()).unwrap();
            // By then the edge has written all that fits in the sockets.
            stream.peek(&mut [0]).unwrap();
            std::thread::sleep(Duration::from_millis(200));
            stream.write_all(later.as_bytes()).unwrap();
            let mut answer = String::new();
            stream.read_to_string(&mut answer).unwrap();
            assert_eq!(answer.split_once("\r\n\r\n").unwrap().1.len(), length, "{} {later:?}", with_it.len());
        }
    }
}
