//! h2 behind the proxy's scanner against h2 alone.

use std::cell::RefCell;
use std::collections::BTreeMap;

use bytes::Bytes;
use http::request::Parts;
use saip_proxy::fuzzing::{FrameScanner, Scanned};
use tokio::io::{AsyncRead, AsyncWrite};

use crate::http_peer::{Peer, piece_len, run};

/// With empty settings.
const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";

/// The input is the frames that a client sends.
pub fn check(input: &[u8]) -> bool {
    let bytes = [PREFACE, input].concat();
    let client = |piece| Peer { bytes: &bytes, piece, is_waiting: false, closes: false };
    let scanner = RefCell::new(FrameScanner::new(128 << 10));
    let (alone, scanned) = (requests(client(usize::MAX)), requests(Scanned::new(client(piece_len(input)), &scanner)));
    for (stream, head) in &scanned {
        let Ok(raw_path) = scanner.borrow_mut().take_path(*stream) else { return false };
        let shown = path(head);
        match &raw_path {
            Some(raw_path) => assert_eq!(shown, vec![b'/'; raw_path.len()], "h2 has more than a stand-in"),
            // What would hide one of these from the scanner would hide a `#` too.
            None => assert!(shown.is_ascii() && !shown.iter().any(|byte| b"\"`".contains(byte)), "a path is missed"),
        }
        if let Some(expected) = alone.get(stream) {
            assert_eq!((&head.method, &head.headers), (&expected.method, &expected.headers));
            let before_fragment = raw_path.as_deref().unwrap_or(shown).split(|byte| *byte == b'#').next().unwrap();
            assert!(before_fragment.is_empty() || before_fragment == path(expected), "{before_fragment:?}");
        }
    }
    !scanned.is_empty()
}

fn path(head: &Parts) -> &[u8] {
    head.uri.path_and_query().map_or(b"", |path| path.as_str().as_bytes())
}

/// By stream.
fn requests(client: impl AsyncRead + AsyncWrite + Unpin) -> BTreeMap<u32, Parts> {
    let mut found = BTreeMap::new();
    let serve = async {
        let mut server = h2::server::Builder::new().handshake::<_, Bytes>(client).await.ok()?;
        while let Some((request, reply)) = server.accept().await.transpose().ok()? {
            found.insert(reply.stream_id().as_u32(), request.into_parts().0);
        }
        Some(())
    };
    run(serve, 3);
    found
}

/// Paths as literals, in Huffman code, and from the dynamic table, in frames with padding and continuations.
pub fn seeds() -> Vec<Vec<u8>> {
    let frame = |kind: u8, flags: u8, stream: u8, payload: &[u8]| {
        [&[0, 0, payload.len() as u8, kind, flags, 0, 0, 0, stream], payload].concat()
    };
    // The third is `/"` in Huffman code.
    let paths: [&[u8]; 4] = [b"\x44\x05/a\"#b", b"\x40\x05:path\x05/\xc3\xa9?`", b"\x44\x82\x63\xf9", b"\x44\x02/a"];
    let seed = |path: &[u8]| {
        let first = frame(1, 5, 1, &[b"\x82\x86", path, b"\x40\x01a\x01b"].concat());
        let padded = frame(1, 0x29, 3, b"\x01\0\0\0\0\x10\x82\x86\0");
        [first, padded, frame(9, 4, 3, b"\xbf\xbe"), frame(1, 5, 5, b"\x82\x86\x0f\x30\x02/\"")].concat()
    };
    paths.map(seed).into()
}
