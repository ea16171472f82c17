//! Odd packets, given straight to the XDP program of a running edge.

use std::cell::Cell;

use saip_tests::agent::{GOOD, ROGUE, anonymous, signed};
use saip_tests::namespace::{CLIENT, CLIENT_V6};
use saip_tests::packet::{Program, Segment};
use saip_tests::site::Site;

use super::{NO_ANSWERS, XDP, assert_dropped};

/// Addresses that nobody has, so that nothing answers for them.
const V4: &str = "198.51.100.9";
const V6: &str = "2001:db8::9";
/// Where the IP header starts.
const IP: usize = 14;

struct Bench {
    site: Site,
    program: Program,
    port: Cell<u16>,
}

impl Bench {
    fn start() -> Self {
        let site = Site::start(&format!("{XDP}{NO_ANSWERS}"));
        site.edge.command(&format!("block {ROGUE}"));
        // So that no packet waits for a neighbour's address.
        assert_eq!([CLIENT, CLIENT_V6].map(|source| site.client(source).ask(anonymous()).status), [200; 2]);
        Self { program: Program::of(&site), site, port: Cell::new(20_000) }
    }

    /// The frame of a new connection's first request.
    fn frame(&self, source: &str, request: &str) -> Vec<u8> {
        let syn = Segment::syn(source, self.port.replace(self.port.get() + 1));
        syn.send();
        // That SYN has been dealt with once a later one has.
        self.site.client(if source == V4 { CLIENT } else { CLIENT_V6 });
        syn.then(request).frame()
    }

    fn drops_after(&self, source: &str, edit: impl FnOnce(&mut Vec<u8>)) -> bool {
        let mut frame = self.frame(source, &signed(ROGUE));
        edit(&mut frame);
        self.program.drops(&frame)
    }
}

fn insert(frame: &mut Vec<u8>, place: usize, bytes: &[u8]) {
    frame.splice(place..place, bytes.iter().copied());
}

/// Adds to the big-endian number at `place`.
fn grow(frame: &mut [u8], place: usize, by: u16) {
    let sum = u16::from_be_bytes([frame[place], frame[place + 1]]) + by;
    frame[place..place + 2].copy_from_slice(&sum.to_be_bytes());
}

#[test]
fn tags_options_and_padding_are_read_through() {
    let bench = Bench::start();
    for source in [V4, V6] {
        assert!(!bench.program.drops(&bench.frame(source, &signed(GOOD))));
        assert!(bench.drops_after(source, |_| ()));
        assert!(bench.drops_after(source, |frame| insert(frame, 12, &[0x81, 0, 0, 5])));
        assert!(bench.drops_after(source, |frame| insert(frame, 12, &[0x88, 0xa8, 0, 5, 0x81, 0, 0, 6])));
        assert!(bench.drops_after(source, |frame| frame.extend([0; 9])));
    }
    assert!(bench.drops_after(V4, |frame| {
        insert(frame, IP + 20, &[1; 40]);
        frame[IP] += 10;
        grow(frame, IP + 2, 40);
    }));
}

#[test]
fn what_xdp_cannot_read_is_passed_to_the_next_layer() {
    let bench = Bench::start();
    // More fragments, an offset, UDP, a short IP header, IPv5, a short TCP header, URG and RST.
    for (place, byte) in [(6, 0x20), (7, 1), (9, 17), (0, 0x44), (0, 0x55), (32, 0x40), (33, 0x30), (33, 0x14)] {
        assert!(!bench.drops_after(V4, |frame| frame[IP + place] = byte), "{place} {byte}");
    }
    assert!(!bench.drops_after(V4, |frame| insert(frame, 12, &[0x81, 0, 0, 5].repeat(3))));
    assert!(!bench.drops_after(V4, |frame| grow(frame, IP + 2, 1)));
    assert!(!bench.drops_after(V4, |frame| grow(frame, IP + 22, 1)));
    assert!(!bench.drops_after(V6, |frame| {
        insert(frame, IP + 40, &[6, 0, 1, 4, 0, 0, 0, 0]);
        frame[IP + 6] = 60;
        grow(frame, IP + 4, 8);
    }));
}

#[test]
fn a_frame_that_is_cut_before_the_end_of_a_blocked_id_is_passed_and_changes_nothing() {
    let bench = Bench::start();
    for source in [V4, V6] {
        let [rogue, longer] = [ROGUE, &format!("{ROGUE}1")].map(|id| bench.frame(source, &signed(id)));
        let id_end = rogue.windows(ROGUE.len()).position(|text| text == ROGUE.as_bytes()).unwrap() + ROGUE.len();
        assert!((IP..=id_end).all(|len| !bench.program.drops(&rogue[..len])));
        assert!(bench.program.drops(&rogue));
        assert!((IP..=longer.len()).all(|len| !bench.program.drops(&longer[..len])));
    }
}

#[test]
fn no_damage_to_its_headers_gets_an_honest_request_dropped() {
    let (bench, mut random) = (Bench::start(), fastrand::Rng::with_seed(3));
    for source in [V4, V6].repeat(50) {
        let frame = bench.frame(source, &signed(GOOD));
        for _ in 0..100 {
            let mut damaged = frame.clone();
            (0..random.usize(1..4)).for_each(|_| damaged[random.usize(12..80)] = random.u8(..));
            assert!(!bench.program.drops(&damaged), "{damaged:?}");
        }
    }
}

#[test]
fn the_socket_filter_reads_a_request_that_xdp_has_passed_in_fragments() {
    let bench = Bench::start();
    let (syn, request) = (Segment::syn(V4, 30_000), signed(ROGUE));
    syn.send();
    syn.then(&request).send_in_fragments();
    assert_dropped(&mut bench.site.edge.client(), &request);
    assert_eq!(bench.site.dropped(), [1, 1]);
}
