//! The kernel's scanner against the daemon's parsers: httparse, which hyper uses, and [`Header`].

use proptest::prelude::*;
use saip_common::scan::{Extent, PlainLoop, Scanner, WINDOW_LEN};
use saip_common::subject::{Fields, Secret, Shape};
use saip_proto::{AgentId, Header};

use crate::header::{ids, well_formed};
use crate::{mutate, seeded};

fn secret() -> Secret {
    let mut state = 0x9e37_79b9_7f4a_7c15_u64;
    [[[0; 4]; 16]; 3].map(|field| {
        field.map(|word| {
            word.map(|_: u64| {
                state = state.wrapping_mul(0x2545_f491_4f6c_dd1d).rotate_left(23).wrapping_add(1);
                state
            })
        })
    })
}

fn fields(id: AgentId<'_>) -> Fields {
    let subject = id.subject();
    Fields::new(&secret(), [subject.vendor, subject.kind, subject.instance].map(str::as_bytes)).unwrap()
}

/// Scans over the remains of another request, as the kernel does.
fn scan(segment: &[u8]) -> (Option<Fields>, Option<Extent>) {
    let mut scanner = Box::<Scanner>::default();
    scanner.fill(&b"\r\nSAIP: id=\"stale.a.b\"\r\n\r\n".repeat(200));
    scanner.fill(segment);
    (
        scanner.find_id::<PlainLoop>(segment.len() as u32).then(|| *scanner.subject(&secret())),
        scanner.read_extent::<PlainLoop>(),
    )
}

/// What the daemon makes of a segment.
enum Parsed {
    Refused,
    Incomplete,
    Request { head_len: u32, body_len: Option<u32>, subject: Option<Fields> },
}

fn parse(segment: &[u8]) -> Parsed {
    let mut headers = [httparse::EMPTY_HEADER; 100];
    let mut request = httparse::Request::new(&mut headers);
    let head_len = match request.parse(segment) {
        Ok(httparse::Status::Complete(len)) => len as u32,
        Ok(httparse::Status::Partial) => return Parsed::Incomplete,
        Err(_) => return Parsed::Refused,
    };
    let values = |name: &str| -> Vec<&[u8]> {
        request
            .headers
            .iter()
            .filter(|header| header.name.eq_ignore_ascii_case(name))
            .map(|header| header.value)
            .collect()
    };
    let subject = match values("saip")[..] {
        [] => None,
        [value] if let Ok(header) = Header::parse(value) => Some(fields(header.id)),
        _ => return Parsed::Refused,
    };
    let body_len = match values("content-length")[..] {
        _ if !values("transfer-encoding").is_empty() || !values("upgrade").is_empty() => None,
        [] => Some(0),
        [value] => match String::from_utf8_lossy(value).parse::<u64>() {
            Ok(len) => u32::try_from(len).ok().filter(|len| *len < 1_000_000_000),
            Err(_) => return Parsed::Refused,
        },
        _ => None,
    };
    Parsed::Request { head_len, body_len, subject }
}

fn requests() -> impl Strategy<Value = Vec<u8>> {
    let other = prop_oneof![
        4 => "[a-r][A-Za-z-]{0,15}: [ -~]{0,200}",
        1 => "(X-SAIP|SAIP-Class|saipx|Referer): (SAIP: )?id=\"decoy\"",
        1 => "(Content-Length|content-length|CONTENT-LENGTH): ?[0-9]{1,11}",
        1 => "(Transfer-Encoding: chunked|upgrade: websocket|Content-Type: text/plain)",
    ];
    let saip =
        ("(SAIP|saip|Saip):[ \t]{0,2}", ids().prop_flat_map(well_formed)).prop_map(|(name, value)| name + &value);
    let lines = (prop::collection::vec(other, 0..8), prop::option::weighted(0.9, saip))
        .prop_map(|(others, saip)| others.into_iter().chain(saip).collect::<Vec<_>>())
        .prop_shuffle();
    ("(GET|POST) /[!-~]{0,80} HTTP/1\\.[01]", lines, "(SAIP: id=\"body\"\r\n\r\n)?").prop_map(|(first, lines, body)| {
        let head: String = [first].into_iter().chain(lines).map(|line| line + "\r\n").collect();
        format!("{head}\r\n{body}").into_bytes()
    })
}

fn edits() -> impl Strategy<Value = Vec<(usize, u8, u8)>> {
    let byte = prop_oneof![any::<u8>(), prop::sample::select(&b"\r\n\"; .:\t=0"[..])];
    prop::collection::vec((any::<usize>(), any::<u8>(), byte), 0..4)
}

proptest! {
    #![proptest_config(seeded(10_000))]

    #[test]
    fn a_whole_request_is_read_as_the_daemon_reads_it(segment in requests()) {
        let Parsed::Request { head_len, body_len, subject } = parse(&segment) else {
            return Err(TestCaseError::fail("the generator made a bad request"));
        };
        let (scanned, extent) = scan(&segment);
        prop_assert_eq!(scanned, subject);
        match extent.unwrap() {
            Extent::Exactly(end) => prop_assert_eq!(Some(end), body_len.map(|len| head_len + len)),
            Extent::AtLeast(end) => prop_assert_eq!(end, head_len),
        }
    }

    #[test]
    fn a_damaged_or_split_request_is_never_misread(request in requests(), edits in edits(), cut in prop::option::of(0..600_usize)) {
        let mut segment = mutate(&request, &edits);
        let whole = parse(&segment);
        segment.truncate(cut.unwrap_or(usize::MAX));
        let (scanned, extent) = scan(&segment);
        if let (Parsed::Request { subject, .. }, Some(_)) = (whole, scanned) {
            prop_assert_eq!(scanned, subject);
        }
        match (parse(&segment), extent) {
            (Parsed::Refused, _) | (_, None) => {}
            (Parsed::Incomplete, Some(extent)) => prop_assert!(false, "read {:?} from part of a head", extent),
            (Parsed::Request { head_len, body_len, subject }, Some(extent)) => {
                prop_assert_eq!(scanned, subject);
                prop_assert!(extent == Extent::AtLeast(head_len) || Some(extent) == body_len.map(|len| Extent::Exactly(head_len + len)));
            }
        }
    }

    #[test]
    fn different_patterns_have_different_keys(first in ids(), second in ids(), shapes in (0..8_u32, 0..8_u32)) {
        let [first, second] = [&first, &second].map(|id| AgentId::parse(id).unwrap());
        prop_assert_eq!(fields(first).key(Shape::EXACT) == fields(second).key(Shape::EXACT), first == second);
        prop_assert_eq!(fields(first).key(Shape(shapes.0)) == fields(first).key(Shape(shapes.1)), shapes.0 == shapes.1);
    }
}

#[test]
fn a_head_is_read_up_to_the_end_of_the_window() {
    let request = |len: usize| format!("GET /{} HTTP/1.1\r\n\r\n", "a".repeat(len - 18)).into_bytes();
    assert_eq!(scan(&request(WINDOW_LEN)), (None, Some(Extent::Exactly(WINDOW_LEN as u32))));
    for len in WINDOW_LEN + 1..WINDOW_LEN + 160 {
        assert_eq!(scan(&request(len)), (None, None));
    }
}

#[test]
fn an_id_of_any_length_is_read_at_any_alignment() {
    for (len, shift) in (1..=128).flat_map(|len| (0..8).map(move |shift| (len, shift))) {
        for id in ["x".repeat(len), format!("a.b.{}", "c".repeat(len)), format!("a.{}.c", "b".repeat(len))] {
            let request = format!("GET /.{} HTTP/1.1\r\nSAIP: id=\"{id}\"", ".".repeat(shift));
            assert_eq!(scan(request.as_bytes()).0, AgentId::parse(&id).ok().map(fields), "{id}");
            assert_eq!(scan(&request.as_bytes()[..request.len() - 1]).0, None);
        }
    }
}

#[test]
fn a_body_is_counted_and_other_protocols_are_not_read() {
    assert_eq!(scan(b"PUT / HTTP/1.1\r\nContent-Length: 12\r\n\r\n"), (None, Some(Extent::Exactly(50))));
    assert_eq!(scan(b"PRI * HTTP/2.0\r\n\r\n"), (None, None));
    assert_eq!(scan(b"\x16\x03\x01\x02\x00\r\n\r\n"), (None, None));
}
