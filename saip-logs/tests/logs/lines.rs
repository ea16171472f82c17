use std::io::{self, Read, Write};

use flate2::Compression;
use flate2::write::GzEncoder;
use proptest::prelude::*;
use saip_logs::{Lines, MAX_LINE_LEN, ParseError, Record};

use crate::seeded;

/// Gives a few bytes at a time, as a pipe may.
struct Trickle<'a> {
    bytes: &'a [u8],
    step: u64,
}

impl Read for Trickle<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        (&mut self.bytes).take(self.step).read(into)
    }
}

fn read_all(reader: impl Read) -> io::Result<Vec<(u64, String)>> {
    let (mut lines, mut all) = (Lines::new(reader)?, Vec::new());
    while let Some((number, line)) = lines.next_line()? {
        all.push((number, String::from_utf8_lossy(line).into()));
    }
    Ok(all)
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn blank_lines_are_counted_but_skipped() {
    assert_eq!(read_all(&b"a\r\n\r\n \t\nb"[..]).unwrap(), [(1, "a".into()), (4, "b".into())]);
    assert_eq!(read_all(&b"a\r\rb\r"[..]).unwrap(), [(1, "a".into()), (3, "b".into())]);
    assert_eq!(read_all(io::empty()).unwrap(), []);
}

#[test]
fn the_hole_in_a_truncated_log_costs_no_line() {
    assert_eq!(read_all(io::repeat(0).take(2 << 20).chain(&b"a\n"[..])).unwrap(), [(1, "a".into())]);
}

#[test]
fn a_cut_gzip_file_gives_its_whole_lines_and_then_an_error() {
    let bytes = gzip(b"a\nb");
    let mut lines = Lines::new(&bytes[..bytes.len() - 4]).unwrap();
    assert_eq!(lines.next_line().unwrap(), Some((1, &b"a"[..])));
    assert_eq!(lines.next_line().unwrap_err().to_string(), "the gzip data is cut off");
}

#[test]
fn other_compressions_are_named() {
    for (start, name) in
        [(&b"\x28\xb5\x2f\xfd"[..], "zstd"), (b"BZh9", "bzip2"), (b"\xfd7zXZ\0", "xz"), (b"PK\x03\x04", "zip")]
    {
        let message = read_all(start).unwrap_err().to_string();
        assert!(message.contains(&format!("with {name}; pipe")), "{message}");
    }
}

#[test]
fn an_endless_line_is_given_cut_and_fails_to_parse() {
    let mut lines = Lines::new(io::repeat(b'a')).unwrap();
    assert_eq!(Record::parse(lines.next_line().unwrap().unwrap().1), Err(ParseError::TooLong));
}

#[test]
fn a_long_line_counts_once_and_the_next_is_whole() {
    for len in [MAX_LINE_LEN, MAX_LINE_LEN + 1, MAX_LINE_LEN + (64 << 10), 3 * MAX_LINE_LEN] {
        let all = read_all(io::repeat(b'a').take(len as u64).chain(&b"\nb"[..])).unwrap();
        assert_eq!(all[0].1.len() > MAX_LINE_LEN, len > MAX_LINE_LEN);
        assert_eq!(all[1..], [(2, "b".into())]);
    }
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn every_encoding_and_compression_gives_the_same_lines(text in "([aé🦀 ]|\r?\n){0,30}", step in 1..9_u64) {
        let lines = (1..).zip(text.lines().map(String::from));
        let expected: Vec<_> = lines.filter(|(_, line)| !line.trim().is_empty()).collect();
        let marked = format!("\u{feff}{text}");
        let utf16 = |bytes: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
        for plain in [text.clone().into(), marked.clone().into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
            let (first, second) = plain.split_at(plain.len() / 2);
            for bytes in [&plain, &[gzip(first), gzip(second)].concat()] {
                prop_assert_eq!(&read_all(Trickle { bytes, step }).unwrap(), &expected);
            }
        }
    }

    #[test]
    fn arbitrary_bytes_never_panic(
        start in prop::sample::select(vec![&b""[..], b"\xff\xfe", b"\x1f\x8b\x08\0"]),
        rest: Vec<u8>,
    ) {
        let _ = read_all(start.chain(&rest[..]));
    }
}
