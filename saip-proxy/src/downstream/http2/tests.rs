//! The scanner must agree with h2, so these tests run it in front of the real server.

use std::cell::RefCell;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use proptest::prelude::*;
use tokio::io::{AsyncRead, ReadBuf, join, sink};

use super::frames::FrameScanner;
use super::huffman;
use super::scanned::Scanned;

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

/// The paths of the requests that h2 lets through, or `None` if the scanner refuses one.
fn serve_http2(frames: &[u8], piece: usize) -> Option<Vec<String>> {
    let bytes = &[b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", &frame(4, 0, 0, &[])[..], frames].concat();
    let (scanner, mut found) = (RefCell::new(FrameScanner::new(128 << 10)), Vec::new());
    // It stays open, since h2 drops the waiting requests of a connection that has closed.
    let (silence, _open) = tokio::io::duplex(1);
    let reader = tokio::io::AsyncReadExt::chain(Pieces { bytes, piece }, silence);
    let serve = async {
        let stream = Scanned::new(join(reader, sink()), &scanner);
        let mut server = h2::server::Builder::new().handshake::<_, Bytes>(stream).await.unwrap();
        while let Some(Ok((request, reply))) = server.accept().await {
            let text = |path: Bytes| String::from_utf8(path.into()).unwrap();
            let path = scanner.borrow_mut().take_path(reply.stream_id().as_u32()).ok();
            found.push(path.map(|path| path.map_or_else(|| request.uri().to_string(), text)));
        }
    };
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
        tokio::select! {
            biased;
            () = serve => {}
            () = async { for _ in 0..8 { tokio::task::yield_now().await } } => {}
        }
    });
    found.into_iter().collect()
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
fn a_raw_path_is_kept_however_it_is_encoded() {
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
                assert_eq!(serve_http2(&frames, piece).unwrap(), [&["/"], &paths[..]].concat(), "{name:x?} by {piece}");
            }
        }
    }
}

#[test]
fn a_raw_path_is_found_again_in_the_dynamic_table() {
    // The long ones evict the first, which leaves h2's table in step only if its stand-ins are as long as they are.
    let [long, longer] = [2000, 2010].map(|len| format!("/{}>", "a".repeat(len)));
    let add = |path: &str| [&[0x44], &string(path, true)[..]].concat();
    let at = |index: u8| vec![0x80 | index];
    let blocks = [add("/a#z"), at(62), add("/t"), at(63), at(4), add(&long), add(&longer), at(63), at(64)];
    let frames =
        blocks.iter().zip((1..).step_by(2)).flat_map(|(path, stream)| frame(1, 5, stream, &[GET, path].concat()));
    let frames: Vec<_> = frames.collect();
    let expected = ["/a#z", "/a#z", "/t", "/a#z", "/", &long, &longer, &long];
    assert_eq!(serve_http2(&frames[..frames.len() - 12], 5).unwrap(), expected);
    assert!(serve_http2(&frames, 5).unwrap().len() <= expected.len());
}

#[test]
fn a_stand_in_may_need_more_frames_than_its_path() {
    let path = format!("/{}>", "a".repeat(25_000));
    let block = [GET, &[0x04], &string(&path, true)].concat();
    assert_eq!(serve_http2(&frame(1, 5, 1, &block), 999).unwrap(), [path]);
}

#[test]
fn h2_takes_only_one_huffman_encoding_of_the_name() {
    let padded_name = [&[0, 0x85][..], &huffman(":path"), &[0xff]].concat();
    assert_eq!(serve_http2(&frame(1, 5, 1, &[GET, &padded_name, &string("/a#z", false)].concat()), 5), Some(vec![]));
}

#[test]
fn no_path_is_believed_after_an_error_that_would_put_the_dynamic_tables_out_of_step() {
    let push_promise = frame(5, 4, 1, &[0, 0, 0, 2]);
    let depends_on_itself = frame(1, 0x25, 1, &[0x80, 0, 0, 1, 16]);
    let has_no_name = frame(1, 5, 1, &[0x40, 0, 0]);
    for frames in [push_promise, depends_on_itself, has_no_name] {
        let found = serve_http2(&[frames, frame(1, 5, 3, &[GET, &[0x84]].concat())].concat(), 1);
        assert_eq!(found.unwrap_or_default(), [""; 0]);
    }
}

#[test]
fn a_header_block_that_never_ends_is_not_held_for_ever() {
    for payload in [&[][..], &[0x82; 16 << 10]] {
        let frames = [vec![0; 24], frame(1, 0, 1, payload), frame(9, 0, 1, payload).repeat(30)].concat();
        let mut scanner = FrameScanner::new(128 << 10);
        assert_eq!(scanner.scan(&frames).consumed, frames.len());
        assert_eq!(scanner.take_path(3), Err("a header block is too large"));
    }
}

proptest! {
    #![proptest_config(crate::seed::seeded(2000))]

    #[test]
    fn a_huffman_string_is_decoded(text in "[at/hp:zZ?+#>~{\\\\é\t\x01\x02\n]{0,30}") {
        let (bytes, mut decoded) = (huffman(&text), Vec::new());
        prop_assert_eq!(huffman::decode(&bytes, &mut decoded), Some(()));
        prop_assert_eq!(decoded, text.as_bytes());
        prop_assert!(huffman::may_have_long_code(&bytes) || text.bytes().all(|byte| b"at/hp:zZ".contains(&byte)));
        prop_assert_eq!(huffman::decode(&[&bytes[..], &[0xff]].concat(), &mut Vec::new()), None);
    }
}
