//! The kernel's scanner against the daemon's parsers, httparse and [`Header`].
//!
//! Whenever the daemon accepts a request, the scanner has found the same id and the same end, or has given up.

use std::sync::LazyLock;

use saip_common::scan::{Extent, PlainLoop, Scanner};
use saip_common::subject::{Fields, Secret};
use saip_proto::{Context, Header, KeyProof};
use sha2::{Digest, Sha256};

use crate::reference::decimal;
use crate::signing::{id, key, stamp};

static SECRET: LazyLock<Secret> = LazyLock::new(|| {
    let mut numbers = (0_u8..).map(|count| u64::from_le_bytes(Sha256::digest([count])[..8].try_into().unwrap()));
    [[[(); 4]; 16]; 3].map(|field| field.map(|word| word.map(|()| numbers.next().unwrap())))
});
/// The kernel copies a segment over the remains of an earlier one.
static REMAINS: LazyLock<Vec<u8>> = LazyLock::new(|| b"\r\nSAIP: id=\"stale.a.b\"\r\n\r\n".repeat(200));

struct Request {
    head_len: usize,
    /// `None` if the head does not say where the next request starts.
    body_len: Option<u64>,
    subject: Option<Fields>,
}

/// The input is the length of the first segment in two bytes, and then what a client sends.
pub fn check(input: &[u8]) -> bool {
    let Some((cut, sent)) = input.split_first_chunk() else { return false };
    let segment = &sent[..sent.len().min(u16::from_be_bytes(*cut).into())];
    let mut scanner = Box::<Scanner>::default();
    scanner.fill(&REMAINS);
    scanner.fill(segment);
    let subject = scanner.find_id::<PlainLoop>(segment.len() as u32).then(|| *scanner.subject(&SECRET));
    let extent = scanner.read_extent::<PlainLoop>();

    let Some(request) = parse(sent) else { return false };
    if subject.is_some() || extent.is_some() {
        assert_eq!(subject, request.subject);
    }
    match extent {
        Some(Extent::AtLeast(end)) => assert_eq!(end as usize, request.head_len),
        Some(Extent::Exactly(end)) => {
            assert_eq!(Some(end.into()), request.body_len.map(|len| len.saturating_add(request.head_len as u64)));
        }
        None => {}
    }
    assert!(extent.is_none() || request.head_len <= segment.len(), "{extent:?} is read from part of a head");
    true
}

fn parse(sent: &[u8]) -> Option<Request> {
    let mut headers = [httparse::EMPTY_HEADER; 100];
    let mut request = httparse::Request::new(&mut headers);
    let httparse::Status::Complete(head_len) = request.parse(sent).ok()? else { return None };
    let values = |name: &str| -> Vec<&[u8]> {
        request.headers.iter().filter(|field| field.name.eq_ignore_ascii_case(name)).map(|field| field.value).collect()
    };
    let subject = match values("saip")[..] {
        [] => None,
        [value] => {
            let subject = Header::parse(value).ok()?.id.subject();
            Fields::new(&SECRET, [subject.vendor, subject.kind, subject.instance].map(str::as_bytes))
        }
        _ => return None,
    };
    let body_len = match values("content-length")[..] {
        _ if !values("transfer-encoding").is_empty() || !values("upgrade").is_empty() => None,
        [] => Some(0),
        [value] => Some(decimal(value)?),
        _ => None,
    };
    Some(Request { head_len, body_len, subject })
}

/// Requests with each field that the scanner reads, whole and cut.
pub fn seeds() -> Vec<Vec<u8>> {
    let request = Context::Http { method: "GET", target: "/" };
    let saip = saip_proto::sign(&key(), id(), &stamp(), request, KeyProof::Published);
    let requests = [
        format!("GET / HTTP/1.1\r\nHost: a\r\nSAIP: {saip}\r\n\r\n"),
        format!("PUT /a HTTP/1.0\r\nsaip:x=\"id=\";{saip}\r\nContent-Length: 4\r\n\r\nbodyGET / HTTP/1.1\r\n\r\n"),
        format!("POST / HTTP/1.1\r\nX-SAIP: id=\"decoy\"\r\nTransfer-Encoding: chunked\r\n\r\nSAIP: {saip}\r\n\r\n"),
        format!("\r\nGET / HTTP/1.1\nUpgrade: websocket\nSAIP: {saip}\n\n"),
    ];
    requests.iter().flat_map(|sent| [[0xff, 0xff], [0, 70]].map(|cut| [&cut, sent.as_bytes()].concat())).collect()
}
