//! The scanners must agree with hyper and h2, so these tests run them in front of the real servers.

use std::cell::RefCell;
use std::convert::Infallible;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use proptest::prelude::*;
use tokio::io::{AsyncRead, ReadBuf, join, sink};

use super::huffman::HuffmanScanner;
use super::{Http1Scanner, Http2Scanner, Inspect};
use crate::executor::LocalExecutor;

/// Gives its bytes in reads of at most `piece`.
struct Pieces<'a> {
    bytes: &'a [u8],
    piece: usize,
}

impl AsyncRead for Pieces<'_> {
    fn poll_read(mut self: Pin<&mut Self>, _: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let len = self.piece.min(self.bytes.len()).min(buffer.remaining());
        buffer.put_slice(self.bytes.split_off(..len).unwrap());
        Poll::Ready(Ok(()))
    }
}

fn block_on<T>(future: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().build_local(Default::default()).unwrap().block_on(future)
}

/// For each request that hyper finds, whether it is said to have a fragment.
fn serve_http1(bytes: &[u8], piece: usize) -> Vec<bool> {
    let (scanner, found) = (RefCell::new(Http1Scanner::default()), RefCell::new(Vec::new()));
    let stream = Inspect::new(join(Pieces { bytes, piece }, sink()), |bytes| {
        scanner.borrow_mut().scan(bytes);
        Ok(())
    });
    let service = service_fn(|request: Request<Incoming>| {
        found.borrow_mut().push(scanner.borrow_mut().take_next());
        async { request.collect().await.map(|_| Response::new(String::new())) }
    });
    let _ = block_on(http1::Builder::new().half_close(true).serve_connection(TokioIo::new(stream), service));
    found.take()
}

const LINES: [(&str, bool); 9] = [
    ("DELETE /folder/#part", true),
    ("DELETE /folder/#", true),
    ("PUT /?a=b#c#d", true),
    ("PUT http://site.example#part", true),
    ("\r\n\nPUT /#", true),
    ("DELETE /folder/%23part", false),
    ("OPTIONS *", false),
    ("A#B /", false),
    ("\r\nPUT /", false),
];

/// Each has a `#` where that is harmless, and most look like a request line there.
const RESTS: [&str; 10] = [
    "\r\n\r\n",
    "\n\n",
    "\r\nReferer: /a#b HTTP/1.1\r\nA#B: c\r\n\r\n",
    "\r\nContent-Length-X: 9\r\nX-Content-Length: 9\r\nC: Content-Length: 9\r\nTransfer-Encodings: chunked\r\n\r\n",
    "\r\nContent-Length: 0\r\n\r\n",
    "\r\nContent-Length: 23\r\n\r\n\r\nGET /a#b HTTP/1.1\r\n\r\n",
    "\ncONTENT-lENGTH:\t 003 \ncontent-length:3\r\n\n #\n",
    "\r\nTransfer-Encoding: chunked\r\n\r\n17\r\n\r\nGET /a#b HTTP/1.1\r\n\r\n\r\n1\r\n#\r\n0\r\n\r\n",
    "\r\ntransfer-encoding:CHUNKED\r\n\r\n0A ;a=\"1 #\"\r\n\r\n0\r\n\r\n # \r\n00;b #\r\nA: /#\r\nContent-Length: 9\r\n\r\n",
    "\r\nTransfer-Encoding: gzip\r\nTransfer-Encoding: chunked\r\n\r\n2\r\n #\r\n0\r\n\r\n",
];

#[test]
fn an_http1_fragment_is_found_after_any_request_in_any_pieces() {
    for rest in RESTS {
        let requests = LINES.map(|(line, _)| format!("{line} HTTP/1.1{rest}")).concat();
        for piece in (1..=40).chain([usize::MAX]) {
            assert_eq!(serve_http1(requests.as_bytes(), piece), LINES.map(|(_, has)| has), "{rest:?} by {piece}");
        }
    }
}

/// The paths of the requests that h2 lets through, or `None` if the scanner ends the connection.
fn serve_http2(frames: &[u8], piece: usize) -> Option<Vec<String>> {
    let bytes = &[b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", &frame(4, 0, 0, &[])[..], frames].concat();
    Http2Scanner::default().scan(&mut bytes.clone()).ok()?;
    let (mut scanner, found) = (Http2Scanner::default(), RefCell::new(Vec::new()));
    // It stays open, since h2 drops the waiting requests of a connection that has closed.
    let (silence, _open) = tokio::io::duplex(1);
    let reader = tokio::io::AsyncReadExt::chain(Pieces { bytes, piece }, silence);
    let stream = Inspect::new(join(reader, sink()), |bytes| scanner.scan(bytes));
    let service = service_fn(|request: Request<Incoming>| {
        found.borrow_mut().push(request.uri().to_string());
        std::future::pending::<Result<Response<String>, Infallible>>()
    });
    block_on(async {
        tokio::select! {
            biased;
            _ = http2::Builder::new(LocalExecutor).serve_connection(TokioIo::new(stream), service) => {}
            () = async { for _ in 0..8 { tokio::task::yield_now().await } } => {}
        }
    });
    Some(found.take())
}

fn frame(kind: u8, flags: u8, stream: u8, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags, 0, 0, 0, stream], payload].concat()
}

/// A few codes of RFC 7541, from the shortest to the longest.
fn huffman(text: &str) -> Vec<u8> {
    let code = |byte| match byte {
        b'a' => "00011",
        b't' => "01001",
        b'/' => "011000",
        b'h' => "100111",
        b'p' => "101011",
        b':' => "1011100",
        b'z' => "1111011",
        b'Z' => "11111101",
        b'?' => "1111111100",
        b'+' => "11111111011",
        b'#' => "111111111010",
        b'>' => "111111111011",
        b'~' => "1111111111101",
        b'{' => "111111111111110",
        b'\\' => "1111111111111110000",
        0xc3 => "1111111111111110001",
        0xa9 => "1111111111111111011101",
        b'\t' => "111111111111111111101010",
        1 => "11111111111111111011000",
        2 => "1111111111111111111111100010",
        b'\n' => "111111111111111111111111111100",
        _ => unreachable!(),
    };
    let bits = text.bytes().map(code).collect::<String>() + "1111111";
    bits.as_bytes().as_chunks::<8>().0.iter().map(|bits| bits.iter().fold(0, |byte, bit| byte << 1 | bit & 1)).collect()
}

fn string(text: &str, is_huffman: bool) -> Vec<u8> {
    let bytes = if is_huffman { huffman(text) } else { text.into() };
    let flag = u8::from(is_huffman) << 7;
    let length = match bytes.len().checked_sub(127) {
        None => vec![flag | bytes.len() as u8],
        Some(more) => vec![flag | 127, more as u8 | 0x80, (more >> 7) as u8],
    };
    [length, bytes].concat()
}

/// `GET` and `http`, from the static table.
const GET: &[u8] = &[0x82, 0x86];

#[test]
fn an_http2_path_with_a_fragment_is_refused_however_it_is_encoded() {
    let long = format!("/{}", "Z".repeat(300));
    for is_huffman in [false, true] {
        let literal = |first: u8, is_huffman| [vec![first], string(":path", is_huffman)].concat();
        // The last two take the name from the dynamic table.
        let names = [
            vec![0x04],
            vec![0x15],
            vec![0x44],
            literal(0, false),
            literal(0x10, true),
            literal(0x40, true),
            vec![0x7f, 0],
            vec![0x0f, 0x30],
        ];
        for name in names {
            let paths = ["/a/#path", "/a", "/a#", "/a?z#z", &format!("{long}#"), &long, "#", "/é?{+~#", "/é?{+~"];
            let mut frames = frame(
                1,
                5,
                1,
                &[GET, &[0x44], &string("/", false), &[0x40], &string("a", true), &string("#", false)].concat(),
            );
            for (path, stream) in paths.iter().zip((3..).step_by(2)) {
                let harmless = [&[0x40][..], &string("zzzzz", false), &string("/#", is_huffman)].concat();
                let adds = if name[0] >> 6 == 1 { &harmless[..] } else { &[&[0][..], &harmless[1..]].concat() };
                let block = [GET, &name, &string(path, is_huffman), adds].concat();
                let (first, second) = block.split_at(usize::from(stream) % block.len());
                frames.extend(frame(1, 0x28, stream, &[&[2, 0, 0, 0, 0, 16], first, &[0, 0]].concat()));
                frames.extend(frame(9, 4, stream, second));
                frames.extend(frame(0, 1, stream, &block));
            }
            for piece in [1, 2, 3, 7, 64, usize::MAX] {
                assert_eq!(serve_http2(&frames, piece).unwrap(), ["/", "/a", &long, "/é?{+~"], "{name:x?} by {piece}");
            }
        }
    }
}

#[test]
fn a_path_with_a_fragment_stays_refused_in_the_dynamic_table() {
    let blocks = [[&[0x44], &string("/a#z", true)[..]].concat(), vec![0x80 | 62], vec![0x84]];
    let frames = blocks.iter().zip([1, 3, 5]).flat_map(|(path, stream)| frame(1, 5, stream, &[GET, path].concat()));
    assert_eq!(serve_http2(&frames.collect::<Vec<_>>(), 5).unwrap(), ["/"]);
}

#[test]
fn h2_takes_only_one_huffman_encoding_of_the_name() {
    let padded_name = [&[0, 0x85][..], &huffman(":path"), &[0xff]].concat();
    assert_eq!(serve_http2(&frame(1, 5, 1, &[GET, &padded_name, &string("/a#z", false)].concat()), 5), Some(vec![]));
}

#[test]
fn an_error_that_would_put_the_dynamic_tables_out_of_step_ends_the_connection() {
    let push_promise = frame(5, 4, 1, &[0, 0, 0, 2]);
    let depends_on_itself = frame(1, 0x25, 1, &[0x80, 0, 0, 1, 16]);
    let has_no_name = frame(1, 0, 1, &[0x40, 0, 0]);
    for frames in [push_promise, depends_on_itself, has_no_name] {
        assert_eq!(serve_http2(&frames, 1), None);
    }
}

proptest! {
    #![proptest_config(crate::seed::seeded(2000))]

    #[test]
    fn whatever_hyper_makes_of_a_damaged_request_the_next_target_is_judged_rightly(
        rest in prop::sample::select(&RESTS[..]),
        edits in prop::collection::vec((any::<prop::sample::Index>(), prop::sample::select(&b"\r\n \t:;,+01"[..]), any::<bool>()), 1..3),
        piece in 1..200_usize,
    ) {
        // Damage can make a request of a body, so only the last target has a `#`.
        let mut rest = rest.replace("/a#b", "/a_b").into_bytes();
        for (place, byte, inserts) in edits {
            let place = place.index(rest.len());
            rest.splice(place..place + usize::from(!inserts), [byte]);
        }
        let plain = serve_http1(&[b"PUT / HTTP/1.1", &rest[..], b"PUT /_ HTTP/1.1\r\n\r\n"].concat(), piece);
        let mut marked = serve_http1(&[b"PUT / HTTP/1.1", &rest[..], b"PUT /# HTTP/1.1\r\n\r\n"].concat(), piece);
        prop_assert!(!plain.contains(&true) && plain.len() == marked.len());
        if marked.len() > 1 {
            prop_assert_eq!(marked.pop(), Some(true));
        }
        prop_assert!(!marked.contains(&true));
    }

    #[test]
    fn only_the_hashes_of_a_huffman_string_change(text in "[at/hp:zZ?+#>~{\\\\é\t\x01\x02\n]{0,30}", piece in 1..9_usize) {
        let (mut bytes, mut scanner) = (huffman(&text), HuffmanScanner::default());
        bytes.chunks_mut(piece).for_each(|piece| scanner.replace_hashes(piece));
        prop_assert_eq!(bytes, huffman(&text.replace('#', ">")));
    }

    #[test]
    fn a_header_block_of_any_bytes_is_scanned_alike_in_any_pieces(
        block in prop::collection::vec(prop_oneof![any::<u8>(), prop::sample::select(&b"\x04\x44\x7e\x85\x03\xff#"[..])], 0..80),
        flags: u8,
        piece in 1..9_usize,
    ) {
        let scan = |piece| {
            let (mut bytes, mut scanner) = ([vec![0; 24], frame(1, flags, 1, &block)].concat(), Http2Scanner::default());
            bytes.chunks_mut(piece).try_for_each(|piece| scanner.scan(piece)).ok().map(|()| bytes)
        };
        prop_assert_eq!(scan(piece), scan(usize::MAX));
    }
}
